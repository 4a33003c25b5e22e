"""The default search step: phases of model steps, whose outcome the merit must accept."""

from enum import Enum, auto

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Point, Report, Steps, Stop, WeightSchedule
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.long_steps import LongSteps
from dfo_directsearch._search.noise_gauge import NoiseGauge
from dfo_directsearch._search.trust_region import TrustRegion
from dfo_directsearch._search.violation_escape import escape_violation
from dfo_directsearch._secant.descent import SecantDescent


class Phase(Enum):
    """What the search does next. The last two hand back to the main loop."""

    INTERPOLATE = auto()
    """Steps on quadratics through the nearest points, at about one evaluation each."""
    SECANT = auto()
    """Quasi-Newton steps on differences: for many variables, and where quadratics fail to fit."""
    ESCAPE = auto()
    """A move away from a violation that the steps cannot lower."""
    LONG_STEPS = auto()
    """Bayesian steps, among refused points, jumps or plateaus."""
    POLL = auto()
    END = auto()


class ModelSearch:
    """The search step. `is_rough` is set once it has stopped among refused points or jumps."""

    def __init__(self, state: RunState) -> None:
        self._state, self._problem, self.is_rough = state, state.problem, False
        self._schedule = WeightSchedule(state.merit, state.problem.feasibility_tol)
        self._region = TrustRegion(state)
        self._long_steps, self._gauge = LongSteps(state), NoiseGauge(state)
        self._incumbent = self._chosen = start = state.problem.start
        self._path: list[Point] = []
        # The last clear gain on a rough problem, with the evaluations that were then left.
        self._mark = start, state.problem.remaining()
        self._escapes, self._looks = tuning.ESCAPES, tuning.NOISE_LOOKS

    def propose(self, incumbent: Point, step: float) -> Steps[Point | Stop]:
        """The best point that it leads to, by the merit with its weights lowered to suit."""
        region, phase = self._region, Phase.INTERPOLATE
        if not region.is_explored:
            phase = Phase.SECANT if self._state.has_many_variables else phase
        elif incumbent is not self._incumbent and self._is_real_gain(incumbent):
            region.centre, region.radius = incumbent, max(region.radius, step)
        elif not self.is_rough:
            phase = Phase.POLL
        self._schedule.keep_pace(step / self._state.parameters.initial_step)
        self._path, phases = (
            [],
            {
                Phase.INTERPOLATE: self._interpolate,
                Phase.SECANT: self._descend_by_secants,
                Phase.ESCAPE: self._escape,
                Phase.LONG_STEPS: self._take_long_steps,
            },
        )
        while phase in phases:
            phase = yield from phases[phase](step)
        if phase is Phase.END:
            return Stop(Status.CONVERGED)
        self._schedule.make_room(incumbent, region.centre)
        self._incumbent = min([incumbent, region.centre, *self._path], key=self._state.merit)
        return self._incumbent

    def _interpolate(self, step: float) -> Steps[Phase]:
        region, state = self._region, self._state
        if not region.is_explored:
            yield from region.explore()
        size = region.shape.axes.shape[1]
        mark, waited, worthless = region.centre, 0, 0
        for _ in range(tuning.LONGEST_SEARCH * (size + 1)):
            if self._is_hemmed_in(step) or self._is_fine():
                break
            yield from region.advance()
            if region.errors.floor and self._looks and not self.is_rough:
                waited *= not (yield from self._explain_errors())
            centre, waited = region.centre, waited + 1
            self._path += [] if centre in self._path[-1:] else [centre]
            if self._has_gained(mark, centre):
                mark, waited = centre, 0
            worthless = worthless + 1 if self._is_worthless() else 0
            yield self.report(centre)
            patience = 1 if self._gap() else tuning.PATIENCE
            if state.contest is not None and self._gap():
                state.contest.is_located = worthless >= tuning.IDLE_STEPS or self._is_fine()
                if state.contest.is_known(centre):
                    break
            if waited > patience * (size + 2) or worthless >= tuning.IDLE_STEPS:
                break
            if self._is_trapped():
                break
        return (yield from self._diagnose(step))

    def _is_trapped(self) -> bool:
        """Whether the region has collapsed while much of the start's violation is left."""
        region, first = self._region, self._excess(self._problem.start)
        is_left = self._excess(region.centre) > tuning.TRAPPING * first > 0
        return is_left and self._escapes == tuning.ESCAPES and region.radius < tuning.NEAR

    def _diagnose(self, step: float) -> Steps[Phase]:
        """Find what has stopped the models, and name the remedy."""
        region = self._region
        if self._gap():
            return Phase.END
        may_escape = self._escapes and self._excess(region.centre) and not self.is_rough
        if may_escape and not (yield from self._is_violation_noise()):
            return Phase.ESCAPE
        if region.jumps.is_found and not self.is_rough:
            levels = yield from self._gauge.measure(region.centre)
            region.jumps.doubt(tuning.BEYOND_NOISE * levels[0])
        if self._is_hemmed_in(step):
            self.is_rough = True
        elif self._looks >= 0 and (yield from self._find_noise()):
            return Phase.INTERPOLATE
        # Failures by chance can make a kink look rough.
        has_cause = self.is_rough and (region.is_rough or self._long_steps.is_promising)
        if region.noise is None and not has_cause:
            return Phase.SECANT
        return Phase.LONG_STEPS if self.is_rough else Phase.POLL

    def _descend_by_secants(self, step: float) -> Steps[Phase]:
        region, noise = self._region, 0.0
        if not region.is_explored:
            noise = float((yield from self._gauge.measure(region.centre)).max())
        descent = SecantDescent(self._state, region.centre, noise)
        has_converged = yield from descent.run(region.multipliers)
        region.centre = descent.best
        self._state.recent.add(descent.best)
        if has_converged or self._gap():
            return Phase.END
        if not region.is_explored:
            return Phase.INTERPOLATE
        self.is_rough = region.boundary.is_near or descent.is_level
        return Phase.LONG_STEPS if self.is_rough else Phase.POLL

    def _escape(self, step: float) -> Steps[Phase]:
        """A region that collapses has met a rough violation; else the violation levels off."""
        region, is_trapped = self._region, self._is_trapped()
        self._escapes -= 1
        if is_trapped and self._long_steps.is_promising:
            best = yield from self._long_steps.run(region.centre, until_feasible=True)
            region.restart(best, 0 * best.c)
        elif way_out := (yield from escape_violation(self._state, region.centre)):
            region.restart(*way_out)
        else:
            self._escapes = 0
            return (yield from self._diagnose(step))
        return Phase.INTERPOLATE

    def _take_long_steps(self, step: float) -> Steps[Phase]:
        """Long steps, until they too gain nothing. The models go on from any gain."""
        region = self._region
        if self._is_real_gain(best := (yield from self._long_steps.run(region.centre))):
            region.centre, region.radius = best, max(region.radius, tuning.RADIUS_AFTER_LONG_STEP)
        return Phase.POLL

    def _is_violation_noise(self) -> Steps[bool]:
        centre, problem = self._region.centre, self._problem
        levels = yield from self._gauge.measure(centre)
        allowed = problem.tolerances + tuning.BEYOND_NOISE * levels[1:]
        return bool((problem.violations(centre.c) <= allowed).all())

    def _find_noise(self) -> Steps[bool]:
        """Look for noise for the last time, and from then on fit by regression if there is any."""
        self._looks, levels = -1, (yield from self._gauge.measure(self._region.centre))
        if levels.any():
            self._region.smooth(levels, self._state.parameters.initial_step)
        return bool(levels.any())

    def _explain_errors(self) -> Steps[bool]:
        """Look for noise before the region collapses, and heed it if it explains the errors."""
        region = self._region
        floor, region.errors.floor = region.errors.floor, 0.0
        if self._looks <= 0:
            return False
        self._looks, levels = self._looks - 1, (yield from self._gauge.measure(region.centre))
        region.jumps.doubt(tuning.BEYOND_NOISE * levels[0])
        is_noise = floor < tuning.BEYOND_NOISE * region.noise_margin(levels)
        return is_noise and (yield from self._find_noise())

    def _is_real_gain(self, point: Point) -> bool:
        """Whether a point is more than a better balance of the merit's terms."""
        centre = self._region.centre
        if self._excess(centre):
            return point.violation < (1 - tuning.CLEAR_GAIN) * centre.violation
        return self._gain(centre, point) > self._least_gain(point) and not self._excess(point)

    def _has_gained(self, old: Point, new: Point) -> bool:
        """Whether steps did more than stir the noise, or circle a least violation."""
        if self._excess(old):
            return abs(new.violation - old.violation) > tuning.CLEAR_GAIN * old.violation
        return self._gain(old, new) > max(self._least_gain(new), tuning.RIVAL_GAIN * self._gap())

    def _is_worthless(self) -> bool:
        region = self._region
        least = max(self._state.least_gain(region.centre), tuning.RIVAL_GAIN**2 * self._gap())
        return 0 <= region.promise < least and not self._excess(region.centre)

    def _gap(self) -> float:
        centre = self._region.centre
        return self._state.gap(self._region.penalized(centre.f, centre.c))

    def _least_gain(self, point: Point) -> float:
        return self._region.noise_margin() + self._state.least_gain(point)

    def _gain(self, old: Point, new: Point) -> float:
        return self._region.penalized(old.f, old.c) - self._region.penalized(new.f, new.c)

    def _excess(self, point: Point) -> float:
        """The violation beyond the tolerance and the noise."""
        noise = self._region.noise
        allowed = self._problem.tolerances + (0.0 if noise is None else noise[1:])
        return float((self._problem.violations(point.c) - allowed).max(initial=0.0))

    def _is_hemmed_in(self, step: float) -> bool:
        region = self._region
        return (self.is_rough or region.is_rough) and region.radius < tuning.HANDOVER * step

    def _is_fine(self) -> bool:
        region, problem = self._region, self._problem
        reach = region.radius * np.abs(region.shape.axes).max(axis=1)
        if self._excess(region.centre):  # A loose `tol` does not loosen the constraints.
            reach *= max(1.0, problem.finest_step / self._state.tol)
        return self._state.scales.is_negligible(region.centre.x, reach)

    def report(self, point: Point) -> Report:
        region, noise = self._region, self._region.noise
        slopes = region.surrogate.models.gradients
        gradient: Array = slopes[0] + region.multipliers @ slopes[1:]
        report = Report(point, region.multipliers, gradient, objective_gradient=slopes[0])
        if noise is not None:
            candidates = self._chosen, region.centre, point
            report.point = self._chosen = min(candidates, key=lambda p: (self._excess(p), p.f))
            report.noise = np.array([noise, 0 * noise])
            report.is_noise_measured = self._gauge.confirms(noise, report.point)
        if region.surrogate.residuals is not None:
            report.residual_slopes = region.surrogate.residuals.slopes
        return report

    def step_after_success(self, step: float) -> float:
        """The search has gone as far as it can, so a longer poll has nothing more to find."""
        return step

    def conclude(self, point: Point) -> Steps[Stop | None]:
        """After a poll: leave the rest to the test for success, unless there is more to gain."""
        problem, region = self._problem, self._region
        if self._is_real_gain(point):
            return None
        if self.is_rough:
            centre, mark, left = region.centre, self._mark[0], problem.remaining()
            least = tuning.ROUGH_GAIN * abs(problem.start.f - centre.f)
            if self._gain(mark, centre) > least or (self._excess(mark) and centre is not mark):
                self._mark = centre, left
            if self._mark[1] - left < tuning.ROUGH_PATIENCE * (point.x.size + 1):
                return None
        yield self.report(region.centre if region.noise is None else point)
        return Stop(Status.CONVERGED if region.noise is None else Status.NOISE_FLOOR)
