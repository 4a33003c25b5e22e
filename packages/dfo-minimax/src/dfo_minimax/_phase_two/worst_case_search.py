"""The default Phase 2: ascent from the known worst cases, and from the best of a global sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Steps
from dfo_minimax._phase_two.local_ascent import Effort, Peak, ascend
from dfo_minimax._phase_two.published import Query, sample_count
from dfo_minimax._values.design import Site
from dfo_minimax._values.value_table import Table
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
class Record:
    """How often one kind of start has lately found a worse case, and so how often it is tried."""

    rate: float
    credit: float = 0.0

    def is_due(self) -> bool:
        self.credit = min(self.credit + max(2 * self.rate, _LEAST_RATE), 2.0)
        return self.credit >= 1

    def note(self, paid: bool) -> None:
        self.rate = (self.rate + 1) / 2 if paid else _FADING * self.rate
        self.credit -= 1


class Hunt:
    """Active scenarios are followed in every search, and fresh starts as often as they pay."""

    def __init__(
        self, table: Table, working: WorkingSet, sample_size: Callable[[int], Any] | None
    ) -> None:
        self._table, self._working, self._sample_size = table, working, sample_size
        self._records = {
            self._from_middle: Record(0.5),
            self._from_corner: Record(0.25),
            self._from_sample: Record(0.2),
        }
        self._peaks: list[Array] = []
        self._samples: list[Array] = []
        self._tried: set[bytes] = set()

    def __call__(self, query: Query) -> Steps[None]:
        table, working, site = self._table, self._working, query.site
        self._peaks, self._samples, self._tried = [], [], set()
        stale = working.stale[: None if query.is_thorough else table.domain.size + 2]
        yield from table.judge(site, [scenario.u for scenario in stale])
        yield from table.recall(site, site.worst + query.accuracy)
        if query.is_answered:
            return
        if not query.number:
            yield from self._first(query)
            return
        for scenario in sorted(working.active, key=lambda s: -site.value(s.u)):
            if not self._is_corner(site, scenario):
                yield from self._follow(query, scenario)
        if not self._is_corner(site, top := working.add(site.worst_case)):
            yield from self._follow(query, top)
        for kind, record in sorted(self._records.items(), key=lambda item: -item[1].rate):
            if not query.is_answered and (record.is_due() or query.is_thorough):
                before = site.worst
                yield from kind(query)
                record.note(site.worst > before + query.accuracy)
        if not query.is_answered and not self._samples:
            before = site.worst
            yield from self._sample(query)
            if site.worst > before:
                yield from self._from_sample(query)

    def _first(self, query: Query) -> Steps[None]:
        """The start is soon left, so it gets only one ascent, from the best of a few samples."""
        yield from self._sample(query)
        site, domain = query.site, self._table.domain
        yield from self._explore(query, site.worst_case, 2.0 if domain.is_box else 1.0)

    def _is_corner(self, site: Site, at: Scenario | Peak) -> bool:
        """Whether a worst case stays put as `x` moves: its few free entries hardly matter."""
        inside = self._table.domain.is_inside(at.u)
        if inside.sum() > _FEW * self._table.domain.dimension:
            return False
        return at.bend is None or not (at.bend.diagonal()[inside] < -_BENT * site.spread).any()

    def _ascend(self, query: Query, start: Peak, radius: float) -> Steps[Peak]:
        bend = 0.0 if start.bend is None else float(np.abs(start.bend).max())
        spread = max(query.site.spread, bend)
        accuracy = query.accuracy if query.number else _FIRST_ACCURACY * spread
        effort = Effort(accuracy, spread, not query.is_thorough)
        peak = yield from ascend(self._table, query.site, start, radius, effort)
        self._peaks.append(peak.u)
        self._tried |= {start.u.tobytes(), peak.u.tobytes()}
        return peak

    def _follow(self, query: Query, scenario: Scenario) -> Steps[None]:
        """Ascend from a scenario, and hand what is known of it to its successor."""
        site, domain = query.site, self._table.domain
        if site.value(scenario.u) == math.inf or scenario.u.tobytes() in self._tried:
            return
        is_corner = self._is_corner(site, scenario)
        rivals = [u for u in self._peaks if site.value(u) >= site.value(scenario.u)]
        if (
            kin := (yield from self._same_hill(query, scenario.u, rivals * (not is_corner)))
        ) is not None:
            query.moves.append((scenario, self._working.add(kin)))
            self._tried.add(scenario.u.tobytes())
            return
        radius = 2.0 if is_corner else 0.5
        peak = yield from self._ascend(query, Peak(scenario.u, scenario.bend), radius)
        heir = self._working.add(peak.u)
        heir.bend, heir.is_generator = peak.bend, True
        if heir is not scenario:
            heir.hessian = scenario.hessian if heir.hessian is None else heir.hessian
            if not self._is_corner(site, peak) and domain.distances(peak.u, scenario.u) < _JUMP:
                query.moves.append((scenario, heir))

    def _same_hill(self, query: Query, u: Array, peaks: list[Array]) -> Steps[Array | None]:
        """The nearest of the `peaks`, if no valley lies halfway to it."""
        domain, site = self._table.domain, query.site
        if not peaks:
            return None
        distances = domain.distances(np.array(peaks), u)
        peak = peaks[int(distances.argmin())]
        if distances.min() > _JUMP:
            return None
        middle = domain.project((u + peak) / 2)
        (value,) = yield from self._table.judge(site, [middle])
        mean = (site.value(u) + site.value(peak)) / 2
        return peak if mean <= value <= site.value(peak) + query.accuracy else None

    def _explore(self, query: Query, u: Array, radius: float) -> Steps[Peak]:
        """Ascend from a fresh start, and keep the peak if it is the worst case or rivals it."""
        site = query.site
        known = [scenario.u for scenario in self._working.live]
        peak = yield from self._ascend(query, Peak(u), radius)
        is_new = self._table.domain.distances(np.array(known), peak.u).min() > _SAME_PEAK
        value = site.value(peak.u)
        if value == site.worst or (is_new and site.worst - value < _RIVAL * site.spread):
            scenario = self._working.add(peak.u)
            scenario.bend = peak.bend if scenario.bend is None else scenario.bend
        return peak

    def _from_middle(self, query: Query) -> Steps[None]:
        """The slope at the nominal point leads to the worst case if the set is small."""
        nominal = self._table.domain.nominal
        (value,) = yield from self._table.judge(query.site, [nominal])
        if value < math.inf:
            yield from self._explore(query, nominal, 1.0)

    def _from_corner(self, query: Query) -> Steps[None]:
        """Corners seldom move, so only the worst is followed unless the search is thorough."""
        site, working = query.site, self._working
        for scenario in [working.add(site.worst_case), *working.active * query.is_thorough]:
            if not query.is_answered:
                yield from self._follow(query, scenario)

    def _sample(self, query: Query) -> Steps[None]:
        table = self._table
        size = table.domain.dimension
        count = sample_count(self._sample_size, query, 2 + int(math.sqrt(2 * size + query.number)))
        if query.is_thorough:
            count += _THOROUGH_BASE + _THOROUGH_SAMPLES * size
        samples = table.domain.explore(table.problem.rng, count)
        yield from table.judge(query.site, samples)
        self._samples += samples

    def _from_sample(self, query: Query) -> Steps[None]:
        """Ascend from the highest points that have no higher one among their neighbours.

        A thorough search goes on, with further samples, for as long as it finds new hills.
        """
        site = query.site
        if not self._samples:
            yield from self._sample(query)
        if not query.is_thorough:
            for u, radius in self._summits(site)[:1]:
                yield from self._explore(query, u, radius)
            return
        credit = _THOROUGH_ASCENTS
        for _ in range(_MOST_ASCENTS):
            if credit <= 0 or query.is_answered:
                return
            summits, credit = self._summits(site), credit - 1
            if not summits and credit >= _THOROUGH_ASCENTS:
                yield from self._sample(query)
            for u, radius in summits[:1]:
                others = self._peaks[:]
                peak = yield from self._explore(query, u, radius)
                if self._is_new_hill(query, peak.u, others):
                    credit += _NEW_CORNER if self._is_corner(site, peak) else _NEW_HILL

    def _is_new_hill(self, query: Query, u: Array, others: list[Array]) -> bool:
        site, value = query.site, query.site.value(u)
        return site.worst - value < _HILL * site.spread and not any(
            self._table.domain.distances(other, u) <= 2 * _SAME_PEAK
            or abs(site.value(other) - value) <= _FLAT * query.accuracy
            for other in others
        )

    def _summits(self, site: Site) -> list[tuple[Array, float]]:
        """The untried starts, the highest first, each with the distance of its neighbours."""
        domain, working = self._table.domain, self._working
        everything = [*self._peaks, *(s.u for s in working.live + working.stale), *self._samples]
        us = np.array(site.highest([*{u.tobytes(): u for u in everything}.values()]))
        if not us.size:
            return []
        distances = cdist(us / domain.unit, us / domain.unit)
        nearest = np.argsort(distances, axis=1)[:, : 1 + min(domain.dimension + 1, _NEIGHBOURS)]
        return [
            (us[i], min(max(distances[i, nearest[i]].max(), _SAME_PEAK), 2.0))
            for i in np.flatnonzero(nearest.min(axis=1) == np.arange(len(us)))
            if us[i].tobytes() not in self._tried
        ]
