"""The direction of stochastic SQP, from as many sampled gradients as it needs."""

from dataclasses import dataclass, replace

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, LinearModel, Point, Steps, Stop
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import Direction
from dfo_sqp._stochastic.estimator import Estimator, Mean
from dfo_sqp._stochastic.measured_curvature import SAMPLES, measure_curvature
from dfo_sqp._stochastic.rare_samples import RareSamples
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE, SampleSizes
from dfo_sqp._stochastic.subset_mean import SubsetMean

# ε_g: the sampling error of a step may be this share of the step, both in the Hessian's norm.
_ACCURACY = 0.5
# A batch grows at most by this factor at a time.
_GROWTH = 4
# A batch above this share of what is left takes it all, but for the second figure per sample.
_LAST_SHARE, _TEST_SHARE = 0.25, 0.1
_MOST_FOR_REJECTIONS = 10_000
# The samples that are used at two iterates to learn the curvature, at most.
_CURVATURE_SAMPLES = 1024
# Failed draws at one point before it is given up.
_REDRAWS = 3
# From this many variables on, the curvature is also measured outright, at every so many iterates.
_MANY, _MEASURE_EVERY = 20, 5
# So it is when a batch outgrows this many times the cost: too large a Hessian may be the cause.
_LARGE = 10
# A data set is small if it has at most so many rows for each variable.
_SMALL = 40
# A slope is significant at this many standard errors.
_ERRORS = 3.0
# Along a valley, BFGS may overrate the curvature by a factor of up to 1 / (this times `tol`).
_OVERRATED = 10.0
# No step can be tested that is below this share of a unit, or gains less than this of the value.
_SHORTEST, _ROUNDING = 1e-6, 1e-15


@dataclass(frozen=True, eq=False)
class Proposal:
    """A direction from `count` samples. `error` is a typical sampling error of its step.

    `is_flat` says that the Lagrangian's slope is lost in its errors, or is next to nothing.
    """

    model: LinearModel
    direction: Direction
    error: Array
    slope_error: Array
    count: int
    is_flat: bool

    def is_short(self, state: SqpState) -> bool:
        """Whether the step is negligible, with twice its error added."""
        reach = np.abs(self.direction.step) + 2 * np.abs(self.error)
        return state.scales.is_negligible(self.model.point.x, reach)

    def is_resolved(self, state: SqpState) -> bool:
        """Whether the step is short, and the slope is small."""
        return (
            self.is_flat
            and self.is_short(state)
            and self.model.is_stationary(
                self.direction.multipliers, errors=_ERRORS * self.slope_error
            )
        )


class SampledDirection:
    def __init__(self, state: SqpState, estimator: Estimator, sizes: SampleSizes) -> None:
        self._state, self._estimator, self._sizes = state, estimator, sizes
        self._multipliers = np.zeros(state.problem.start.c.size)
        self._model: LinearModel | None = None
        # Where the next change of the gradient is measured from.
        self._anchor: LinearModel | None = None
        self._mean = Mean(state.problem.start.x.size)
        self._variance, self._visits = 0.0, 0

    def propose(self, point: Point, length: float) -> Steps[Proposal | None]:
        """Sample the gradient until the step is accurate enough; `None` if it keeps failing.

        After a rejected step, the samples at the same point are kept and added to.
        """
        state, sizes = self._state, self._sizes
        goes_on = self._is_at(point) and state.hessian.is_started and not sizes.fixed
        if not goes_on and not (yield from self._begin(point)):
            return None
        proposal = self._solve()
        while not sizes.fixed:
            count, needed = proposal.count, self._needed(proposal, length)
            if proposal.is_resolved(state):
                break
            sizes.size = int(max(min(needed, count), count / 2, sizes.floor))
            wanted, most = min(needed, _GROWTH * count), self._affordable(count)
            # One last large batch is worth more than two halves of it.
            is_last = _LAST_SHARE * most < max(wanted, count) and needed > count / 2
            more = (most if is_last else int(min(wanted, most))) - count
            if more < (1 if is_last else count / 2):
                break
            if self._estimator.steps.jump:
                self._estimator.steps.lengthen()
            if not (yield from self._estimator.add_gradients(self._mean, point.x, more)):
                break
            if count < _LARGE * SAMPLES * (point.x.size + 1) <= self._mean.count:
                yield from self._measure(proposal.model)
            proposal = self._solve()
        sizes.watch(self._mean.value)
        self._multipliers = proposal.direction.multipliers
        return proposal

    def confirm(self, rare: RareSamples) -> Steps[Stop | None]:
        """Add samples to the last gradient for as long as its step stays negligible.

        Returns the verdict, or `None` if the step did not stay so.
        """
        assert self._model is not None
        sizes, mean, x = self._sizes, self._mean, self._model.point.x
        most = self._affordable(mean.count)
        batch_size, failures = sizes.fixed_size, 0
        needed = rare.needed(self._estimator.gradient_cost, most, batch_size)
        if sizes.floor > FIRST_SIZE:
            # What has once refuted a solution must be met again, however little is left.
            needed = max(needed, _GROWTH * sizes.floor)
        while mean.count < min(needed, most):
            goal = min(_GROWTH * mean.count, needed, most)
            while (more := goal - mean.count) > 0:
                more = min(more, batch_size or more)
                if not (yield from self._estimator.add_gradients(mean, x, more)):
                    failures, goal = failures + 1, min(goal, mean.count + max(more // 2, 1))
                    if failures > _REDRAWS + mean.count / sizes.size:
                        return Stop(Status.STALLED, "Further samples at x keep failing.")
            if (steps := self._estimator.steps).jump and (steps.lengthen() or steps.is_too_long):
                return None
            if not self._solve(with_error=True).is_short(self._state):
                sizes.floor = max(sizes.floor, mean.count)
                sizes.size = sizes.size if sizes.fixed else sizes.floor
                return None
        if mean.count < needed:
            return Stop(Status.MAXFEV, "Too little was left to rule out rare events at x.")
        return Stop(Status.CONVERGED, rare.describe(mean.count))

    def forget(self, curvature: bool = True) -> None:
        """Drop the gradient, and by default the `curvature` that such gradients have shown."""
        self._model = self._anchor = None
        if curvature:
            self._state.hessian.reset()

    def _is_at(self, point: Point) -> bool:
        return self._model is not None and self._model.point.x is point.x

    def _solve(self, with_error: bool = False) -> Proposal:
        assert self._model is not None
        state, mean, c = self._state, self._mean, self._model.point.c
        model = _with_gradient(self._model, mean.value)
        direction = shaken = state.direction(model, c)
        # With a fixed batch the error matters only to the stopping test.
        is_wanted = not self._sizes.fixed or state.scales.is_negligible(
            model.point.x, direction.step
        )
        if with_error or (is_wanted and not state.preset.paper):
            shaken = state.direction(_with_gradient(model, mean.value + mean.scatter), c)
        errors = np.nan_to_num(mean.standard_error)
        is_flat = state.preset.paper or self._is_flat(model.point, direction, errors)
        return Proposal(model, direction, shaken.step - direction.step, errors, mean.count, is_flat)

    def _is_flat(self, point: Point, direction: Direction, errors: Array) -> bool:
        """A step that the samples clearly show must be far below `tol` to prove anything."""
        hessian, steps = self._state.hessian.matrix, self._estimator.steps
        units, tol = steps.own_units(point.x), self._state.problem.tol
        least = max(_OVERRATED * tol**2, _SHORTEST) * units * hessian.diagonal()
        slopes = np.abs(hessian @ direction.step) - (_ERRORS * errors + steps.errors + least)
        return bool(slopes @ units <= 0 or direction.curvature <= _ROUNDING * abs(point.f))

    def _needed(self, proposal: Proposal, length: float) -> float:
        """The samples for Definition 3.1. Only noise that the constraints let through counts."""
        per_sample = proposal.count * proposal.error @ self._state.hessian.matrix @ proposal.error
        # One draw of the error says little, so it is averaged over the run.
        self._variance = (self._variance + float(per_sample)) / 2
        allowed = _ACCURACY**2 * length * proposal.direction.curvature
        needed = float(np.nan_to_num(np.divide(self._variance, allowed)))
        # At a vertex the step shows no error, yet it may be the wrong vertex. Rejections tell.
        return self._sizes.caution * max(needed, min(FIRST_SIZE / length, _MOST_FOR_REJECTIONS))

    def _affordable(self, spent: int) -> int:
        """The batch that leaves a little for the test of the step."""
        cost = self._estimator.gradient_cost
        return int((self._state.problem.remaining() + spent * cost) / (cost + _TEST_SHARE))

    def _begin(self, point: Point) -> Steps[bool]:
        """Draw a first batch at `point`, and learn the curvature on the way there."""
        state, sizes, before = self._state, self._sizes, self._anchor
        if self._model is not None and self._is_at(point):
            model, before = self._model, None
        else:
            model = yield from state.differentiator.at(replace(point, f=0.0), self._multipliers)
            model = replace(model, point=point)
        count = shared = sizes.size * sizes.caution
        if not sizes.fixed:
            count = max(min(sizes.size, self._affordable(0) * 4 // 5), 2)
            shared = max(count // 4, FIRST_SIZE)
        shared = max(min(shared, _CURVATURE_SAMPLES), sizes.floor)
        shared = count if self._estimator.steps.jump else min(shared, count)
        shared = 0 if before is None or state.preset.paper else shared
        for _ in range(_REDRAWS):
            self._mean = mean = Mean(point.x.size)
            change = (
                None if before is None else (yield from self._change(before.point, point, shared))
            )
            if (yield from self._add_first(point, count)):
                self._model = model = _with_gradient(model, mean.value)
                self._learn(model, before, change)
                yield from self._measure_if_due(model)
                return True
        return False

    def _add_first(self, point: Point, count: int) -> Steps[bool]:
        more = count - self._mean.count
        return more <= 0 or (yield from self._estimator.add_gradients(self._mean, point.x, more))

    def _learn(self, model: LinearModel, before: LinearModel | None, change: Mean | None) -> None:
        """Update the Hessian by the gradient's `change` since `before`, if there is one."""
        hessian = self._state.hessian
        if before is None or change is None:
            hessian.continue_from(model)
        else:
            step = model.point.x - before.point.x
            if self._estimator.steps.jump and hessian.is_started:
                # Across jumps, the noise does not cancel. The next steps lengthen a short one.
                error = _ERRORS * np.linalg.norm(np.nan_to_num(change.standard_error) * step)
                if max(step @ change.value, step @ hessian.matrix @ step) < error:
                    return
            hessian.continue_from(_with_gradient(before, model.slopes[0] - change.value))
        hessian.learn(model, self._multipliers)
        if before is not None or self._anchor is None or not self._estimator.steps.jump:
            self._anchor = model

    def _measure_if_due(self, model: LinearModel) -> Steps[None]:
        self._visits += 1
        is_due = self._visits <= 2 or self._visits % _MEASURE_EVERY == 0
        if isinstance(source := self._estimator.source, SubsetMean):
            # It must stay cheap beside a pass through a large data set.
            size = model.point.x.size
            is_due &= source.size * size <= source.count / _GROWTH or source.count <= _SMALL * size
        if is_due and model.point.x.size >= _MANY and not self._state.preset.paper:
            yield from self._measure(model)

    def _measure(self, model: LinearModel) -> Steps[None]:
        state, size = self._state, model.point.x.size
        cost = max(SAMPLES, self._estimator.source.cost) * (size + 1)
        if state.problem.has_gradient and 5 * cost <= state.problem.remaining():
            found = yield from measure_curvature(state, self._estimator, model, self._multipliers)
            if found is not None:
                state.hessian.replace(found)

    def _change(self, old: Point, new: Point, count: int) -> Steps[Mean | None]:
        """The gradient's change on common samples, in which most of its noise cancels."""
        change = Mean(new.x.size)
        for group in self._estimator.source.draw(count) if count else ():
            if (here := (yield from self._estimator.gradients(new.x, group))) is not None:
                self._mean.add(here)
                if (there := (yield from self._estimator.gradients(old.x, group))) is not None:
                    change.add(here - there)
        return change if change.count else None


def _with_gradient(model: LinearModel, gradient: Array) -> LinearModel:
    return replace(model, slopes=np.vstack([gradient, model.slopes[1:]]))
