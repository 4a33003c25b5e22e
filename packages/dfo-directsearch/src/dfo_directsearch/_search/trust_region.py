"""The iteration inside the default search: model steps in a trust region of their own."""

import math

import numpy as np

from dfo_core.engine import (
    Array,
    Mask,
    Point,
    Quadratics,
    Steps,
    evaluate,
    evaluate_all,
    update_prices,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import is_refused
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.failure_boundary import FailureBoundary
from dfo_directsearch._search.guards import Guards
from dfo_directsearch._search.jumps import Jumps
from dfo_directsearch._search.model_errors import ModelErrors
from dfo_directsearch._search.model_step import ModelStep, Region, model_step
from dfo_directsearch._search.noise_radius import noise_radius
from dfo_directsearch._search.region_shape import RegionShape
from dfo_directsearch._search.surrogate import Surrogate


class TrustRegion:
    """Model steps judged by an l1 penalty function, which unlike the merit lets them follow curves.

    `promise` is the decrease that the models predicted for the last step.
    """

    def __init__(self, state: RunState) -> None:
        self._state, self._problem, self._recent = state, state.problem, state.recent
        start, self.shape = state.problem.start, RegionShape(state.polytope.basis)
        self.shape.grow(state.scales.sizes(start.x))
        self.centre, self.radius = start, state.parameters.initial_step
        self.surrogate = Surrogate(state.problem, state.recent, self.shape)
        self.boundary = FailureBoundary(state.recent, self.shape)
        self.boundary.heed_known(start.x, self.radius)
        self._guards = Guards(state.problem, state.recent)
        self.jumps, self.errors = Jumps(start.f), ModelErrors()
        self.multipliers, self._prices, self._least_prices = np.zeros((3, start.c.size))
        self._tolls = np.zeros((2, start.c.size))
        # The spare workers' points of the last step, with their distances.
        self._beside: list[tuple[Point, float]] = []
        self.noise: Array | None = None
        self._fitted: tuple[Point, int] | None = None
        self.is_explored, self.promise, self._steps = False, math.inf, 0

    @property
    def is_rough(self) -> bool:
        """Whether the steps have met refused points or jumps."""
        return self.boundary.is_near or self.jumps.is_found

    @property
    def _is_fit(self) -> bool:
        return self._problem.start.residuals is not None

    def explore(self) -> Steps[None]:
        """Evaluate two points along each axis, and nearer ones where neither gives values.

        For a fit one is enough, since the residuals' slopes tell the objective's curvature.
        An axis whose slope the points of earlier runs tell needs none.
        """
        x, missing = self.centre.x, tuning.FIRST_SPACING * self.radius * self.shape.axes.T
        self.is_explored = True
        if self._recent.count > 1:
            missing = missing[self._unknown_axes()]
        for share in (1.0, *(tuning.PROBE_SPACING * 0.1 ** np.arange(3))):
            if not missing.size:
                break
            points, count = [], 1 if share == 1 and self._is_fit else 2
            for axis in share * missing:
                first, second = self._towards(x, axis)
                is_cramped = (
                    np.abs(second - x).max() < tuning.PROBE_SPACING * np.abs(first - x).max()
                )
                points += [first, (x + first) / 2 if is_cramped else second][:count]
            probes = yield from evaluate_all(points)
            usable = self.surrogate.without_outliers(self.centre, probes)
            for probe in usable:
                self._recent.add(probe)
            lacking = np.array([probe not in usable or probe.f == math.inf for probe in probes])
            missing = missing[lacking.reshape(-1, count).all(axis=1)]
        self.radius *= tuning.FIT_REACH if self._is_fit else 1.0

    def _unknown_axes(self) -> Mask:
        """The axes whose slope the known points tell less well than a first sample would."""
        recent = self._recent
        steps = (recent.x - self.centre.x)[~np.isnan(recent.values[:, 0])] @ self.shape.inverse.T
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        # A point beyond the region counts the less, the further away it is.
        rows = (steps / lengths * np.minimum(self.radius / lengths, 1.0))[lengths[:, 0] > 0]
        variances = np.linalg.inv(rows.T @ rows + 1e-6 * np.eye(steps.shape[1])).diagonal()
        return variances > (1.0 if self._is_fit else 0.5)

    def refit(self) -> Quadratics:
        if self._fitted != (self.centre, self._recent.count):
            self._fitted = self.centre, self._recent.count
            self.shape.grow(self._state.scales.sizes(self.centre.x))
            self.surrogate.refit(self.centre, self.noise_radius())
        return self.surrogate.models

    def smooth(self, noise: Array, largest_radius: float) -> None:
        """From now on, fit by regression in a region that is sized to this `noise`."""
        self.noise, self._fitted = noise, None
        self.surrogate.forget()
        self.shape.reset()
        self.radius = max(
            self.radius, min(largest_radius, tuning.NOISY_RADIUS * self.noise_radius())
        )

    def noise_radius(self) -> float:
        """The distance below which the noise hides the curvature."""
        if self.noise is None:
            return 0.0
        models = self.surrogate.models
        return noise_radius(
            self._recent, self.shape, self.centre, models, self.multipliers, self.noise
        )

    def advance(self) -> Steps[None]:
        """Try one step, then adjust the centre, the radius and the models."""
        models = self.refit()
        # Steps along active constraints say nothing about the slopes across them.
        if self.multipliers.any() and self.noise is None and self.surrogate.is_degenerate:
            yield from self._probe(max(tuning.PROBE_SPACING * self.radius, 2 * self.noise_radius()))
        models, centre = self.refit(), self.centre
        aimed = models
        if self._guards.margins.any():
            values = models.values + np.concatenate([[0.0], self._guards.margins])
            aimed = Quadratics(values, models.gradients, models.hessians)
        self.boundary.refit(centre.x, self.radius)
        planes, guarded = self.boundary.planes, self._guards.guarded
        region = Region(centre.x, self.shape.axes, self.radius, planes, guarded)
        proposal = self._plan(aimed, region)
        if self.surrogate.residuals is not None and proposal.step.any():
            models, proposal = self._follow_residuals(aimed, region, proposal)
        self.multipliers = proposal.multipliers
        self._prices = np.maximum(update_prices(self._prices, self.multipliers), self._least_prices)
        ratio, length = yield from self._try(models, proposal)
        has_probed = bool(self._beside)
        if reach := self._adopt_beside():
            self.radius = min(max(reach, self.radius / 2), tuning.LONGEST_STEP)
        elif math.isnan(ratio):  # Wider margins will correct the next step.
            self.radius = tuning.BLIND_SHRINK * min(self.radius, 2 * length)
        elif ratio < tuning.POOR:
            yield from self._retreat(length, has_probed)
        else:
            longer = length * (2.0 if ratio > tuning.GOOD else 1.0)
            self.radius = min(max(longer, self.radius / 2), tuning.LONGEST_STEP)
        if self.noise is not None:
            self.radius = max(self.radius, 2 * self.noise_radius())
        self._steps += 1
        size = self.shape.axes.shape[1]
        interval = max(2, size // 3)
        if self._steps % interval == 0 and self._recent.count > 2 * size + 2:
            self.shape.learn(self.surrogate.models.lagrangian_hessian(self.multipliers), interval)

    def _plan(self, models: Quadratics, region: Region) -> ModelStep:
        return model_step(self._problem, models, region, self.multipliers)

    def _follow_residuals(
        self, aimed: Quadratics, region: Region, proposal: ModelStep
    ) -> tuple[Quadratics, ModelStep]:
        """Newton steps on the squares of the residuals' models, which can follow a curved valley.

        Returns the best step, with models that are right at its end.
        """
        residuals = self.surrogate.residuals
        assert residuals is not None

        def value(step: Array) -> float:
            return self.penalized(np.square(residuals.at(step)).sum(), aimed.at(step)[0][1:])

        best = last = proposal
        for _ in range(tuning.MODEL_ROUNDS):
            last = self._plan(residuals.expanded(aimed, last.step), region)
            gain = value(best.step) - value(last.step)
            best = last if gain > 0 else best
            if abs(gain) < 0.01 * min(value(best.step), value(0 * best.step) - value(best.step)):
                break
        if not value(best.step) < value(0 * best.step):
            return self.surrogate.models, proposal
        return residuals.expanded(self.surrogate.models, best.step), best

    def restart(self, centre: Point, tolls: Array) -> None:
        """Move far from the old centre, whose curvatures and multipliers are of no use there.

        The `tolls` keep the steps from its violations. Small ones go free, or the steps could not
        follow a curved constraint.
        """
        free = tuning.TRAPPING * self._problem.violations(self.centre.c)
        self._tolls = np.where(tolls > self._tolls[0], [tolls, free], self._tolls)
        self.centre, self.radius = centre, tuning.FIRST_SPACING
        self.multipliers, self._prices = 0 * self.multipliers, 0 * self._prices
        self.surrogate.forget()

    def begin_anew(self, centre: Point) -> Steps[None]:
        """Begin again, from points so far apart that the trend outweighs the jumps."""
        self.centre, self.radius, self._fitted = centre, tuning.FIRST_SPACING, None
        self._recent.forget(centre)
        self.shape.reset()
        self.surrogate.forget()
        yield from self.explore()

    def penalized(self, f: float, c: Array) -> float:
        if not c.size or f == math.inf:
            return f
        violations, (tolls, free) = self._problem.violations(c), self._tolls
        return float(f + self._prices @ violations + tolls @ np.maximum(violations - free, 0.0))

    def noise_margin(self, noise: Array | None = None) -> float:
        """The most that `noise`, or else the known one, can change a penalised difference."""
        if (noise := self.noise if noise is None else noise) is None:
            return 0.0
        return float(noise[0] + self._prices @ noise[1:])

    def _try(self, models: Quadratics, proposal: ModelStep) -> Steps[tuple[float, float]]:
        """Try a step. Returns the actual over the predicted decrease, and the length to go on.

        The ratio is NaN if the point failed next to a guarded constraint.
        """
        centre, start = self.centre, self.penalized(self.centre.f, self.centre.c)
        # A point can fail by chance, so a shorter one is tried before the step counts as poor.
        boundary = self.boundary
        for share in (1.0, tuning.BLIND_SHRINK**2):
            step, length = share * proposal.step, share * proposal.length
            expected = models.at(step)[0]
            predicted = start - self.penalized(expected[0], expected[1:])
            self.promise = predicted
            effects = length * np.linalg.norm(models.gradients[1:] @ self.shape.axes, axis=1)
            settled = centre.violation <= self._problem.feasibility_tol
            null = tuning.PROBE_SPACING if self._problem.finest_step else tuning.NULL_STEP
            is_null = settled and self._state.scales.is_negligible(centre.x, step / null)
            if is_null or not predicted > math.ulp(start):
                self._guards.margins *= 0.25
                return 0.0, max(length / 2, self.radius / 10)
            trial = yield from self._evaluate_step(step, length)
            if not is_refused(trial):
                break
            self._recent.add(trial)
            if trial.failed and self._guards.explain_failure(expected[1:], effects):
                return math.nan, length
            if boundary.is_near or share < 1 or not trial.failed:
                boundary.note_refusal()
                return 0.0, length
        if trial.f < math.inf and self._takes_short_steps():
            slope = float(np.linalg.norm(models.gradients[0] @ self.shape.axes))
            yield from self.jumps.examine(centre, trial, length, expected[0], slope)
        if self.surrogate.is_outlier(centre, trial, length):
            return 0.0, length / 2
        self._recent.add(trial)
        self.surrogate.compare_models(trial)
        if self._guards.margins.any() or self._guards.guarded.any():
            self._guards.learn(np.nan_to_num(np.abs(trial.c - expected[1:])), effects)
        actual, noise_margin = start - self.penalized(trial.f, trial.c), self.noise_margin()
        if actual < tuning.POOR * predicted:
            self.errors.note(length, predicted - actual)
        if actual > 0:
            self.centre = trial
        return (actual + noise_margin) / (predicted + noise_margin), max(length, self.radius / 10)

    def _takes_short_steps(self) -> bool:
        """Whether the steps are short enough to tell a jump from a slope."""
        return self.noise is None

    def _evaluate_step(self, step: Array, length: float) -> Steps[Point]:
        """Spare workers try other lengths and probe around its end, unless points are refused."""
        centre, nearest = self.centre, self._state.polytope.nearest
        x = nearest(self._problem.move(centre.x, step))
        if not (spare := self._state.points_at_once - 1) or self.boundary.is_near:
            return (yield from evaluate(x))
        distance = max(tuning.PROBE_SPACING * length, 2 * self.noise_radius())
        multiples = tuning.OTHER_LENGTHS[: spare // 2]
        others = [nearest(self._problem.move(centre.x, k * step)) for k in multiples]
        ways = self.surrogate.least_known_directions(spare - len(others))
        others += [self._towards(x, offset)[0] for offset in distance * ways @ self.shape.axes.T]
        trial, *probes = yield from evaluate_all([x, *others])
        reaches = [k * length for k in multiples] + [length + distance] * len(ways)
        for probe, reach in zip(probes, reaches, strict=True):
            if not self.surrogate.is_outlier(centre, probe, reach):
                self._recent.add(probe)
                self._beside.append((probe, reach))
        return trial

    def _adopt_beside(self) -> float:
        """Move to the best of the spare workers' points. Returns its distance, or zero."""
        found, beside, self._beside = 0.0, self._beside, []
        for probe, reach in beside:
            if self._is_better(probe):
                self.centre, found = probe, reach
        return found

    def _is_better(self, point: Point) -> bool:
        level = self.penalized(self.centre.f, self.centre.c) - self.noise_margin()
        return self.penalized(point.f, point.c) < level

    def _retreat(self, length: float, has_probed: bool) -> Steps[None]:
        """After a poor step: shrink, but hardly if the points around the centre are to blame."""
        # Values of earlier runs may be rounded, which would pass for noise at shorter steps.
        if self._problem.goes_on and self._recent.drop_earlier():
            self._fitted = None
        self._reassess()
        factor = tuning.SHRINK
        uncertain, probes = (
            (tuning.FIT_REACH * tuning.UNCERTAIN, 1) if self._is_fit else (tuning.UNCERTAIN, 2)
        )
        for _ in range(0 if has_probed else probes):
            if self.surrogate.uncertainty(length) <= uncertain:
                break
            yield from self._probe(max(tuning.PROBE_SPACING * length, 2 * self.noise_radius()))
            self._reassess()
            still_blind = self.surrogate.uncertainty(length) > uncertain
            factor = (
                tuning.BLIND_SHRINK
                if still_blind
                else math.sqrt(tuning.SHRINK * tuning.BLIND_SHRINK)
            )
        self.radius = min(factor * length, tuning.BLIND_SHRINK * self.radius)

    def _reassess(self) -> None:
        """Bring the uncertainty up to date, which takes a fit only about a new centre."""
        if self._fitted is not None and self._fitted[0] is self.centre:
            self.surrogate.update_uncertainty()
        else:
            self.refit()

    def _probe(self, distance: float) -> Steps[None]:
        """Evaluate a point in the direction whose slope is least certain."""
        centre = self.centre
        for x in self._towards(centre.x, self._probe_offset(distance)):
            probe = yield from evaluate(x)
            if not self.surrogate.is_outlier(centre, probe, distance):
                self._recent.add(probe)
                if probe.f < math.inf or self.boundary.is_near:
                    break
        if self._is_better(probe):
            self.centre = probe

    def _probe_offset(self, distance: float) -> Array:
        """A move in the least known direction, to the side that is likelier to give values."""
        centre, models = self.centre, self.surrogate.models
        offset: Array = distance * self.shape.axes @ self.surrogate.least_known_direction
        expected = [models.at(side * offset)[0] for side in (1, -1)]
        sizes = self._state.scales.sizes(centre.x)
        ranks = [
            (
                bool((y[1:][self._guards.guarded] > 0).any()),
                self.boundary.is_near
                and self._recent.is_doomed(centre.x + side * offset, sizes, 1),
                self.boundary.excess(side * offset),
                self.penalized(y[0], y[1:]),
            )
            for side, y in zip((1, -1), expected, strict=True)
        ]
        return offset if ranks[0] <= ranks[1] else -offset

    def _towards(self, x: Array, offset: Array) -> list[Array]:
        """The points at plus and minus `offset`; the second comes first if it has more room."""
        ends = [self._state.polytope.nearest(x + offset), self._state.polytope.nearest(x - offset)]
        along = self.shape.inverse.T @ (self.shape.inverse @ offset)
        return ends if (ends[0] - x) @ along >= tuning.GOOD * (x - ends[1]) @ along else ends[::-1]
