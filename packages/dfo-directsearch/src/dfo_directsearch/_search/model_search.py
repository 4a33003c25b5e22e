"""The default search step: a run of trust-region steps, whose outcome the merit must accept."""

import numpy as np

from dfo_core import Status
from dfo_core.engine import (
    Array,
    Point,
    Report,
    Steps,
    Stop,
    WeightSchedule,
    noise_along,
)
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.kink_descent import KinkDescent, is_kinked
from dfo_directsearch._search.trust_region import TrustRegion

# The search hands over to the poll when its radius is below this share of the poll's step; on a
# nonsmooth problem, where the models help less, at the second share.
_HANDOVER, _ROUGH_HANDOVER = 1e-5, 1e-2
# Bounds the work between two polls, on which the guarantee rests.
_STEPS_PER_VARIABLE = 100
# The search rests after this many steps per variable without a clear gain: in noise, or while
# the violation changes by less than the second share.
_PATIENCE, _CREEP = 6, 1e-3
# A poll's point restarts the search if it is better by this share.
_NEWS = 1e-9
# A place is new if this share of the way from the last one is not negligible.
_MOVED = 1e-3


class ModelSearch:
    """The search step. `is_nonsmooth` is set once it has stopped at no smooth minimum."""

    def __init__(self, state: RunState) -> None:
        self._problem, self._scales = state.problem, state.scales
        self._polytope = state.polytope
        self._state = state
        self._recent, self._merit = state.recent, state.merit
        self._first_step = state.parameters.initial_step
        self._schedule = WeightSchedule(state.merit, state.problem.feasibility_tol)
        self._region = TrustRegion(state)
        self._incumbent: Point | None = None
        self._chosen = self._end = state.problem.start
        self.is_nonsmooth = self._probed = self._idle = False
        # The last place that was examined for kinks, and whether a descent along them ended there.
        self._examined: Array | None = None
        self._settled = False

    @property
    def noise(self) -> Array | None:
        return self._region.noise

    def propose(self, incumbent: Point, step: float) -> Steps[Point]:
        """The best point that the models lead to, by the merit with its weights lowered to suit."""
        region = self._region
        if self._incumbent is None:
            yield from region.explore()
        elif incumbent is not self._incumbent and self._is_real_gain(incumbent):
            region.centre, region.radius, self._idle = incumbent, max(region.radius, step), False
        self._schedule.keep_pace(step / self._first_step)
        path = yield from self._descend(step)
        if not self._probed and (yield from self._find_noise()):
            region.radius, self._idle = self._first_step, False
            path = yield from self._descend(step)
        if self.noise is None:
            yield from self._follow_kinks()
        self._end = end = region.centre
        self._schedule.make_room(incumbent, end)
        self._incumbent = min([incumbent, end, *path], key=self._merit)
        return self._incumbent

    def _is_real_gain(self, point: Point) -> bool:
        """Whether the poll has found more than a better balance of the merit's terms."""
        centre = self._region.centre
        if self._is_infeasible(centre):
            return point.violation < (1 - _CREEP) * centre.violation
        return self._gain(centre, point) > self._region.noise_margin() + _NEWS * abs(point.f)

    def _has_gained(self, old: Point, new: Point) -> bool:
        """False for steps that only stir the noise, or circle a least violation."""
        if self._is_infeasible(old):
            return abs(new.violation - old.violation) > _CREEP * old.violation
        return self.noise is None or self._gain(old, new) > self._region.noise_margin()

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
        mark, waited = region.centre, 0
        handover = _ROUGH_HANDOVER if self.is_nonsmooth else _HANDOVER
        for _ in range(_STEPS_PER_VARIABLE * (size + 1)):
            if self._idle or region.radius < handover * step or self._is_fine():
                break
            yield from region.advance()
            centre, waited = region.centre, waited + 1
            if not path or centre is not path[-1]:
                path.append(centre)
            if self._has_gained(mark, centre):
                mark, waited = centre, 0
            self._idle = waited > _PATIENCE * (size + 2)
            yield self.report(centre)
        return path

    def _follow_kinks(self) -> Steps[None]:
        """Take over from the models if they have stalled at a kink, in a new place."""
        region, last = self._region, self._examined
        centre = region.centre
        if last is not None and self._scales.is_negligible(last, _MOVED * (centre.x - last)):
            return
        self._settled, models, multipliers = False, region.refit(), region.multipliers
        if self.is_nonsmooth or (yield from is_kinked(self._state, centre, models, multipliers)):
            descent = KinkDescent(self._state, centre, models.gradients, multipliers)
            self._idle = self._settled = yield from descent.run(self.report)
            region.centre = descent.best
            self._recent.add(descent.best)
        self._examined = region.centre.x

    def _is_fine(self) -> bool:
        region = self._region
        reach = region.radius * np.abs(region.shape.axes).max(axis=1)
        return self._scales.is_negligible(region.centre.x, reach)

    def report(self, point: Point) -> Report:
        region = self._region
        slopes = region.surrogate.models.gradients
        gradient = slopes[0] + region.multipliers @ slopes[1:]
        if self.noise is not None:
            candidates = self._chosen, region.centre, point
            point = self._chosen = min(candidates, key=lambda p: (self._excess(p), p.f))
        noise = None if self.noise is None else np.array([self.noise, 0 * self.noise])
        return Report(point, region.multipliers, gradient, noise, objective_gradient=slopes[0])

    def _find_noise(self) -> Steps[bool]:
        """Look for noise once, when the steps first stall."""
        self._probed = True
        problem, region = self._problem, self._region
        x, basis = region.centre.x, self._polytope.basis
        offset = 0.1 * self._scales.units(x) * problem.rng.uniform(0.5, 1, x.size)
        offset *= problem.roomier_sides(x)
        direction = 10 * (self._polytope.nearest(x + basis @ (basis.T @ offset)) - x)
        levels = yield from noise_along(problem, region.centre, direction)
        if levels.any():
            region.noise = levels
            region.surrogate.forget()
        return bool(levels.any())

    def step_after_success(self, step: float) -> float:
        """The search has gone as far as it can, so a longer poll has nothing more to find."""
        return step

    def conclude(self, point: Point, step: float) -> Steps[Stop | None]:
        """After a failed poll: end the run if only noise or a smooth minimum is left."""
        if step < self._region.noise_radius():
            yield self.report(point)
            return Stop(Status.NOISE_FLOOR)
        if self.is_nonsmooth or self._settled or not self._is_fine():
            return None
        if self._is_real_gain(point) or self.refine(self._end):
            return None
        return Stop(Status.CONVERGED)

    def refine(self, point: Point) -> bool:
        """Shrink the units in which the models still bend sharply, but for kinks."""
        region = self._region
        return not self._settled and self._scales.refine(
            point, region.refit().lagrangian_hessian(region.multipliers).diagonal()
        )
