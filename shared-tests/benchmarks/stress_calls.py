"""A stress case as a call of its solver: spoilt values, forms of constraints, and a budget."""

import itertools
import zlib

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.stress_cases import Row
from dfo_core import Outputs

_FAILED, _HUGE = (np.nan, np.nan, np.inf, -np.inf), (1e20, 1e100, 1e200, 1.7e308)
# A polygon with this many corners is within 1e-5 of its circle.
_CORNERS = 720


class Spoiler:
    """Replaces one output by `junk`: at a share of all points, or beyond a `wall`."""

    def __init__(self, rng, case):
        self._case, self.wall, self._share = case, None, 0.0
        self.is_huge = rng.random() < 0.5
        self.junk = rng.choice(_HUGE if self.is_huge else _FAILED)
        # A huge constraint would make the constants of a safe run invalid.
        is_objective = rng.random() < 0.6 or (self.is_huge and case.is_safe)
        self.output = 0 if is_objective else rng.integers(1 + len(case.rows))
        self.kind = rng.choice(["none", "none", "scattered", "wall"])
        if self.kind == "scattered":
            self._share = rng.choice([0.02, 0.1, 0.4])
        elif self.kind == "wall":
            slack = rng.choice([1e-6, 0.3, 1, 3])
            self.wall = Row(0.0, rng.normal(size=case.size))
            self.wall = self.wall.through(case.to_natural(case.first), -slack)

    def hits(self, x, z):
        if self.wall is not None:
            return self.wall(z) > 0
        is_drawn = zlib.crc32(x.tobytes()) < self._share * 2**32
        return is_drawn and not np.array_equal(x, self._case.first)


class Call:
    """The arguments, and what the functions saw: `spent`, `outside` and `unsafe` are counts.

    A call is unsafe if it is the objective's and violates a kept constraint, or if it is any
    function's and violates any constraint of a safe run.
    """

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng([case.number, 1])
        self.spoiler = Spoiler(rng, case)
        self.spent = self.outside = self.unsafe = 0
        self._points, self._last = set(), (None, None)
        self._kept, self._is_matrix = np.zeros((2, len(case.rows)), bool)
        # The objective is the largest of `objective(z) + scenarios @ (tilt @ z + lift)`.
        self.scenarios = np.zeros((1, 1))
        self.tilt, self.lift = np.zeros((1, case.size)), np.zeros(1)
        is_tiny = rng.random() < 0.25
        ample = rng.choice([20, 100, 100]) * (case.size + 1)
        maxfev = rng.integers(1, 2 * case.size + 4) if is_tiny else ample
        self.fun, self.keywords = self._objective, {"preset": case.preset, "seed": case.number}
        self.keywords.update(maxfev=int(maxfev), bounds=Bounds(case.lower, case.upper))
        if rng.random() < 0.05:
            self.keywords["maxiter"] = int(rng.integers(1, 4))
        if rng.random() < 0.2:
            self.keywords["x_scale"] = case.sizes
        is_sqp = case.solver in ("rsqp", "burke_han", "stochastic_sqp")
        has_derivatives = is_sqp and rng.random() < 0.4
        if has_derivatives:
            self.keywords["jac"] = lambda x: self._gradients(x)[0]
        if case.solver != "stochastic_sqp" and case.rows and rng.random() < 0.4:
            self.fun = self._outputs
            self.keywords.pop("jac", None)
        elif case.rows:
            forms = [self._constraint(rng, i, has_derivatives) for i in range(len(case.rows))]
            self.keywords["constraints"] = forms
        if case.solver == "stochastic_sqp":
            self._add_samples(rng, is_tiny)
        elif case.solver == "outer_approximation":
            self._add_uncertainty(rng)
        elif case.is_safe:
            self._add_constants(rng)

    def _visit(self, x):
        case = self.case
        self.outside += not ((case.lower <= x) & (x <= case.upper)).all()
        if case.solver not in ("stochastic_sqp", "outer_approximation"):
            self._points.add(x.tobytes())
            self.spent = len(self._points)

    def _values(self, x):
        if (key := x.tobytes()) != self._last[0]:
            self._visit(x)
            with np.errstate(all="ignore"):
                z = self.case.to_natural(x)
                exact = self.case.factors * self.case.values(z)
                values = exact.copy()
                if self.spoiler.hits(x, z):
                    values[self.spoiler.output] = self.spoiler.junk
            # A matrix rounds otherwise than its formula.
            is_violated = exact[1:] > 1e-9 * self.case.factors[1:] * self._is_matrix
            self.unsafe += self.case.is_safe and is_violated.any()
            self._last = key, values, is_violated
        return self._last[1]

    def _gradients(self, x):
        case = self.case
        self._visit(x)
        with np.errstate(all="ignore"):
            natural = case.gradients(case.to_natural(x))
            return case.factors[:, None] * natural[:, case.order] / case.sizes

    def _objective(self, x):
        value = self._values(x)[0]
        self.unsafe += self._last[2][self._kept].any()
        return value

    def _outputs(self, x):
        c, is_equality = self._values(x)[1:], self.case.is_equality
        return Outputs(self._objective(x), ineq=c[~is_equality], eq=c[is_equality])

    def _constraint(self, rng, i, has_derivatives):
        case, row = self.case, self.case.rows[i]
        is_inside = row(case.to_natural(case.first)) < -1e-7 and not row.is_equality
        self._kept[i] = kept = is_inside and rng.random() < 0.3
        if not row.bend and self.spoiler.output != 1 + i and rng.random() < 0.6:
            self._is_matrix[i], factor = True, case.factors[1 + i]
            limit = -factor * row(case.to_natural(0 * case.sizes))
            matrix = factor * row.slope[case.order] / case.sizes
            return LinearConstraint(matrix, limit if row.is_equality else -np.inf, limit, kept)
        return NonlinearConstraint(
            lambda x: self._values(x)[1 + i],
            0 if row.is_equality else -np.inf,
            0,
            jac=(lambda x: self._gradients(x)[1 + i]) if has_derivatives else "2-point",
            keep_feasible=kept,
        )

    def _add_samples(self, rng, is_tiny):
        """Each sample tilts the objective, and the tilts have mean zero."""
        case, keywords = self.case, self.keywords
        spread = rng.choice([0, 1e-4, 0.1]) * case.factors[0] / case.sizes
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

        def fun(x, u):
            self.spent += 1
            self.outside += np.linalg.norm(u, order) > radius * (1 + 1e-15)
            with np.errstate(all="ignore"):
                change = u @ (self.tilt @ case.to_natural(x) + self.lift)
                return self._objective(x) + case.factors[0] * change

        self.fun, self.keywords["uncertainty"] = fun, uncertainty

    def _add_constants(self, rng):
        case, z = self.case, self.case.to_natural(self.case.first)
        bends = np.abs([row.bend for row in case.rows])
        slopes = np.linalg.norm(case.gradients(z)[1:], axis=1) + case.reach * bends
        constants = np.column_stack([case.objective.constants(z, case.reach), [slopes, bends]])
        # Linear constraints need none.
        constants = (rng.choice([1.001, 3, 30]) * case.factors * constants)[
            :, np.append(True, ~self._is_matrix)
        ]
        self.keywords.update(lipschitz=constants[0], smoothness=constants[1], units=case.sizes)
