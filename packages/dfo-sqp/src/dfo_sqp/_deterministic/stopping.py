"""When a deterministic run stops, and what it tries first when a step fails."""

import math

import numpy as np

from dfo_core import Status
from dfo_core.engine import Point, Report, Steps, Stop, evaluate, stop_at_rest
from dfo_sqp._deterministic.noise_monitor import NoiseWatch
from dfo_sqp._deterministic.saddle import leave_saddle, nudge
from dfo_sqp._step.derivatives import Tangent
from dfo_sqp._step.line_search import Accepted
from dfo_sqp._step.restoration import restore
from dfo_sqp._step.state import Parts
from dfo_sqp._step.stationarity import free_slopes, is_balanced
from dfo_sqp._step.subproblem import Direction
from dfo_sqp._step.violation_stall import Creep

# When nothing more can be tried, a slope this many times the usual limit counts as a solution.
_LENIENCY = 100.0
# A step that had to be cut to this share, or gained no more of its promise, is a reason to look
# for noise.
_SUSPICIOUS = 0.02
# Fresh starts of a noisy run that has stopped improving outside the constraints.
_RETRIES = 2


class Supervisor:
    """Its steps return the point to go on from, or the end of the run."""

    def __init__(self, parts: Parts, estimates_noise: bool) -> None:
        self._parts, self._problem = parts, parts.problem
        self._watch, self._creep = NoiseWatch(parts, estimates_noise), Creep(parts)
        self._nudged, self._borne_out = False, 0
        self._restarted_at: Point | None = None
        self._feasible: Point | None = None
        self._retries = _RETRIES

    @property
    def _trusted(self) -> bool:
        """Whether steps have borne the derivatives out more often than luck would."""
        return self._borne_out >= 2

    def report(self, tangent: Tangent, direction: Direction, point: Point) -> Report:
        gradient = tangent.lagrangian(direction.multipliers)
        noise = self._parts.differentiator.noise
        return Report(self._shown(tangent, point), direction.multipliers, gradient, noise)

    def _shown(self, tangent: Tangent, point: Point) -> Point:
        """What a noisy run returns: the iterate, or a feasible one before that is as good."""
        parts, last = self._parts, self._feasible
        if not parts.differentiator.is_noisy or parts.is_feasible(point):
            self._feasible = point
        elif last is not None and parts.is_feasible(last):
            old, new = (parts.penalty.merit(tangent, p.f, p.c) for p in (last, point))
            if old <= new + 10 * parts.penalty.noise(parts.differentiator.noise[0]):
                return last
        return point

    def before_step(
        self, tangent: Tangent, direction: Direction, predicted: float
    ) -> Steps[Point | Stop | None]:
        """`None` if the step is worth taking."""
        parts, point = self._parts, tangent.point
        if parts.differentiator.is_noisy and self._watch.is_at_floor(tangent, direction):
            return (yield from self._at_floor(tangent, direction))
        if point.violation <= self._problem.feasibility_tol and tangent.complete:
            slopes, _ = free_slopes(parts, tangent, direction.multipliers)
            short = predicted <= float(slopes @ parts.ruler.resolution(point.x)) / 100
            short = short or parts.ruler.is_negligible(point.x, direction.step)
            if short and is_balanced(parts, tangent, direction.multipliers):
                return (yield from self._at_solution(tangent, direction))
        # In noise the relaxed line search can take a step that promises nothing.
        is_blind = parts.differentiator.is_noisy and direction.step.any()
        if not (0 < predicted < math.inf or is_blind):
            return (yield from self.after_step(tangent, direction, None))
        return None

    def after_step(
        self, tangent: Tangent, direction: Direction, accepted: Accepted | None
    ) -> Steps[Point | Stop]:
        parts, point = self._parts, tangent.point if accepted is None else accepted.point
        if accepted is not None:
            self._borne_out += 0.3 < accepted.agreement < 2.5 and accepted.length >= _SUSPICIOUS
            if parts.differentiator.is_noisy:
                parts.differentiator.is_central |= accepted.length < 1 or accepted.agreement < 0.1
                if accepted.is_noise and not parts.rules.paper:
                    point = yield from restore(parts, tangent, point)
            if self._creep.has_stopped(point):
                yield self.report(tangent, direction, point)
                return Stop(Status.INFEASIBLE)
            if not parts.hessian.is_started:  # The merit has changed, and all begins anew.
                return point
            is_poor = accepted.agreement < _SUSPICIOUS and not self._trusted
            if (is_poor or accepted.length < _SUSPICIOUS) and not self._watch.has_looked:
                return (yield from self._look_for_noise(point)) or point
            closer = self._problem.feasibility_tol < tangent.point.violation > 2 * point.violation
            if closer or not parts.ruler.is_negligible(point.x, point.x - tangent.point.x):
                return point
        resumed = yield from self._look_for_noise(point)
        return resumed or (yield from self._recover(tangent, direction, point))

    def _look_for_noise(self, point: Point) -> Steps[Point | None]:
        is_first = not self._watch.has_looked
        if not (yield from self._watch.estimate(point)):
            return None
        self._parts.restart()
        # Steps from differences of noise lead anywhere.
        return self._problem.start if is_first and not self._trusted else point

    def _recover(self, tangent: Tangent, direction: Direction, point: Point) -> Steps[Point | Stop]:
        """Try the remedies for a failed step, the cheapest first."""
        parts, last, differentiator = self._parts, self._restarted_at, self._parts.differentiator
        feasible = point.violation <= self._problem.feasibility_tol
        pulls = tangent.slopes[1:][self._problem.violations(point.c) > 0]
        if not (feasible or self._nudged or pulls.any()):
            # No slope leads away from a maximum of the violation.
            self._nudged = True
            moved = yield from nudge(parts, point, np.linspace(0.02, 0.04, point.x.size))
            return moved if moved.f < math.inf else point
        if differentiator.go_central() or self._refine(tangent, direction):
            return point
        is_new = last is None or (abs(point.x - last.x) > 1e-5 * parts.ruler.sizes(point.x)).any()
        if is_new and not parts.hessian.is_fresh:
            self._restarted_at = point
            parts.restart()
            return point
        if not feasible and self._creep.change_merit():
            return point
        if differentiator.is_noisy:
            return (yield from self._at_floor(tangent, direction))
        yield self.report(tangent, direction, point)
        if not tangent.complete:
            return Stop(Status.STALLED, "No point next to x gives values.")
        if is_balanced(parts, tangent, direction.multipliers):
            return Stop(Status.CONVERGED)
        if is_balanced(parts, tangent, direction.multipliers, _LENIENCY):
            # Unless it is a region of failures that bars the step.
            end = yield from evaluate(self._problem.move(tangent.point.x, direction.step))
            return (yield from stop_at_rest(tangent.point, [end.x] if end.failed else []))
        return Stop(Status.STALLED, "No step lowers the merit: check jac, or for kinks use log_ds.")

    def _at_floor(self, tangent: Tangent, direction: Direction) -> Steps[Point | Stop]:
        if (point := (yield from self._below_floor(tangent, direction))) is not None:
            self._watch.restart()
            return point
        final = yield from self._watch.final_point(tangent)
        yield self.report(tangent, direction, final)
        return Stop(Status.NOISE_FLOOR)

    def _below_floor(self, tangent: Tangent, direction: Direction) -> Steps[Point | None]:
        """The point to go on from, if some remedy may yet reveal progress in the noise."""
        parts, point = self._parts, tangent.point
        if parts.differentiator.go_central():
            return point
        if parts.ruler.stretch(parts.differentiator.unfelt(tangent, direction.multipliers)):
            parts.restart()
            return point
        point = yield from restore(parts, tangent, point)
        if not parts.is_feasible(point) and self._retry():
            parts.restart()
            return point
        if (yield from self._watch.estimate(point)):
            return point
        return (yield from self._leave_saddle(tangent, direction))

    def _retry(self) -> bool:
        self._retries -= 1
        return self._retries >= 0 or self._creep.change_merit()

    def _at_solution(self, tangent: Tangent, direction: Direction) -> Steps[Point | Stop]:
        parts, point = self._parts, tangent.point
        if parts.differentiator.noise[0].any() and parts.differentiator.uses_differences:
            return (yield from self._at_floor(tangent, direction))
        # Rounded output makes all differences zero.
        in_doubt = not self._trusted or not tangent.slopes[0].any()
        in_doubt &= parts.differentiator.uses_differences
        if in_doubt and (yield from self._look_for_noise(point)):
            return point
        if self._refine(tangent, direction):
            return point
        if moved := (yield from self._leave_saddle(tangent, direction)):
            return moved
        last = yield from evaluate(self._problem.move(point.x, direction.step))
        if last.f < math.inf and last.violation <= point.violation:
            yield self.report(tangent, direction, last)
        return Stop(Status.CONVERGED)

    def _refine(self, tangent: Tangent, direction: Direction) -> bool:
        parts, bends = self._parts, self._parts.differentiator.bends
        curvatures = (
            parts.hessian.matrix.diagonal()
            if bends is None
            else bends[0] + direction.multipliers @ bends[1:]
        )
        return not parts.differentiator.is_noisy and parts.ruler.refine(tangent.point, curvatures)

    def _leave_saddle(self, tangent: Tangent, direction: Direction) -> Steps[Point | None]:
        if self._nudged or self._parts.rules.paper:
            return None
        moved = yield from leave_saddle(self._parts, tangent, direction.multipliers)
        if moved is not None:
            self._nudged = True
            self._parts.restart()
        return moved
