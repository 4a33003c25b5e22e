"""The default Phase 2: ascent from the known worst cases, and from the best of a global sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps
from dfo_minimax._phase_two.local_ascent import Effort, Peak, ascend
from dfo_minimax._phase_two.published import SearchRequest, sample_count
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import Scenario, WorkingSet

# Samples in a thorough search, for each entry of u and besides; and its ascents from them.
_THOROUGH_SAMPLES, _THOROUGH_BASE, _THOROUGH_ASCENTS = 8, 16, 5.0
# Each new hill within this share of the range of values earns so many more ascents, up to a limit.
# A convex function has a peak in many corners, and they earn less.
_HILL, _NEW_HILL, _NEW_CORNER, _MOST_ASCENTS = 0.6, 4.0, 0.5, 40
# Hills differ in height by this many times the accuracy. Equal peaks lie on a plateau.
_FLAT = 1e3
# A start must be higher than its nearest neighbours: one more than the dimension, up to this.
_NEIGHBOURS = 3
# A peak this close to another, in units of the set, is the same; one this far from its start has
# not moved smoothly.
_SAME_PEAK, _JUMP = 0.1, 1.0
# The share of the range of values that the search at the start resolves.
_FIRST_ACCURACY = 0.01
# In a corner of a box, at most this share of the entries is free, and none bends the function by
# the second share of its range.
_FEW, _BENT = 0.4, 5e-3
# A lower peak joins the working set if it is within this share of the range of values.
_RIVAL = 0.2
# A kind of start that does not pay loses rate by the first factor, but is always tried in the
# second share of the searches.
_FADING, _LEAST_RATE = 0.6, 0.2


@dataclass(eq=False)
class StartRecord:
    """How often one kind of start has lately found a worse case, and so how often it is tried."""

    rate: float
    credit: float = 0.0

    def is_due(self) -> bool:
        self.credit = min(self.credit + max(2 * self.rate, _LEAST_RATE), 2.0)
        return self.credit >= 1

    def note(self, paid: bool) -> None:
        self.rate = (self.rate + 1) / 2 if paid else _FADING * self.rate
        self.credit -= 1


class WorstCaseSearch:
    """Active scenarios are followed in every search, and fresh starts as often as they pay."""

    def __init__(
        self, table: ValueTable, working: WorkingSet, sample_size: Callable[[int], Any] | None
    ) -> None:
        self._table, self._working, self._sample_size = table, working, sample_size
        self._records = {
            self._from_middle: StartRecord(0.5),
            self._from_corner: StartRecord(0.25),
            self._from_sample: StartRecord(0.2),
        }
        self._peaks: list[Array] = []
        self._samples: list[Array] = []
        self._tried: set[bytes] = set()

    def __call__(self, request: SearchRequest) -> Steps[None]:
        table, working, design = self._table, self._working, request.design
        self._peaks, self._samples, self._tried = [], [], set()
        stale = working.stale[: None if request.is_thorough else table.domain.size + 2]
        yield from table.values_at(design, [scenario.u for scenario in stale])
        yield from table.recall(design, design.worst + request.accuracy)
        if request.is_answered:
            return
        if not request.number:
            yield from self._first(request)
            return
        for scenario in sorted(working.active, key=lambda s: -design.value(s.u)):
            if not self._is_corner(design, scenario):
                yield from self._follow(request, scenario)
        if not self._is_corner(design, top := working.add(design.worst_case)):
            yield from self._follow(request, top)
        for kind, record in sorted(self._records.items(), key=lambda item: -item[1].rate):
            if not request.is_answered and (record.is_due() or request.is_thorough):
                before = design.worst
                yield from kind(request)
                record.note(design.worst > before + request.accuracy)
        if not request.is_answered and not self._samples:
            before = design.worst
            yield from self._sample(request)
            if design.worst > before:
                yield from self._from_sample(request)

    def _first(self, request: SearchRequest) -> Steps[None]:
        """The start is soon left, so it gets only one ascent, from the best of a few samples."""
        yield from self._sample(request)
        design, domain = request.design, self._table.domain
        yield from self._explore(request, design.worst_case, 2.0 if domain.is_box else 1.0)

    def _is_corner(self, design: Design, at: Scenario | Peak) -> bool:
        """Whether a worst case stays put as `x` moves: its few free entries hardly matter."""
        inside = self._table.domain.is_inside(at.u)
        if inside.sum() > _FEW * self._table.domain.dimension:
            return False
        return (
            at.u_hessian is None
            or not (at.u_hessian.diagonal()[inside] < -_BENT * design.spread).any()
        )

    def _ascend(self, request: SearchRequest, start: Peak, radius: float) -> Steps[Peak]:
        u_hessian = 0.0 if start.u_hessian is None else float(np.abs(start.u_hessian).max())
        spread = max(request.design.spread, u_hessian)
        accuracy = request.accuracy if request.number else _FIRST_ACCURACY * spread
        effort = Effort(accuracy, spread, not request.is_thorough)
        peak = yield from ascend(self._table, request.design, start, radius, effort)
        self._peaks.append(peak.u)
        self._tried |= {start.u.tobytes(), peak.u.tobytes()}
        return peak

    def _follow(self, request: SearchRequest, scenario: Scenario) -> Steps[None]:
        """Ascend from a scenario, and hand what is known of it to its successor."""
        design, domain = request.design, self._table.domain
        if design.value(scenario.u) == math.inf or scenario.u.tobytes() in self._tried:
            return
        is_corner = self._is_corner(design, scenario)
        rivals = [u for u in self._peaks if design.value(u) >= design.value(scenario.u)]
        if (
            kin := (yield from self._same_hill(request, scenario.u, rivals * (not is_corner)))
        ) is not None:
            request.moves.append((scenario, self._working.add(kin)))
            self._tried.add(scenario.u.tobytes())
            return
        radius = 2.0 if is_corner else 0.5
        peak = yield from self._ascend(request, Peak(scenario.u, scenario.u_hessian), radius)
        heir = self._working.add(peak.u)
        heir.u_hessian, heir.is_generator = peak.u_hessian, True
        if heir is not scenario:
            heir.hessian = scenario.hessian if heir.hessian is None else heir.hessian
            if not self._is_corner(design, peak) and domain.distances(peak.u, scenario.u) < _JUMP:
                request.moves.append((scenario, heir))

    def _same_hill(
        self, request: SearchRequest, u: Array, peaks: list[Array]
    ) -> Steps[Array | None]:
        """The nearest of the `peaks`, if no valley lies halfway to it."""
        domain, design = self._table.domain, request.design
        if not peaks:
            return None
        distances = domain.distances(np.array(peaks), u)
        peak = peaks[int(distances.argmin())]
        if distances.min() > _JUMP:
            return None
        middle = domain.project((u + peak) / 2)
        (value,) = yield from self._table.values_at(design, [middle])
        mean = (design.value(u) + design.value(peak)) / 2
        return peak if mean <= value <= design.value(peak) + request.accuracy else None

    def _explore(self, request: SearchRequest, u: Array, radius: float) -> Steps[Peak]:
        """Ascend from a fresh start, and keep the peak if it is the worst case or rivals it."""
        design = request.design
        known = [scenario.u for scenario in self._working.live]
        peak = yield from self._ascend(request, Peak(u), radius)
        is_new = self._table.domain.distances(np.array(known), peak.u).min() > _SAME_PEAK
        value = design.value(peak.u)
        if value == design.worst or (is_new and design.worst - value < _RIVAL * design.spread):
            scenario = self._working.add(peak.u)
            scenario.u_hessian = (
                peak.u_hessian if scenario.u_hessian is None else scenario.u_hessian
            )
        return peak

    def _from_middle(self, request: SearchRequest) -> Steps[None]:
        """The slope at the nominal point leads to the worst case if the set is small."""
        nominal = self._table.domain.nominal
        (value,) = yield from self._table.values_at(request.design, [nominal])
        if value < math.inf:
            yield from self._explore(request, nominal, 1.0)

    def _from_corner(self, request: SearchRequest) -> Steps[None]:
        """Corners seldom move, so only the worst is followed unless the search is thorough."""
        design, working = request.design, self._working
        for scenario in [working.add(design.worst_case), *working.active * request.is_thorough]:
            if not request.is_answered:
                yield from self._follow(request, scenario)

    def _sample(self, request: SearchRequest) -> Steps[None]:
        table = self._table
        size = table.domain.dimension
        count = sample_count(
            self._sample_size, request, 2 + int(math.sqrt(2 * size + request.number))
        )
        if request.is_thorough:
            count += _THOROUGH_BASE + _THOROUGH_SAMPLES * size
        samples = table.domain.explore(table.problem.rng, count)
        yield from table.values_at(request.design, samples)
        self._samples += samples

    def _from_sample(self, request: SearchRequest) -> Steps[None]:
        """Ascend from the highest points that have no higher one among their neighbours.

        A thorough search goes on, with further samples, for as long as it finds new hills.
        """
        design = request.design
        if not self._samples:
            yield from self._sample(request)
        if not request.is_thorough:
            for u, radius in self._summits(design)[:1]:
                yield from self._explore(request, u, radius)
            return
        credit = _THOROUGH_ASCENTS
        for _ in range(_MOST_ASCENTS):
            if credit <= 0 or request.is_answered:
                return
            summits, credit = self._summits(design), credit - 1
            if not summits and credit >= _THOROUGH_ASCENTS:
                yield from self._sample(request)
            for u, radius in summits[:1]:
                others = self._peaks[:]
                peak = yield from self._explore(request, u, radius)
                if self._is_new_hill(request, peak.u, others):
                    credit += _NEW_CORNER if self._is_corner(design, peak) else _NEW_HILL

    def _is_new_hill(self, request: SearchRequest, u: Array, others: list[Array]) -> bool:
        design, value = request.design, request.design.value(u)
        return design.worst - value < _HILL * design.spread and not any(
            self._table.domain.distances(other, u) <= 2 * _SAME_PEAK
            or abs(design.value(other) - value) <= _FLAT * request.accuracy
            for other in others
        )

    def _summits(self, design: Design) -> list[tuple[Array, float]]:
        """The untried starts, the highest first, each with the distance of its neighbours."""
        domain, working = self._table.domain, self._working
        everything = [*self._peaks, *(s.u for s in working.live + working.stale), *self._samples]
        us = np.array(design.highest([*{u.tobytes(): u for u in everything}.values()]))
        if not us.size:
            return []
        distances = cdist(us / domain.unit, us / domain.unit)
        nearest = np.argsort(distances, axis=1)[:, : 1 + min(domain.dimension + 1, _NEIGHBOURS)]
        return [
            (us[i], min(max(distances[i, nearest[i]].max(), _SAME_PEAK), 2.0))
            for i in np.flatnonzero(nearest.min(axis=1) == np.arange(len(us)))
            if us[i].tobytes() not in self._tried
        ]
