"""What the rows near a point say of it, and which points would settle what they leave open."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfo_core._engine.protocol import Point
from dfo_core._engine.success.active_set import ActiveSet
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
# A distant row is left out if it bends so many times as much as most rows do.
_WILD = 300.0
# Sums of many terms round by more than one value does.
_ROUNDINGS = 10.0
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
    xs, values = problem.archive.take([*dict.fromkeys([*nearest, *rows])])
    xs, values = np.vstack([xs, probes.first.x]), np.vstack([values, probes.first.values])
    units = np.minimum(probes.sizes, problem.widths)
    steps, changes = (xs - centre.x) / units, values - centre.values
    usable = np.isfinite(changes).all(axis=1) & (np.linalg.norm(steps, axis=1) > 1e-12)
    usable[usable] = ~_are_wild(steps[usable], changes[usable])
    noise = np.where(probes.noises > 0, 1.0, _ROUNDINGS) * probes.errors
    is_cramped = np.isinf(values[:, 0]).any() or problem.firm(probes.limits.barrier).any()
    # The fit is best for the Lagrangian, so it is repeated if it finds other multipliers.
    for is_last in (False, True) if usable.any() else ():
        fit, before = (
            TaylorFit(steps[usable], changes[usable], noise, probes.weights),
            probes.weights,
        )
        models, linear = fit.models, 1 + np.flatnonzero(problem.linear)
        models.gradients[linear] = problem.linear_jacobian() * units
        models.hessians[linear] = fit.amplitudes[linear] = 0.0
        if not (fit.amplitude > 0 and np.isfinite(models.hessians.sum() + fit.amplitudes.sum())):
            break
        slopes, bends = models.gradients / units, models.hessians.diagonal(0, 1, 2) / units**2
        probes = weigh(replace(probes, slopes=slopes, bends=bends, has_slopes=True), is_fitted=True)
        if is_last or ((before != 0) == (probes.weights != 0)).all():
            return LocalModel(probes, fit, units, bool(is_cramped))
    return None


def _are_wild(steps: Array, changes: Array) -> Mask:
    """The distant rows at which some output has outgrown any quadratic, as an exponential does."""
    squares = (steps**2).sum(axis=1)
    bends, is_apart = np.abs(changes) / squares[:, None], squares > _SHORTEST**2
    usual = np.median(bends[is_apart], axis=0) if is_apart.any() else 0.0
    return np.asarray((squares > _LONGEST**2) & ((bends > _WILD * usual) & (usual > 0)).any(axis=1))


class LocalModel:
    """Quadratic models of the outputs, in steps that are measured in `units`.

    Along each of the `axes`, which keep the active constraints and bounds, the Lagrangian should
    go up by `rise`. Each of the `releases` moves inside one of those, and its slope must be known
    to a spread of `allowed`. If failures or a barrier are near, the point `is_cramped`, and steps
    stay inside the active inequalities.
    """

    def __init__(self, probes: Probes, fit: TaylorFit, units: Array, is_cramped: bool) -> None:
        self.probes, self.fit, self.units, self._is_cramped = probes, fit, units, is_cramped
        self.rise, self._probe = _RISE * probes.detail, float((probes.steps / units).max())
        self._active = ActiveSet(probes, fit, units)
        self.releases, spreads = self._active.releases(self._probe)
        self.allowed, tangents = _OF_SLOPE * spreads, self._active.tangents
        hessian = tangents @ fit.models.lagrangian_hessian(probes.weights[1:]) @ tangents.T
        self._curvatures, turn = np.linalg.eigh(hessian)
        self._directions = ways = turn.T @ tangents
        doubts = fit.amplitude * fit.spread(fit.terms(ways) + fit.terms(-ways))
        lengths = np.sqrt(2 * self.rise / (np.abs(self._curvatures) + doubts))
        self.axes = ways * np.minimum(lengths, _LEVEL)[:, None]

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
        slopes = self._directions @ (self.probes.weights @ self.fit.models.gradients)
        curvatures = np.maximum(np.abs(self._curvatures), 2 * self.rise / _LEVEL**2)
        step = -slopes / curvatures @ self._directions
        share = np.fmin(1.0, _LONGEST / np.linalg.norm(step))
        gain = slopes**2 @ (0.5 / curvatures) * share * (2 - share) + self._active.slack_gain()
        step = self._active.onto(share * step[None], _BOLD * self._is_cramped)[0]
        return self._within_bounds(step), float(gain)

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
        steps = np.vstack([ways, self.releases])
        allowed = np.append(np.full(len(ways), most), self.allowed)
        # Over a shorter step the higher terms matter less.
        shortest = max(_SHORTEST, self.probes.problem.finest_step) / np.linalg.norm(steps, axis=1)
        steps *= np.maximum(np.minimum(allowed / (5 * fit.remainder(steps)), 1), shortest)[:, None]
        ways, releases = np.split(steps, [len(ways)])
        ways = self.tangential(np.vstack([ways, -ways[2 * count :], ways / 2]))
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
        return self.tangential(_BEYOND * np.vstack(ends))

    def answers(self, questions: Questions, most: int) -> Array | None:
        """The steps to pay for, or `None` if `most` steps cannot settle the `questions`."""
        # Lengths vary, so that a point that has failed is not asked for again.
        shares = self.probes.problem.rng.uniform(0.8, 1.0, (len(questions.steps), 1))
        steps = self._within_bounds(shares * questions.steps)
        chosen = self.fit.choose(questions.terms, questions.allowed, steps, most)
        return None if chosen is None else steps[chosen]

    def misses(self, point: Point) -> Array:
        """The values at `point` less those of the models."""
        step = (point.x - self.probes.centre.x) / self.units
        return point.values - self.probes.centre.values - self.fit.models.at(step)[0]

    def _within_bounds(self, steps: Array) -> Array:
        problem, x = self.probes.problem, self.probes.centre.x
        return np.clip(steps, (problem.lower - x) / self.units, (problem.upper - x) / self.units)

    def tangential(self, steps: Array) -> Array:
        """Steps in the open directions, bent inwards if the point is cramped."""
        return self._active.onto(steps, 1.0) if self._is_cramped else steps
