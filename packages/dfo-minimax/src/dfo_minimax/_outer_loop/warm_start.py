"""Chooses the first design and scenarios from the evaluations of earlier runs.

Those only say where to look. Every value that the run goes by is one of today's function.
"""

import math
from functools import cache
from itertools import islice

import numpy as np

from dfo_core.engine import Array, Mask, Steps
from dfo_minimax._models.nearby_points import Indices
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool

# A design that was tried in few scenarios looks better than it is. So it competes only if it has
# more than this share of the rows of the most tried one; with a finite set, as many.
_WELL_TRIED = 0.5
# The constraints on `x` are read at no more than so many designs, the lowest.
_MOST_RIVALS = 500
# A violation weighs this much against the objective, each over its range among the designs.
_PRICE = 3.0
# A scenario was active if it is within this share of the range of values from the worst, and this
# far, in units of the set, from all higher ones.
_ACTIVE, _APART = 0.02, 0.1
# So many pairs are enough to show a contradiction.
_MOST_COMPARED = 50


class WarmStart:
    """The earlier pairs `(x, u)` whose `u` is in or near today's set, in parallel arrays.

    `active` has, for each output, the members of the set that were worst at the chosen design. It
    is empty if the run starts at `x0`.
    """

    def __init__(self, pool: DesignPool) -> None:
        self._pool, domain, parts = pool, pool.domain, pool.archive.earlier_pairs()
        self.active: list[list[Array]] = []
        self._watched: list[int] = []
        for _, _, us, _ in parts:
            if us.shape[1] != domain.size:
                raise ValueError(
                    f"the earlier evaluations of reuse or journal have a u of {us.shape[1]} "
                    f"entries, but uncertainty has {domain.size}"
                )
        sources = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        columns = [*map(np.concatenate, zip(*parts, strict=True)), sources]
        is_near = domain.are_near(columns[2])
        self._rows, self._xs, self._us, self._is_inside, self._sources = (
            column[is_near] for column in columns
        )
        self._holds = cache(lambda key: domain.holds(np.frombuffer(key)))

    def load_journal(self) -> Steps[None]:
        """Enter the pairs of the run's own journal that today's problem allows. They are free."""
        pool, pairs = self._pool, []
        for i, (x, u) in enumerate(zip(self._xs, self._us, strict=True)):
            if pool.archive.pair(x, u) == self._rows[i] and self._is_allowed(i):
                pairs.append((pool.design(x), u))
        yield from pool.evaluate(pairs)

    def choose(self) -> Steps[None]:
        """Make the best earlier design `pool.best`, unless `x0` beats it in its worst scenarios."""
        pool, project = self._pool, self._pool.domain.project
        rows, archive = self._rows.tolist(), pool.archive
        values = np.column_stack([archive.outputs(rows, k) for k in range(pool.varies.size)])
        if (here := (yield from self._best_rows(values))) is None:
            return
        design = pool.design(self._xs[here[0]])
        active = [[*map(project, self._peaks(here, column))] for column in values.T]
        us = [u for each in active for u in each]
        with pool.reserving(0):
            yield from pool.evaluate([(design, u) for u in us])
            largest_first = here[np.argsort(-np.abs(values[here, 0]), kind="stable")]
            yield from self._repeat_each_source(largest_first, values[:, 0] < math.inf)
        self._watched += [*np.flatnonzero((self._xs == pool.start.x).all(axis=1)), *here]
        self.compare()
        if design.worst == -math.inf:
            return
        pool.best, self.active = design, active
        yield pool.report()
        failed = here[values[here, 0] == math.inf][:1]
        yield from pool.values_at(design, [*us, *map(project, self._us[failed])])
        for u in us:
            yield from pool.values_at(pool.start, [u])
            if pool.start.unsafe or not (design.unsafe or self._prefers(pool.start, design)):
                return
        pool.best, self.active = pool.start, []
        yield pool.report()

    def compare(self) -> None:
        """Hold the pairs that the run has evaluated again against their earlier values."""
        archive = self._pool.archive
        found = ((i, archive.pair(self._xs[i], self._us[i])) for i in self._watched)
        repeated = ((i, row) for i, row in found if row is not None and self._is_inside[i])
        for i, row in islice(repeated, _MOST_COMPARED):
            archive.compare(int(self._rows[i]), row)

    def _is_allowed(self, i: int) -> bool:
        return bool(self._is_inside[i] and self._holds(self._us[i].tobytes()))

    def _best_rows(self, values: Array) -> Steps[Indices | None]:
        """The places of the rows of the best design, by the worst of their `values`."""
        pool, works = self._pool, (values < math.inf).all(axis=1)
        if not works.any():
            return None
        xs, owners = np.unique(self._xs, axis=0, return_inverse=True)
        owners, worst = owners.ravel(), np.full((len(xs), values.shape[1]), -np.inf)
        np.maximum.at(worst, owners[works], values[works])
        pairs = np.unique(np.column_stack([owners, self._us])[works], axis=0)
        counts = np.bincount(pairs[:, 0].astype(int))
        least = _WELL_TRIED * counts.max() if pool.domain.rows is None else counts.max() - 1
        rivals = np.flatnonzero(counts > least)
        rivals = rivals[np.argsort(worst[rivals, 0], kind="stable")][:_MOST_RIVALS]
        designs = [pool.design(x) for x in xs[rivals]]
        yield from pool.read_constraints(designs)
        allowed = [i for i, design in enumerate(designs) if not design.is_barred]
        if not allowed:
            return None
        levels = np.hstack([worst[rivals[allowed]], [designs[i].c for i in allowed]])
        return np.flatnonzero(owners == rivals[allowed][self._scores(levels).argmin()])

    def _scores(self, levels: Array) -> Array:
        """A first merit, from a row for each design: its worst objective, then its constraints."""
        objective, c, merit = levels[:, 0], levels[:, 1:], self._pool.merit
        excess = np.maximum(np.where(merit.is_equality, np.abs(c), c) - merit.tolerances, 0.0)
        sizes = np.maximum(np.ptp(c, axis=0), np.abs(c).max(axis=0))
        penalties = np.nansum(excess / sizes, axis=1)
        return np.asarray(objective / (np.ptp(objective) or 1.0) + _PRICE * penalties)

    def _prefers(self, one: Design, other: Design) -> bool:
        levels = [np.append(each.worst, self._pool.merit.values(each)) for each in (one, other)]
        ours, theirs = self._scores(np.array(levels))
        return bool(ours < theirs)

    def _peaks(self, here: Indices, values: Array) -> list[Array]:
        """The peaks of an output in a design's rows `here`: at most one per variable, plus one."""
        domain, here = self._pool.domain, here[values[here] < math.inf]
        here = here[np.argsort(-values[here], kind="stable")]
        if not (spread := np.ptp(values[here])):
            return [self._us[here[0]]]
        us = self._us[here[values[here] >= values[here[0]] - _ACTIVE * spread]][:_MOST_RIVALS]
        apart = _APART if domain.rows is None else 0.0
        peaks = [u for i, u in enumerate(us) if (domain.distances(us[:i], u) > apart).all()]
        return peaks[: self._pool.unit.size + 1]

    def _repeat_each_source(self, preferred: Indices, works: Mask) -> Steps[None]:
        """Evaluate one pair of each source that has worked, if possible a `preferred` one."""
        order = np.append(preferred, np.arange(self._rows.size)[::-1])
        for source in np.unique(self._sources):
            own = order[works[order] & (self._sources[order] == source)]
            for i in islice(filter(self._is_allowed, own), 1):
                self._watched.insert(0, i)
                yield from self._pool.evaluate([(self._pool.design(self._xs[i]), self._us[i])])
