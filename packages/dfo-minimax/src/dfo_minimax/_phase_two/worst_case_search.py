"""The default Phase 2: ascent from the known worst cases, and from the best of a global sample."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_two.local_ascent import ascend
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._values.design import Design, unique
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario, WorkingSet

# Samples in a thorough search, for each entry of u and besides; and its ascents from them.
_THOROUGH_SAMPLES, _THOROUGH_BASE, _THOROUGH_ASCENTS = 8, 16, 5.0
# Each new peak within this share of the range of values earns so many more ascents, up to a limit.
# A convex function has a peak in many corners, and they earn less.
_HIGH, _NEW_PEAK, _NEW_CORNER, _MOST_ASCENTS = 0.6, 4.0, 0.5, 40
# Distinct peaks differ in height by this many times the accuracy. Equal peaks lie on a plateau.
_FLAT = 1e3
# A start must be higher than its nearest neighbours: one more than the dimension, up to this.
_NEIGHBOURS = 3
# A peak this close to another, in units of the set, is the same.
_SAME_PEAK = 0.1
# A constraint is only sampled while its slack is this many times the range of its values.
_REMOTE = 2.0


class WorstCaseSearch:
    """Every search ascends from the active scenarios, and from one further kind of start in turn.

    The kinds are the set's middle, the corners of a box, and a sample. A thorough search tries all.
    An instance serves one request, for one output.
    """

    def __init__(self, preset: Parameters, pool: DesignPool, working: WorkingSet) -> None:
        self._preset, self._pool, self._working = preset, pool, working
        self._peaks: list[Array] = []
        self._samples: list[Array] = []
        self._tried: set[bytes] = set()
        self._draws = 0

    def __call__(self, request: SearchRequest) -> Steps[None]:
        pool, working = self._pool, self._working
        design, domain = request.design, pool.domain
        given = self._preset.scenarios if request.is_thorough else ()
        stale = working.stale[: None if request.is_thorough else domain.size + 2]
        yield from pool.values_at(design, [*(s.u for s in stale), *given])
        yield from pool.check_shared(design, design.worst + request.accuracy)
        if request.exceeds_goal:
            return
        if self._is_remote(design):
            yield from self._sample(request)
            if self._is_remote(design):
                if request.is_thorough and design.spread:
                    yield from self._explore(request, design.worst_case, 0.5)
                return
        if not request.number:
            # `x0` is soon left, so it gets only one ascent, from the best of a few samples.
            yield from self._sample(request)
            yield from self._explore(request, design.worst_case, 2.0 if domain.is_box else 1.0)
            return
        turn, is_thorough = request.number % 3, request.is_thorough
        active = [scenario for scenario in working.live if scenario.weight > 0]
        for scenario in sorted(active, key=lambda s: -design.value(s.u)):
            yield from self._follow(request, scenario, even_corner=is_thorough)
        worst = working.add(design.worst_case)
        yield from self._follow(request, worst, even_corner=is_thorough or turn == 1)
        if not request.exceeds_goal and (is_thorough or turn == 0):
            # The slope at the nominal point leads to the worst case if the set is small.
            (value,) = yield from pool.values_at(design, [domain.nominal])
            if value < math.inf:
                yield from self._explore(request, domain.nominal, 1.0)
        if not request.exceeds_goal and (is_thorough or turn == 2):
            yield from self._from_sample(request)
        if not request.exceeds_goal and not self._samples:
            before = design.worst
            yield from self._sample(request)
            if design.worst > before:
                yield from self._from_sample(request)

    def _is_remote(self, design: Design) -> bool:
        """Whether an output is a constraint far within its limit, or does not depend on `u`."""
        is_constant = not self._pool.varies[design.output]
        return is_constant or (design.output > 0 and design.worst + _REMOTE * design.spread < 0)

    def _ascend(self, request: SearchRequest, start: Scenario, radius: float) -> Steps[Scenario]:
        peak = yield from ascend(self._pool, request, start, radius)
        self._peaks.append(peak.u)
        self._tried |= {start.u.tobytes(), peak.u.tobytes()}
        return peak

    def _follow(self, request: SearchRequest, scenario: Scenario, even_corner: bool) -> Steps[None]:
        """Ascend from a scenario, and hand what is known of it to its successor."""
        design, domain = request.design, self._pool.domain
        is_corner = domain.is_corner(scenario.u)
        if design.value(scenario.u) == math.inf or scenario.u.tobytes() in self._tried:
            return
        if is_corner and (request.exceeds_goal or not even_corner):
            return
        peak = yield from self._ascend(request, scenario, 2.0 if is_corner else 0.5)
        successor = self._working.add(peak.u)
        successor.u_hessian, successor.is_generator = peak.u_hessian, True
        successor.inherit(scenario)

    def _explore(self, request: SearchRequest, u: Array, radius: float) -> Steps[Array]:
        """Ascend from a fresh start. The peak joins the working set if it is the worst case."""
        peak = yield from self._ascend(request, Scenario(u), radius)
        if request.design.value(peak.u) == request.design.worst:
            self._working.add(peak.u).u_hessian = peak.u_hessian
        return peak.u

    def _sample(self, request: SearchRequest) -> Steps[None]:
        pool, size = self._pool, self._pool.domain.dimension
        count = self._preset.sample_count(request.number, 2 + math.isqrt(2 * size + request.number))
        if request.is_thorough:
            count += _THOROUGH_BASE + _THOROUGH_SAMPLES * size
        if self._draws == len(request.samples):
            request.samples.append(pool.domain.explore(pool.problem.rng, count))
        samples, self._draws = request.samples[self._draws], self._draws + 1
        yield from pool.values_at(request.design, samples)
        self._samples += samples

    def _from_sample(self, request: SearchRequest) -> Steps[None]:
        """Ascend from the highest points that have no higher one among their neighbours.

        A thorough search goes on, with further samples, for as long as it finds new peaks.
        """
        design = request.design
        if not self._samples:
            yield from self._sample(request)
        credit = _THOROUGH_ASCENTS if request.is_thorough else 1.0
        for _ in range(_MOST_ASCENTS):
            if credit <= 0 or request.exceeds_goal:
                return
            starts, credit = self._best_starts(design), credit - 1
            if not starts and credit >= _THOROUGH_ASCENTS:
                yield from self._sample(request)
            for u, radius in starts[:1]:
                others = self._peaks[:]
                top = yield from self._explore(request, u, radius)
                if request.is_thorough and self._is_new_peak(request, top, others):
                    credit += _NEW_CORNER if self._pool.domain.is_corner(top) else _NEW_PEAK

    def _is_new_peak(self, request: SearchRequest, u: Array, others: list[Array]) -> bool:
        design, value = request.design, request.design.value(u)
        return design.worst - value < _HIGH * design.spread and not any(
            self._pool.domain.distances(other, u) <= 2 * _SAME_PEAK
            or abs(design.value(other) - value) <= _FLAT * request.accuracy
            for other in others
        )

    def _best_starts(self, design: Design) -> list[tuple[Array, float]]:
        """The untried starts, the highest first, each with the distance of its neighbours."""
        domain, working = self._pool.domain, self._working
        everything = [*self._peaks, *(s.u for s in working.live + working.stale), *self._samples]
        us = np.array(design.highest(unique(everything)))
        if not us.size:
            return []
        distances = cdist(us / domain.unit, us / domain.unit)
        nearest = np.argsort(distances, axis=1)[:, : 1 + min(domain.dimension + 1, _NEIGHBOURS)]
        return [
            (us[i], min(max(distances[i, nearest[i]].max(), _SAME_PEAK), 2.0))
            for i in np.flatnonzero(nearest.min(axis=1) == np.arange(len(us)))
            if us[i].tobytes() not in self._tried
        ]
