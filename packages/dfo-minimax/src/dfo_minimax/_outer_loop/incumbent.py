"""Chooses the design that the run returns, by comparing designs on the same scenarios."""

import math
from collections import deque

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Steps, Stop
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import WorkingSet, live_scenarios

# The former best points to which the run can go back if the best one fails.
_MOST_FORMER = 30
# Of a region of failures in a continuous set, this many members stand for the rest.
_TYPICAL_FAILURES = 2
# Neighbours that are tried in place of a point at which some of a finite set failed by chance.
_REPAIRS = 10


class Incumbent:
    """Decides when a design replaces the best one so far, `pool.best`."""

    def __init__(self, pool: DesignPool, working: list[WorkingSet]) -> None:
        self._pool, self._working = pool, working
        self._former: deque[Design] = deque(maxlen=_MOST_FORMER)

    def is_beaten_by(self, design: Design, *, or_tied: bool = False) -> Steps[bool]:
        """Whether `design` beats the best, once each is tried where the other is worst or fails.

        With `or_tied`, `design` has had a thorough search, and wins against any mere estimate.
        """
        pool, best, merit = self._pool, self._pool.best, self._pool.merit
        if design is best:
            return False
        yield from pool.values_at(design, [*self._worst_cases(best), *self._typical_failures(best)])
        if design.unsafe or merit(design) >= merit(best):
            live = [s.u for s in live_scenarios(self._working, pool.varies)]
            rivals = [*self._worst_cases(design), *self._typical_failures(design), *live]
            yield from pool.values_at(best, rivals)
            for ours, theirs in zip(best.outputs, design.outputs, strict=True):
                yield from pool.check_shared(ours, max(ours.worst, theirs.worst))
        lost = [u for u in self._typical_failures(design) if best.value(u) < math.inf]
        if lost:
            self._watch(lost[0])
            # The edge of a region of failures moves with x. If both have one, values decide.
            if pool.domain.rows is not None or not best.unsafe:
                return False
        is_safer = bool(best.unsafe) and not design.unsafe
        is_surer = or_tied and not pool.is_exact(best)
        is_lower = merit(design) < merit(pool.best)
        return design is not pool.best and (is_lower or is_safer or is_surer)

    def adopt(self, design: Design) -> Steps[None]:
        self._former.append(self._pool.best)
        self._pool.best = design
        self._pool.note_searched(design)
        yield self._pool.report()

    def fall_back_if_unsafe(self) -> Steps[None]:
        """If the best point has turned out to fail, go back to the last one that does not."""
        pool, stride = self._pool, 1
        yield from pool.check_shared(pool.best, math.inf)
        while pool.best.unsafe and (self._former or not pool.start.unsafe):
            for _ in range(stride):
                earlier = self._former.pop() if self._former else pool.start
            typical_failures, stride = self._typical_failures(pool.best), 2 * stride
            if not earlier.unsafe:
                yield from pool.values_at(
                    earlier, [*typical_failures, *self._worst_cases(pool.best)]
                )
                yield from pool.check_shared(earlier, math.inf)
            if not earlier.unsafe:
                for u in typical_failures:
                    self._watch(u)
                pool.best = earlier
                yield pool.report()

    def conclude(self, stop: Stop) -> Steps[Stop]:
        """Say what is not known of the returned point. With failures it is no success."""
        pool, rows = self._pool, self._pool.domain.rows
        with pool.reserving(0):
            yield from self._repair()
        design, note = pool.returned, ""
        if design.unsafe:
            status = Status.STALLED if stop.status == Status.CONVERGED else stop.status
            return Stop(
                status,
                "At x, fun fails for u = worst_case, so no worst value is known. Where it works, "
                f"the worst found is {design.worst:.6g}. Shrink the set, or return a penalty "
                "there.",
            )
        if stop.status != Status.MAXFEV and not pool.merit.is_feasible(design):
            return Stop(Status.INFEASIBLE)
        if stop.status != Status.MAXFEV and design is not pool.best:
            return Stop(
                Status.STALLED, "It came to rest at an infeasible point; x is an earlier one."
            )
        if pool.unresolved_failures(design):
            note = "Some evaluations at x failed, and no budget was left to look into them."
        elif rows is not None and stop.status == Status.MAXFEV and len(design.rows) < len(rows):
            note = f"Only {len(design.rows)} of the {len(rows)} scenarios were tried at x."
        elif any(np.array_equal(design.substitute(u), u) for u in design.failed):
            note = "Scenarios that failed at x have the values that they gave right next to it."
        elif rows is not None and stop.status == Status.MAXFEV and pool.problem.remaining():
            note = f"What is left cannot try a new point against all {len(rows)} scenarios."
        if rows is None and stop.status == Status.CONVERGED:
            note += (
                f" The worst case of x is the highest of {len(design.rows)} members of the set "
                "that were tried there; a narrow peak between them would be missed."
            )
        return Stop(stop.status, f"{stop.detail} {note.strip()}".strip())

    def _repair(self) -> Steps[None]:
        """Move the best design to a neighbour at which no member of a finite set fails."""
        pool, design, rows = self._pool, self._pool.best, self._pool.domain.rows
        for _ in range(_REPAIRS if design.x.size and not design.unsafe else 0):
            if rows is None or not pool.best.failed or pool.problem.remaining() < len(rows):
                return
            near = pool.neighbour(design)
            yield from pool.evaluate([(near, u) for u in rows])
            if pool.is_exact(near):
                yield from self.adopt(near)

    def _watch(self, u: Array) -> None:
        """Have Phase 1 try a scenario that has failed. Any output that depends on `u` will do."""
        self._working[int(self._pool.varies.argmax())].add(u)

    def _worst_cases(self, design: Design) -> list[Array]:
        """The worst `u` of the objective and of each active or violated constraint that varies."""
        pool = self._pool
        matters = (pool.merit.multipliers > 0) | (pool.merit.violations(design) > 0)
        counts = pool.varies & np.append(True, matters[: pool.merit.robust_count])
        return [design.outputs[k].worst_case for k in np.flatnonzero(counts)]

    def _typical_failures(self, design: Design) -> list[Array]:
        count = _TYPICAL_FAILURES if self._pool.domain.rows is None else None
        return [*design.unsafe.values()][:count]
