"""When a deterministic run stops, and what it tries first when a step fails."""

import math

import numpy as np

from dfo_core import Status
from dfo_core.engine import LinearModel, Point, Report, Steps, Stop, evaluate
from dfo_sqp._deterministic.noise_monitor import NoiseMonitor
from dfo_sqp._step.restoration import restore
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import Direction
from dfo_sqp._step.violation_stall import ViolationStall

# A step that had to be cut to this share, or gained no more of its promise, is a reason to look
# for noise.
_SUSPICIOUS = 0.02
# Fresh starts of a noisy run that has stopped improving outside the constraints.
_RETRIES = 2


class StoppingRule:
    """Decides around each step on the point to go on from, or on the end of the run."""

    def __init__(self, state: SqpState, estimates_noise: bool) -> None:
        self._state, self._problem = state, state.problem
        self._watch, self._stall = NoiseMonitor(state, estimates_noise), ViolationStall(state)
        self._nudged, self._borne_out = False, 0
        self._restarted_at: Point | None = None
        self._feasible: Point | None = None
        self._retries = _RETRIES

    @property
    def _trusted(self) -> bool:
        """Whether steps have borne the derivatives out more often than luck would."""
        return self._borne_out >= 2

    def report(self, model: LinearModel, direction: Direction, point: Point) -> Report:
        noise = self._state.differentiator.noise
        return model.report(self._point_to_return(model, point), direction.multipliers, noise)

    def _point_to_return(self, model: LinearModel, point: Point) -> Point:
        """What a noisy run returns: the iterate, or a feasible one before that is as good."""
        state, last = self._state, self._feasible
        if not state.differentiator.is_noisy or state.is_feasible(point):
            self._feasible = point
        elif last is not None and state.is_feasible(last):
            old, new = (state.penalty.merit(model, p.f, p.c) for p in (last, point))
            if old <= new + 10 * state.penalty.noise(state.differentiator.noise[0]):
                return last
        return point

    def before_step(
        self, model: LinearModel, direction: Direction, predicted: float
    ) -> Steps[Point | Stop | None]:
        """`None` if the step is worth taking."""
        state, point = self._state, model.point
        # Over such short differences, most printed values stand still.
        is_still = (
            2 * model.slopes[np.append(True, ~self._problem.linear)].any(axis=0).sum()
            <= point.x.size
        )
        is_unsure = state.differentiator.uses_differences and not (
            self._watch.has_looked or self._trusted
        )
        if is_still and is_unsure and (resumed := (yield from self._look_for_noise(point))):
            return resumed
        if state.differentiator.is_noisy and self._watch.is_at_floor(model, direction):
            return (yield from self._at_floor(model, direction))
        if point.violation <= self._problem.feasibility_tol and model.complete:
            short = predicted <= model.least_gain(direction.multipliers) / 100
            short = short or state.scales.is_negligible(point.x, direction.step)
            if short and model.is_stationary(direction.multipliers):
                return (yield from self._at_solution(model, direction))
        # In noise the relaxed line search can take a step that promises nothing.
        is_blind = state.differentiator.is_noisy and direction.step.any()
        if not (0 < predicted < math.inf or is_blind):
            return (yield from self.after_step(model, direction, None))
        return None

    def after_step(
        self, model: LinearModel, direction: Direction, accepted: tuple[Point, float, float] | None
    ) -> Steps[Point | Stop]:
        state, point = self._state, model.point
        if accepted is not None:
            point, length, agreement = accepted
            self._borne_out += 0.3 < agreement < 2.5 and length >= _SUSPICIOUS
            if state.differentiator.is_noisy:
                state.differentiator.is_central |= length < 1 or agreement < 0.1
            if self._stall.has_stopped(point):
                yield self.report(model, direction, point)
                return Stop(Status.INFEASIBLE)
            if not state.hessian.is_started:  # The merit has changed, and all begins anew.
                return point
            is_poor = agreement < _SUSPICIOUS and not self._trusted
            if (is_poor or length < _SUSPICIOUS) and not self._watch.has_looked:
                return (yield from self._look_for_noise(point)) or point
            closer = self._problem.feasibility_tol < model.point.violation > 2 * point.violation
            if closer or not state.scales.is_negligible(point.x, point.x - model.point.x):
                return point
        resumed = yield from self._look_for_noise(point)
        return resumed or (yield from self._recover(model, direction, point))

    def _look_for_noise(self, point: Point) -> Steps[Point | None]:
        is_first = not self._watch.has_looked
        if not (yield from self._watch.estimate(point)):
            return None
        self._state.restart()
        # Steps from differences of noise lead anywhere.
        return self._problem.start if is_first and not self._trusted else point

    def _recover(
        self, model: LinearModel, direction: Direction, point: Point
    ) -> Steps[Point | Stop]:
        """Try the remedies for a failed step, the cheapest first."""
        state, last, differentiator = self._state, self._restarted_at, self._state.differentiator
        feasible = point.violation <= self._problem.feasibility_tol
        pulls = model.slopes[1:][self._problem.violations(point.c) > 0]
        if not (feasible or self._nudged or pulls.any()):
            # No slope leads away from a maximum of the violation.
            self._nudged = True
            shares = np.linspace(0.02, 0.04, point.x.size) * self._problem.roomier_sides(point.x)
            moved = yield from evaluate(point.x + shares * state.scales.sizes(point.x))
            return moved if moved.f < math.inf else point
        if differentiator.go_central() or self._refine(model, direction):
            return point
        is_new = last is None or (abs(point.x - last.x) > 1e-5 * state.scales.sizes(point.x)).any()
        if is_new and not state.hessian.is_fresh:
            self._restarted_at = point
            state.restart()
            return point
        if not feasible and self._stall.change_merit():
            return point
        if differentiator.is_noisy:
            return (yield from self._at_floor(model, direction))
        yield self.report(model, direction, point)
        return Stop(Status.STALLED, "No step lowers the merit: check jac, or for kinks use log_ds.")

    def _at_floor(self, model: LinearModel, direction: Direction) -> Steps[Point | Stop]:
        if (point := (yield from self._below_floor(model, direction))) is not None:
            self._watch.restart()
            return point
        final = yield from self._watch.final_point(model)
        yield self.report(model, direction, final)
        return Stop(Status.NOISE_FLOOR)

    def _below_floor(self, model: LinearModel, direction: Direction) -> Steps[Point | None]:
        """The point to go on from, if some remedy may yet reveal progress in the noise."""
        state, point = self._state, model.point
        if state.differentiator.go_central():
            return point
        if state.scales.stretch(state.differentiator.hidden_by_noise(model, direction.multipliers)):
            state.restart()
            return point
        point = yield from restore(state, model, point)
        if not state.is_feasible(point) and self._retry():
            state.restart()
            return point
        if (yield from self._watch.estimate(point)):
            return point
        return None

    def _retry(self) -> bool:
        self._retries -= 1
        return self._retries >= 0 or self._stall.change_merit()

    def _at_solution(self, model: LinearModel, direction: Direction) -> Steps[Point | Stop]:
        state, point = self._state, model.point
        if state.differentiator.noise[0].any() and state.differentiator.uses_differences:
            return (yield from self._at_floor(model, direction))
        # Rounded output makes all differences zero.
        in_doubt = not self._trusted or not model.slopes[0].any()
        in_doubt &= state.differentiator.uses_differences
        if in_doubt and (yield from self._look_for_noise(point)):
            return point
        if self._refine(model, direction):
            return point
        last = yield from evaluate(self._problem.move(point.x, direction.step))
        if last.f < math.inf and last.violation <= point.violation:
            yield self.report(model, direction, last)
        return Stop(Status.CONVERGED)

    def _refine(self, model: LinearModel, direction: Direction) -> bool:
        state, curvatures = self._state, self._state.differentiator.curvatures
        curvatures = (
            state.hessian.matrix.diagonal()
            if curvatures is None
            else curvatures[0] + direction.multipliers @ curvatures[1:]
        )
        return not state.differentiator.is_noisy and state.scales.refine(model.point, curvatures)
