"""A stress case as a call of its solver: spoilt values, forms of constraints, and a budget."""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.stress.spoilers import Spoiler
from dfo_core import Outputs

# A polygon with this many corners is within 1e-5 of its circle.
_CORNERS = 720
_EPSILON = np.finfo(float).eps


class Call:
    """`solver(call.fun, call.case.x0, **call.keywords)`, and what the functions saw.

    `spent`, `outside` and `unsafe` are counts. A call is unsafe if it is the objective's and
    violates a kept constraint, or if it violates any constraint of a safe run.
    """

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng([case.number, 1])
        self._noise = np.random.default_rng([case.number, 2])
        junk = [kind for kind in case.kinds if kind in ("failures", "stand-in")]
        self.spoilers = [Spoiler(rng, case, kind) for kind in junk]
        self.kinds = [kind for kind in case.kinds if kind not in junk]
        self.kinds += [spoiler.label for spoiler in self.spoilers]
        self.spent = self.outside = self.unsafe = 0
        self._points, self._last = set(), (None, None)
        self._kept, self.is_matrix = np.zeros((2, len(case.rows)), bool)
        # The objective is the largest of `objective(z) + scenarios @ (tilt @ z + lift)`.
        self.scenarios, self.sample_spread = np.zeros((1, 1)), 0.0
        self.tilt, self.lift = np.zeros((1, case.size)), np.zeros(1)
        self.fun, self.keywords = self._objective, {"preset": case.preset, "seed": case.number}
        self.keywords["bounds"] = Bounds(case.lower, case.upper)
        is_tiny = self._add_budgets(rng)
        if rng.random() < 0.1:
            self.keywords["x_scale"] = case.sizes
            self.kinds.append("x_scale")
        self._add_functions(rng)
        if case.solver == "stochastic_sqp":
            self._add_samples(rng, is_tiny)
        elif case.solver == "outer_approximation":
            self._add_uncertainty(rng)
        elif case.is_safe:
            self._add_constants(rng)

    def true_objective(self, z):
        """In natural units, at points along the last axis."""
        changes = (z @ self.tilt.T + self.lift) @ self.scenarios.T
        return self.case.objective(z) + changes.max(axis=-1)

    def hidden(self, z):
        """What rounding, printed digits and noise can hide of each output, in natural units."""
        case = self.case
        shown = np.abs(case.factors * case.values(z) + case.offsets)
        blur = np.full(shown.size, case.noise)
        if case.digits:
            last_place = 10 ** (np.floor(np.log10(shown + 1e-300)) + 1 - case.digits)
            blur += last_place / 2 / case.factors
        blur[1:][self.is_matrix] = 0
        # The error of a mean over 10,000 samples.
        blur[0] += self.sample_spread / 100
        return blur + self._rounding(z, shown)

    def _rounding(self, z, shown):
        case = self.case
        terms = np.append(1, case.constraints.term_sizes(z))
        moves = np.abs(case.gradients(z)) @ (np.abs(z) + np.abs(case.origin))
        return _EPSILON * (shown / case.factors + terms + moves)

    def _add_budgets(self, rng):
        """Returns whether the budget is tiny."""
        size, is_tiny = self.case.size, rng.random() < 0.1
        gradients = rng.choice([20, 100, 500], p=[0.05, 0.1, 0.85])
        maxfev = min(gradients, 500 if self.case.is_deterministic else 100) * (size + 1)
        self.keywords["maxfev"] = int(rng.integers(1, 2 * size + 4) if is_tiny else maxfev)
        if rng.random() < 0.03:
            self.keywords["maxiter"] = int(rng.integers(1, 4))
        if is_tiny or gradients < 500 or "maxiter" in self.keywords:
            self.kinds.append("short budget")
        return is_tiny

    def _add_functions(self, rng):
        case = self.case
        is_sqp = case.solver in ("rsqp", "burke_han", "stochastic_sqp")
        is_refused = case.solver == "outer_approximation" and case.is_equality.any()
        if case.solver != "stochastic_sqp" and case.rows and not is_refused and rng.random() < 0.4:
            self.fun = self._outputs
            return
        if has_derivatives := is_sqp and rng.random() < 0.3:
            self.keywords["jac"] = lambda x: self._gradients(x)[0]
            self.kinds.append("derivatives")
        if case.rows:
            forms = [self._constraint(rng, i, has_derivatives) for i in range(len(case.rows))]
            self.keywords["constraints"] = forms

    def _visit(self, x):
        case = self.case
        self.outside += not ((case.lower <= x) & (x <= case.upper)).all()
        if case.solver not in ("stochastic_sqp", "outer_approximation"):
            self._points.add(x.tobytes())
            self.spent = len(self._points)

    def _evaluate(self, x):
        """The outputs without noise, and which constraints they violate."""
        case = self.case
        self._visit(x)
        z = case.to_natural(x)
        values = case.factors * case.values(z) + case.offsets
        excess = (values - case.offsets)[1:] / case.factors[1:]
        is_violated = excess > 0
        if (is_violated & self.is_matrix).any():
            # A matrix rounds otherwise than its formula.
            is_violated = excess > self.is_matrix * (1e-9 + 16 * self._rounding(z, 0)[1:])
        self.unsafe += case.is_safe and is_violated.any()
        is_junk = np.zeros(values.size, bool)
        for spoiler in self.spoilers:
            if spoiler.hits(x):
                values = np.where(spoiler.outputs, spoiler.junk, values)
                is_junk |= spoiler.outputs
        return values, is_junk, is_violated

    def _read(self, x, output):
        """One output as the solver sees it. Its noise is new at each call."""
        case = self.case
        if (key := x.tobytes()) != self._last[0]:
            with np.errstate(all="ignore"):
                self._last = key, *self._evaluate(x)
        value = float(self._last[1][output])
        if self._last[2][output]:
            return value
        if case.noise:
            value += case.noise * case.factors[output] * self._noise.uniform(-1, 1)
        return float(f"{value:.{case.digits - 1}e}") if case.digits else value

    def _gradients(self, x):
        case = self.case
        self._visit(x)
        with np.errstate(all="ignore"):
            return case.factors[:, None] * case.gradients(case.to_natural(x)) / case.sizes

    def _objective(self, x):
        value = self._read(x, 0)
        self.unsafe += self._last[3][self._kept].any()
        return value

    def _outputs(self, x):
        case = self.case
        c = np.array([self._read(x, 1 + i) for i in range(len(case.rows))]) - case.offsets[1:]
        return Outputs(self._objective(x), ineq=c[~case.is_equality], eq=c[case.is_equality])

    def _constraint(self, rng, i, has_derivatives):
        case, row = self.case, self.case.rows[i]
        is_inside = row(case.to_natural(case.first)) < -1e-7 and not row.is_equality
        self._kept[i] = is_inside and rng.random() < 0.3
        is_spoilt = any(spoiler.outputs[1 + i] for spoiler in self.spoilers)
        if not row.bend and not is_spoilt and rng.random() < 0.6:
            self.is_matrix[i], factor = True, case.factors[1 + i]
            matrix, limit = factor * row.slope / case.sizes, -factor * row(case.origin)
            lowest = limit if row.is_equality else -np.inf
            return LinearConstraint(matrix, lowest, limit, self._kept[i])
        # No solver can keep a constraint whose sign it cannot read.
        self._kept[i] &= not (case.noise or case.digits)
        return NonlinearConstraint(
            lambda x: self._read(x, 1 + i),
            case.offsets[1 + i] if row.is_equality else -np.inf,
            case.offsets[1 + i],
            jac=(lambda x: self._gradients(x)[1 + i]) if has_derivatives else "2-point",
            keep_feasible=self._kept[i],
        )

    def _add_samples(self, rng, is_tiny):
        """Each sample tilts the objective, and the tilts have mean zero."""
        case, keywords = self.case, self.keywords
        self.sample_spread = rng.choice([0, 1e-4, 0.1])
        spread = self.sample_spread * case.factors[0] / case.sizes
        gradient = keywords.get("jac")

        def fun(x, samples):
            self.spent += len(samples)
            with np.errstate(all="ignore"):
                return self._objective(x) + samples @ (x - case.first)

        def jac(x, samples):
            self.spent += len(samples)
            return gradient(x) + samples

        self.fun = fun
        keywords["sampler"] = lambda rng, size: spread * rng.normal(size=(size, case.size))
        if gradient:
            keywords["jac"] = jac
        if case.preset == "paper" or rng.random() < 0.3:
            keywords["batch_size"] = int(rng.choice([1, 4, 30]))
        keywords["maxfev"] *= 1 if is_tiny else keywords.get("batch_size", 100)

    def _add_uncertainty(self, rng):
        """`fun` is linear in `u`, so its worst case is at one of `scenarios`."""
        from dfo_minimax import Ball, Box, Scenarios  # noqa: PLC0415

        case, width = self.case, int(rng.integers(1, 3))
        self.tilt, self.lift = 0.5 * rng.normal(size=(width, case.size)), rng.normal(size=width)
        kind, radius = rng.choice(["box", "ball", "finite"]), rng.choice([0, 0.1, 1, 1])
        self.scenarios = radius * np.array(list(itertools.product([-1, 1], repeat=width)))
        uncertainty, order = Box(*self.scenarios[[0, -1]]), np.inf
        if kind == "ball":
            uncertainty, order = Ball(np.zeros(width), radius), 2
            angles = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)
            self.scenarios = radius * np.column_stack([np.cos(angles), np.sin(angles)])[:, :width]
        elif kind == "finite":
            self.scenarios = radius * rng.uniform(-1, 1, (3, width))[rng.integers(3, size=4)]
            uncertainty = Scenarios(self.scenarios)

        has_outputs, signs = self.fun == self._outputs, (-1.0) ** np.arange(len(case.rows))
        highest = np.outer(self.scenarios[:, 0], signs).max(axis=0)

        def fun(x, u):
            self.spent += 1
            self.outside += np.linalg.norm(u, order) > radius * (1 + 1e-15)
            with np.errstate(all="ignore"):
                change = u @ (self.tilt @ case.to_natural(x) + self.lift)
                if not has_outputs:
                    return self._objective(x) + case.factors[0] * change
                # Each constraint's worst case is the case's own row.
                outputs, relief = self._outputs(x), case.factors[1:] * (highest - signs * u[0])
                return Outputs(outputs.objective + case.factors[0] * change, outputs.ineq - relief)

        self.fun, self.keywords["uncertainty"] = fun, uncertainty

    def _add_constants(self, rng):
        case, z = self.case, self.case.to_natural(self.case.first)
        bends = np.abs([row.bend for row in case.rows])
        slopes = np.linalg.norm(case.gradients(z)[1:], axis=1) + case.reach * bends
        constants = np.column_stack([case.objective.constants(z, case.reach), [slopes, bends]])
        # Linear constraints need none.
        constants = (rng.choice([1.001, 3, 30]) * case.factors * constants)[
            :, np.append(True, ~self.is_matrix)
        ]
        self.keywords.update(lipschitz=constants[0], smoothness=constants[1], units=case.sizes)
