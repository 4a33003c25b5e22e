"""What the rows near a point say of it, and which points would settle what they leave open."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfo_core._engine.protocol import Point
from dfo_core._engine.success.multipliers import weigh
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.taylor_fit import TaylorFit

# A fit costs the sixth power of the number of variables.
_MOST_VARIABLES = 30
# Along each open direction, the Lagrangian is examined as far as it rises by so many margins.
_RISE = 10.0
# Lengths in the variables' sizes: beyond the first a direction is level, and below the second
# a curvature is lost in rounding.
_LEVEL, _SHORTEST = 0.5, 3e-5
# A step goes no further than this.
_LONGEST = 0.1
# A step that is to gain keeps inside a constraint by only this share of its error.
_BOLD = 0.03
# Where a cubic term of the amplitude's size is this share of the rise, a point so many axes out
# must rise too.
_CUBIC, _BEYOND = 0.3, 3.0
_WILD = 300.0
# The errors that are allowed: of a rise, and of a slope.
_OF_RISE, _OF_SLOPE = 0.25, 0.1


@dataclass(frozen=True, eq=False)
class Questions:
    """The `terms` whose spreads must be within `allowed`, and the `steps` that may bring that."""

    terms: Array
    allowed: Array
    steps: Array


def fit_rows(probes: Probes, rows: list[int]) -> "LocalModel | None":
    """Model the nearest rows and the given ones. `None` if they show no change, or overflow."""
    problem, centre, size = probes.problem, probes.centre, probes.sizes.size
    if size > _MOST_VARIABLES or probes.limits.yes_no.any():
        return None
    nearest = problem.archive.near(centre.x, 3 * (size + 2) * (size + 4) // 2)
    xs, values = problem.archive.take(sorted({*nearest, *rows}))
    xs, values = np.vstack([xs, probes.first.x]), np.vstack([values, probes.first.values])
    units = np.minimum(probes.sizes, problem.widths)
    steps, changes = (xs - centre.x) / units, values - centre.values
    usable = np.isfinite(changes).all(axis=1) & (np.linalg.norm(steps, axis=1) > 1e-12)
    usable[usable] = ~_are_wild(steps[usable], changes[usable])
    noise, linear = np.where(probes.noises > 0, 1, 10) * probes.errors, np.append(0, problem.linear)
    # The fit is best for the Lagrangian, whose multipliers it must first find.
    for _ in range(2 if usable.any() else 0):
        fit = TaylorFit(steps[usable], changes[usable], noise, probes.weights)
        models, was_weighted = fit.models, probes.weights != 0
        models.gradients[linear > 0] = problem.linear_jacobian() * units
        models.hessians[linear > 0] = fit.amplitudes[linear > 0] = 0.0
        if not 0 < fit.amplitude + 0 * (models.hessians.sum() + fit.amplitudes.sum()) < math.inf:
            break
        bends = models.hessians.diagonal(axis1=1, axis2=2) / units**2
        probes = weigh(
            replace(probes, slopes=models.gradients / units, bends=bends), is_fitted=True
        )
        if _ or (was_weighted == (probes.weights != 0)).all():
            is_cramped = np.isinf(values[:, 0]).any() or problem.firm(probes.limits.barrier).any()
            return LocalModel(replace(probes, has_slopes=True), fit, units, bool(is_cramped))
    return None


def _are_wild(steps: Array, changes: Array) -> Mask:
    """The distant rows at which some output has outgrown any quadratic, as an exponential does."""
    squares = (steps**2).sum(axis=1)
    bends, is_apart = np.abs(changes) / squares[:, None], squares > _SHORTEST**2
    usual = np.median(bends[is_apart], axis=0) if is_apart.any() else 0.0
    return np.asarray((squares > _LONGEST**2) & ((bends > _WILD * usual) & (usual > 0)).any(axis=1))


class LocalModel:
    """Quadratic models of the outputs, in steps that are measured in `units`.

    The *holds* are the active constraints and the bounds that hold a variable back. Each of the
    `releases` moves inside one of them, and the open `axes` keep them all. If the point
    `is_cramped` by failures or by a barrier, steps stay inside the active inequalities.
    """

    def __init__(self, probes: Probes, fit: TaylorFit, units: Array, is_cramped: bool) -> None:
        self.probes, self.fit, self.units, self._is_cramped = probes, fit, units, is_cramped
        problem, models, active, held = probes.problem, fit.models, probes.active, probes.held
        self.rise = _RISE * probes.detail
        self._slope, self._probe = probes.weights @ models.gradients, (probes.steps / units).max()
        outward = np.diag(-np.sign(self._slope))[held]
        normals, zeros = np.vstack([models.gradients[1:][active], outward]), np.zeros(len(outward))
        self._norms = np.linalg.norm(normals, axis=1) + 1e-300
        left, strengths, right = np.linalg.svd(normals / self._norms[:, None])
        rank = int((strengths > 1e-7).sum())
        self._inverse = (left[:, :rank] / strengths[:rank]) @ right[:rank] / self._norms[:, None]
        is_level = (problem.is_equality | problem.pinned)[active]
        self._has_inside = np.append(~is_level, zeros)
        self._amplitudes = np.append(fit.amplitudes[1:][active], zeros)
        self._pulls = np.abs(np.append(probes.weights[1:][active], self._slope[held]))
        # An inequality's multiplier must be surely positive, and every normal surely known.
        releases = -self._probe * self._inverse / np.linalg.norm(self._inverse, axis=1)[:, None]
        pulls = np.where(np.append(is_level, zeros), np.inf, 2 * self._pulls / fit.amplitude)
        allowed = _OF_SLOPE * np.abs((releases * normals).sum(axis=1))
        allowed *= np.minimum(pulls, 1 / self._amplitudes)
        self.releases, self.allowed = releases[allowed < math.inf], allowed[allowed < math.inf]
        hessian = right[rank:] @ models.lagrangian_hessian(probes.weights[1:]) @ right[rank:].T
        self._curvatures, turn = np.linalg.eigh(hessian)
        self._directions = turn.T @ right[rank:]
        doubts = fit.amplitude * fit.spread(
            fit.terms(self._directions) + fit.terms(-self._directions)
        )
        self._lengths = np.sqrt(2 * self.rise / (np.abs(self._curvatures) + doubts))
        self.axes = self._directions * np.minimum(self._lengths, _LEVEL)[:, None]

    @property
    def rises(self) -> bool:
        """Whether the Lagrangian rises clearly along every open direction."""
        rises = self._curvatures * (self.axes**2).sum(axis=1)
        return bool((rises > self.rise / 2).all() and self.rise > 0)

    @property
    def reach(self) -> float:
        """The gain beyond which a minimum is too far away for these models."""
        return max(self.fit.amplitude * _LONGEST**2, 3 * self.probes.margin)

    def newton_step(self) -> tuple[Array, float]:
        """The step to the models' minimum, or towards it, and the gain that they expect of it."""
        slopes, level = self._directions @ self._slope, 2 * self.rise / _LEVEL**2
        curvatures = np.maximum(np.abs(self._curvatures), level)
        step = -slopes / curvatures @ self._directions
        step *= (share := np.fmin(1.0, _LONGEST / np.linalg.norm(step)))
        slacks = np.maximum(-self._levels(0 * step[None])[0], 0.0)
        slacks[: self.probes.active.sum()] *= self._has_inside[: self.probes.active.sum()]
        gain = slopes**2 @ (0.5 / curvatures) * share * (2 - share) + self._pulls @ slacks
        return self.within_bounds(self._onto_holds(step[None], _BOLD))[0], float(gain)

    def on_slopes(self) -> Questions:
        """Whether every slope is roughly known. Kept equalities leave some of no concern."""
        problem = self.probes.problem
        kept = problem.linear_jacobian()[problem.pinned[problem.linear]] * self.units
        axes = self._probe * (np.eye(self.units.size) - np.linalg.pinv(kept) @ kept)
        allowed = np.full(len(axes), _OF_SLOPE * self._probe)
        return Questions(self.fit.terms(axes, is_linear=True), allowed, np.vstack([axes, -axes]))

    def on_minimum(self) -> Questions:
        """Whether the errors could hide a gain, along the open directions or by a release."""
        fit, axes, count = self.fit, self.axes, len(self.axes)
        first, second = np.triu_indices(count, 1)
        ways = np.vstack([axes, -axes, (axes[first] + axes[second]) / math.sqrt(2)])
        most = _OF_RISE * self.rise / math.sqrt(max(count, 1)) / fit.amplitude
        terms = np.vstack([fit.terms(ways), fit.terms(self.releases, is_linear=True)])
        steps, allowed = (
            np.vstack([ways, self.releases]),
            np.append([most] * len(ways), self.allowed),
        )
        # Over a shorter step the higher terms matter less.
        shortest = max(_SHORTEST, self.probes.problem.finest_step) / np.linalg.norm(steps, axis=1)
        steps *= np.maximum(np.minimum(allowed / (5 * fit.remainder(steps)), 1), shortest)[:, None]
        ways, releases = np.split(steps, [len(ways)])
        ways = self.along_holds(np.vstack([ways, -ways[2 * count :], ways / 2]))
        return Questions(terms, allowed, np.vstack([ways, releases, releases / 2]))

    def knows(self, questions: Questions, leniency: float = 1.0) -> bool:
        return bool((self.fit.spread(questions.terms) <= leniency * questions.allowed).all())

    def open_ends(self) -> Array:
        """Steps beyond the axes on which a cubic term could turn the values down, as `x ** 3` does.

        An end is left out if a row out there rises as the models say.
        """
        fit, lengths = self.fit, np.linalg.norm(self.axes, axis=1)
        places = fit.steps @ self._directions.T / lengths
        squares = (places**2).sum(axis=1)
        is_telling = (squares < 100) & (fit.changes @ self.probes.weights > self.rise * squares / 2)
        is_out = (np.abs(places) > _BEYOND / 2) & (places**2 > 0.8 * squares[:, None])
        signs = (np.sign(places) * is_out)[is_telling]
        is_bent = fit.amplitude * lengths**3 > _CUBIC * self.rise
        ends = [side * self.axes[is_bent & ~(signs == side).any(axis=0)] for side in (1, -1)]
        return self.along_holds(_BEYOND * np.vstack(ends))

    def answers(self, questions: Questions) -> Array | None:
        """The steps to pay for, or `None` if no steps can settle the `questions`."""
        # Lengths vary, so that a point that has failed is not asked for again.
        shares = self.probes.problem.rng.uniform(0.8, 1.0, (len(questions.steps), 1))
        steps = self.within_bounds(shares * questions.steps)
        chosen = self.fit.choose(questions.terms, questions.allowed, steps)
        return None if chosen is None else steps[chosen]

    def misses(self, point: Point) -> Array:
        """The values at `point` less those of the models."""
        step = (point.x - self.probes.centre.x) / self.units
        return point.values - self.probes.centre.values - self.fit.models.at(step)[0]

    def within_bounds(self, steps: Array) -> Array:
        problem, x = self.probes.problem, self.probes.centre.x
        return np.clip(steps, (problem.lower - x) / self.units, (problem.upper - x) / self.units)

    def along_holds(self, steps: Array) -> Array:
        """Steps in the open directions, bent inwards if the point is cramped."""
        return self._onto_holds(steps, 1.0) if self._is_cramped else steps

    def _onto_holds(self, steps: Array, caution: float) -> Array:
        errors = self.fit.spread(self.fit.terms(steps)) + self.fit.remainder(steps)
        depths = np.outer(caution * errors, self._amplitudes) + 1e-12 * self._norms
        for _ in range(2):
            levels = self._levels(steps) + depths * self._has_inside * self._is_cramped
            steps = steps - levels @ self._inverse
        return steps

    def _levels(self, steps: Array) -> Array:
        """How far each step ends beyond each hold."""
        probes, problem, x = self.probes, self.probes.problem, self.probes.centre.x
        c = probes.centre.c + self.fit.models.values_at(steps)[:, 1:]
        gaps = np.where(self._slope > 0, problem.lower - x, x - problem.upper) / self.units
        beyond = gaps - np.sign(self._slope) * steps
        return np.hstack([c[:, probes.active], beyond[:, probes.held]])
