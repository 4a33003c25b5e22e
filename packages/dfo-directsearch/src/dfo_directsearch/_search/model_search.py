"""The default search step: a run of trust-region steps, whose outcome the merit must accept."""

import math

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Point, Report, Steps, Stop, WeightSchedule
from dfo_directsearch._contest import Contest
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.kink_descent import KinkDescent, is_kinked
from dfo_directsearch._search.long_steps import LongSteps
from dfo_directsearch._search.noise_gauge import NoiseGauge
from dfo_directsearch._search.trust_region import TrustRegion
from dfo_directsearch._search.violation_escape import escape_violation

# On a rough problem, the models hand over to longer steps at this share of the poll's step.
_HANDOVER = 0.03
# They do so at once if the rejected points lead by this many per variable.
_REJECTIONS = 0.5
# Bounds the work between two polls, on which the guarantee rests.
_STEPS_PER_VARIABLE = 100
# The models rest after so many steps per variable without a clear gain: as a rule, in a run that
# has a rival, and at a violation that a long step may leave.
_PATIENCE, _RIVAL_PATIENCE, _INFEASIBLE_PATIENCE = 3, 1, 0.7
# They also rest after so many steps in a row that promise no clear gain; and after one, if another
# point per variable has then gained nothing.
_IDLE_STEPS = 3
# A clear gain is this share of `tol` of the objective, or the second share of a violation.
_WORTHLESS, _CREEP = 0.1, 1e-3
# Against a rival it is this share of the gap, and a clear promise the second share.
_RIVAL_GAIN, _RIVAL_PROMISE = 0.1, 0.01
_ESCAPES = 3
# The models' radius after a long step has gained.
_LONG_RADIUS = 0.15
# A rough run ends when so many evaluations per variable add less than this share to its gain.
_ROUGH_PATIENCE, _ROUGH_GAIN = 20, 1e-4
# A jump or a violation is real from this multiple of the noise.
_BEYOND_NOISE = 30.0
# So many times, a run looks for noise before its steps have stalled.
_EARLY_LOOKS = 2
# A place is new if this share of the way from the last one is not negligible.
_MOVED = 1e-3
# Under a loose `tol` the test for success ends the run early, and the models work to this one.
_USUAL_TOL = 1e-7


class ModelSearch:
    """The search step. `is_rough` is set once it has stopped among refused points or on a plateau.

    A run with a rival in a `contest` sets `is_decided` when it is clear which of them is better.
    """

    def __init__(self, state: RunState, contest: Contest | None) -> None:
        self._contest, self.is_decided = contest, False
        self._problem, self._scales = state.problem, state.scales
        self._state = state
        self._recent, self._merit = state.recent, state.merit
        self._first_step = state.parameters.initial_step
        self._schedule = WeightSchedule(state.merit, state.problem.feasibility_tol)
        self._region = TrustRegion(state)
        self._long_steps, self._gauge = LongSteps(state), NoiseGauge(state)
        self._incumbent: Point | None = None
        self._chosen = self._end = state.problem.start
        self.is_rough = self._probed = self._idle = False
        self._mark, self._marked_at = state.problem.start, state.problem.remaining()
        # The last place that was examined for kinks, and whether a descent along them ended there.
        self._examined: Array | None = None
        self._settled, self._escapes, self._looks = False, _ESCAPES, _EARLY_LOOKS

    @property
    def noise(self) -> Array | None:
        return self._region.noise

    def propose(self, incumbent: Point, step: float) -> Steps[Point]:
        """The best point that it leads to, by the merit with its weights lowered to suit."""
        region = self._region
        if self._incumbent is None:
            yield from region.explore()
        elif incumbent is not self._incumbent and self._is_real_gain(incumbent):
            region.centre, region.radius, self._idle = incumbent, max(region.radius, step), False
        elif self.is_rough:
            self._idle = False
        self._schedule.keep_pace(step / self._first_step)
        path = yield from self._descend(step)
        if self._gap():
            self.is_decided = True
            return incumbent
        path += yield from self._get_unstuck(step)
        self._end = end = region.centre
        self._schedule.make_room(incumbent, end)
        self._incumbent = min([incumbent, end, *path], key=self._merit)
        return self._incumbent

    def _get_unstuck(self, step: float) -> Steps[list[Point]]:
        """Try the remedy for what has stopped the models: a violation, noise, or roughness."""
        region, path = self._region, []
        while self._escapes and self._is_infeasible(region.centre) and not self.is_rough:
            if not self._probed and (yield from self._is_violation_noise()):
                break
            self._escapes -= 1
            if (way_out := (yield from escape_violation(self._state, region.centre))) is None:
                break
            region.restart(*way_out)
            self._idle = False
            path = yield from self._descend(step)
        if region.jumps.is_found and not self.is_rough:
            region.jumps.doubt(_BEYOND_NOISE * (yield from self._gauge.measure(region.centre))[0])
        if self._is_hemmed_in(step):
            self.is_rough = True
        elif not self._probed and (yield from self._find_noise()):
            path = yield from self._descend(step)
        # Failures by chance can make a kink look rough.
        has_cause = (
            region.boundary.is_near or region.jumps.is_found or self._long_steps.is_promising
        )
        if self.noise is None and not (self.is_rough and has_cause):
            yield from self._follow_kinks()
        if self.is_rough:
            yield from self._take_long_steps()
        return path

    def _take_long_steps(self) -> Steps[None]:
        """Long steps, until they too gain nothing. The models go on from any gain."""
        region = self._region
        best = yield from self._long_steps.run(region.centre, is_rough=True)
        if self._is_real_gain(best):
            region.centre, region.radius = best, max(region.radius, _LONG_RADIUS)
            self._idle = False

    def _leave_trap(self) -> Steps[None]:
        region = self._region
        if not (yield from self._is_violation_noise()):
            best = yield from self._long_steps.run(region.centre, self.is_rough)
            if best is not region.centre:
                region.restart(best, 0 * region.multipliers)

    def _is_violation_noise(self) -> Steps[bool]:
        centre, problem = self._region.centre, self._problem
        levels = yield from self._gauge.measure(centre)
        allowed = problem.tolerances + _BEYOND_NOISE * levels[1:]
        return bool((problem.violations(centre.c) <= allowed).all())

    def _is_real_gain(self, point: Point) -> bool:
        """Whether the poll has found more than a better balance of the merit's terms."""
        centre = self._region.centre
        if self._is_infeasible(centre):
            return point.violation < (1 - _CREEP) * centre.violation
        is_lower = self._gain(centre, point) > self._least_gain(point)
        return is_lower and not self._is_infeasible(point)

    def _has_gained(self, old: Point, new: Point) -> bool:
        """Whether steps did more than stir the noise, or circle a least violation."""
        if self._is_infeasible(old):
            return abs(new.violation - old.violation) > _CREEP * old.violation
        return self._gain(old, new) > max(self._least_gain(new), _RIVAL_GAIN * self._gap())

    def _gap(self) -> float:
        """How far the run is from the best of a global search. It need only show on which side."""
        centre, contest = self._region.centre, self._contest
        if contest is None or contest.level == math.inf:
            return 0.0
        gap = self._region.penalized(centre.f, centre.c) - contest.level
        return max(abs(gap), math.ulp(centre.f))

    def _least_gain(self, point: Point) -> float:
        size = min(self._problem.value_size(point.f), abs(point.f))
        tol = _USUAL_TOL if self._problem.finest_step else self._problem.tol
        return self._region.noise_margin() + _WORTHLESS * tol * size

    def _is_hemmed_in(self, step: float) -> bool:
        region = self._region
        is_rough = self.is_rough or region.boundary.is_near or region.jumps.is_found
        return is_rough and region.radius < _HANDOVER * step

    def _gain(self, old: Point, new: Point) -> float:
        return self._region.penalized(old.f, old.c) - self._region.penalized(new.f, new.c)

    def _is_infeasible(self, point: Point) -> bool:
        return self._excess(point) > 0

    def _excess(self, point: Point) -> float:
        """The violation beyond the tolerance and the noise."""
        allowed = self._problem.tolerances + (0.0 if self.noise is None else self.noise[1:])
        return float((self._problem.violations(point.c) - allowed).max(initial=0.0))

    def _descend(self, step: float) -> Steps[list[Point]]:
        region = self._region
        path: list[Point] = []
        size = region.shape.axes.shape[1]
        mark, waited, worthless, settled_at = region.centre, 0, 0, math.inf
        self._recent.rejections = 0
        for _ in range(_STEPS_PER_VARIABLE * (size + 1)):
            is_rejected = self._recent.rejections > _REJECTIONS * (size + 1) + 2
            self.is_rough |= is_rejected
            if self._idle or is_rejected or self._is_hemmed_in(step) or self._is_fine():
                break
            yield from region.advance()
            if self._long_steps.is_trapped(region) and not self._gap():
                yield from self._leave_trap()
            if region.errors.floor and self._looks and not (self._probed or self.is_rough):
                waited *= not (yield from self._explain_errors())
            centre, waited = region.centre, waited + 1
            if not path or centre is not path[-1]:
                path.append(centre)
            if self._has_gained(mark, centre):
                mark, waited, settled_at = centre, 0, math.inf
            worthless = worthless + 1 if self._is_worthless() else 0
            settled_at = min(settled_at, self._recent.count) if worthless else settled_at
            self._idle = waited > self._patience() * (size + 2) or worthless >= _IDLE_STEPS
            self._idle |= self._recent.count - settled_at > size + 2
            if self._contest is not None and self._gap():
                self._contest.is_located = worthless >= _IDLE_STEPS or self._is_fine()
                self._idle |= self._contest.is_known(centre)
            yield self.report(centre)
        return path

    def _is_worthless(self) -> bool:
        region = self._region
        least = self._least_gain(region.centre) - region.noise_margin()
        is_small = 0 <= region.promise < max(least, _RIVAL_PROMISE * self._gap())
        return is_small and not self._is_infeasible(region.centre)

    def _patience(self) -> float:
        region = self._region
        if self._escapes and self._is_infeasible(region.centre) and not region.sees_way_in:
            return _INFEASIBLE_PATIENCE
        return _RIVAL_PATIENCE if self._gap() else _PATIENCE

    def _follow_kinks(self) -> Steps[None]:
        """Take over from the models if they have stalled at a kink, in a new place."""
        region, last = self._region, self._examined
        centre = region.centre
        if last is not None and self._scales.is_negligible(last, _MOVED * (centre.x - last)):
            return
        self._settled, models, multipliers = False, region.refit(), region.multipliers
        self.is_rough = region.boundary.is_near or not (models.gradients[0].any() or centre.c.size)
        if not self.is_rough and (yield from is_kinked(self._state, centre, models, multipliers)):
            descent = KinkDescent(self._state, centre, models.gradients, multipliers)
            self._idle = self._settled = yield from descent.run(self.report)
            region.centre = descent.best
            self._recent.add(descent.best)
        self._examined = region.centre.x

    def _is_fine(self) -> bool:
        region = self._region
        reach = region.radius * np.abs(region.shape.axes).max(axis=1)
        if self._is_infeasible(region.centre):  # A loose `tol` does not loosen the constraints.
            reach *= max(1.0, self._problem.finest_step / _USUAL_TOL)
        return self._scales.is_negligible(region.centre.x, reach)

    def report(self, point: Point) -> Report:
        region = self._region
        slopes = region.surrogate.models.gradients
        gradient = slopes[0] + region.multipliers @ slopes[1:]
        if self.noise is not None:
            candidates = self._chosen, region.centre, point
            point = self._chosen = min(candidates, key=lambda p: (self._excess(p), p.f))
        noise = None if self.noise is None else np.array([self.noise, 0 * self.noise])
        report = Report(point, region.multipliers, gradient, noise, objective_gradient=slopes[0])
        report.is_noise_measured = self.noise is not None and self._gauge.confirms(
            self.noise, point
        )
        if region.surrogate.residuals is not None:
            report.residual_slopes = region.surrogate.residuals.slopes
        return report

    def _find_noise(self) -> Steps[bool]:
        """Look for noise once, when the steps first stall."""
        region = self._region
        self._probed, levels = True, (yield from self._gauge.measure(region.centre))
        if levels.any():
            region.smooth(levels, self._first_step)
            self._idle = False
        return bool(levels.any())

    def _explain_errors(self) -> Steps[bool]:
        """Look for noise before the region collapses, and heed it if it explains the errors."""
        region, self._looks = self._region, self._looks - 1
        floor, region.errors.floor = region.errors.floor, 0.0
        levels = yield from self._gauge.measure(region.centre)
        region.jumps.doubt(_BEYOND_NOISE * levels[0])
        is_noise = floor < _BEYOND_NOISE * region.noise_margin(levels)
        return is_noise and (yield from self._find_noise())

    def step_after_success(self, step: float) -> float:
        """The search has gone as far as it can, so a longer poll has nothing more to find."""
        return step

    def conclude(self, point: Point, step: float) -> Steps[Stop | None]:
        """After a poll: leave the rest to the test for success, unless there is more to gain."""
        problem, region = self._problem, self._region
        if self._is_real_gain(point):
            return None
        if self.is_rough:
            centre, gain = region.centre, abs(problem.start.f - region.centre.f)
            has_gained = self._gain(self._mark, centre) > _ROUGH_GAIN * gain
            if has_gained or self._is_infeasible(self._mark):
                self._mark, self._marked_at = centre, problem.remaining()
            if self._marked_at - problem.remaining() < _ROUGH_PATIENCE * (point.x.size + 1):
                return None
        elif self.noise is None and self._is_fine() and self.refine(self._end):
            self._idle = False
            return None
        yield self.report(point if self.noise is not None else region.centre)
        return Stop(Status.CONVERGED if self.noise is None else Status.NOISE_FLOOR)

    def refine(self, point: Point) -> bool:
        """Shrink the units in which the models still bend sharply, but for kinks."""
        region = self._region
        return not self._settled and self._scales.refine(
            point, region.refit().lagrangian_hessian(region.multipliers).diagonal()
        )
