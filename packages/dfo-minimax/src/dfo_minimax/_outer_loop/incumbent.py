"""Chooses the design that the run returns, by comparing designs on the same scenarios."""

import math
from collections import deque

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Steps, Stop
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import WorkingSet

# The former best points to which the run can go back if the best one fails.
_MOST_FORMER = 30
# Of a region of failures in a continuous set, this many members stand for the rest.
_TYPICAL_FAILURES = 2
# Neighbours that are tried in place of a point at which some of a finite set failed by chance.
_REPAIRS = 10


class Incumbent:
    """Decides when a design replaces the best one so far, `table.best`."""

    def __init__(self, table: ValueTable, working: list[WorkingSet]) -> None:
        self._table, self._working = table, working
        self._first = table.best
        self._former: deque[Design] = deque(maxlen=_MOST_FORMER)

    def is_beaten_by(self, design: Design, *, or_tied: bool = False) -> Steps[bool]:
        """Each is tried against the other's worst case and failures, where that could matter.

        With `or_tied`, `design` has had a thorough search, and wins against any mere estimate.
        """
        table, best, merit = self._table, self._table.best, self._table.merit
        if design is best:
            return False
        yield from table.values_at(
            design, [*self._worst_cases(best), *self._typical_failures(best)]
        )
        if design.unsafe or merit(design) >= merit(best):
            live = [s.u for each in self._working if table.varies[each.output] for s in each.live]
            rivals = [*self._worst_cases(design), *self._typical_failures(design), *live]
            yield from table.values_at(best, rivals)
            for ours, theirs in zip(best.outputs, design.outputs, strict=True):
                yield from table.check_shared(ours, max(ours.worst, theirs.worst))
        lost = [u for u in self._typical_failures(design) if best.value(u) < math.inf]
        if lost:
            self._watch(lost[0])
            # The edge of a region of failures moves with x. If both have one, values decide.
            if table.domain.rows is not None or not best.unsafe:
                return False
        is_safer = bool(best.unsafe) and not design.unsafe
        is_surer = or_tied and not table.is_exact(best)
        is_lower = merit(design) < merit(table.best)
        return design is not table.best and (is_lower or is_safer or is_surer)

    def adopt(self, design: Design) -> Steps[None]:
        self._former.append(self._table.best)
        self._table.best = design
        self._table.note_searched(design)
        yield self._table.report()

    def fall_back_if_unsafe(self) -> Steps[None]:
        """If the best point has turned out to fail, go back to the last one that does not."""
        table, stride = self._table, 1
        yield from table.check_shared(table.best, math.inf)
        while table.best.unsafe and (self._former or not self._first.unsafe):
            for _ in range(stride):
                earlier = self._former.pop() if self._former else self._first
            typical_failures, stride = self._typical_failures(table.best), 2 * stride
            if not earlier.unsafe:
                yield from table.values_at(
                    earlier, [*typical_failures, *self._worst_cases(table.best)]
                )
                yield from table.check_shared(earlier, math.inf)
            if not earlier.unsafe:
                for u in typical_failures:
                    self._watch(u)
                table.best = earlier
                yield table.report()

    def conclude(self, stop: Stop) -> Steps[Stop]:
        """Say what is not known of the returned point. With failures it is no success."""
        table, rows = self._table, self._table.domain.rows
        with table.reserving(0):
            yield from self._repair()
        design, note = table.returned, ""
        if design.unsafe:
            status = Status.STALLED if stop.status == Status.CONVERGED else stop.status
            return Stop(
                status,
                "At x, fun fails for u = worst_case, so no worst value is known. Where it works, "
                f"the worst found is {design.worst:.6g}. Shrink the set, or return a penalty "
                "there.",
            )
        if stop.status != Status.MAXFEV and not table.merit.is_feasible(design):
            return Stop(Status.INFEASIBLE)
        if stop.status != Status.MAXFEV and design is not table.best:
            return Stop(
                Status.STALLED, "It came to rest at an infeasible point; x is an earlier one."
            )
        if table.unresolved_failures(design):
            note = "Some evaluations at x failed, and no budget was left to look into them."
        elif rows is not None and stop.status == Status.MAXFEV and len(design.values) < len(rows):
            note = f"Only {len(design.values)} of the {len(rows)} scenarios were tried at x."
        elif any(np.array_equal(design.substitute(u), u) for u in design.failed):
            note = "Scenarios that failed at x have the values that they gave right next to it."
        elif rows is not None and stop.status == Status.MAXFEV and table.problem.remaining():
            note = f"What is left cannot try a new point against all {len(rows)} scenarios."
        return Stop(stop.status, f"{stop.detail} {note}".strip())

    def _repair(self) -> Steps[None]:
        """Move the best design to a neighbour at which no member of a finite set fails."""
        table, design, rows = self._table, self._table.best, self._table.domain.rows
        for _ in range(_REPAIRS if design.x.size and not design.unsafe else 0):
            if rows is None or not table.best.failed or table.problem.remaining() < len(rows):
                return
            near = table.neighbour(design)
            yield from table.evaluate([(near, u) for u in rows])
            if table.is_exact(near):
                yield from self.adopt(near)

    def _watch(self, u: Array) -> None:
        """Have Phase 1 try a scenario that has failed. Any output that depends on `u` will do."""
        self._working[int(self._table.varies.argmax())].add(u)

    def _worst_cases(self, design: Design) -> list[Array]:
        """Of the objective, and of the active or violated constraints, if they depend on `u`."""
        table = self._table
        matters = (table.merit.multipliers > 0) | (table.merit.violations(design) > 0)
        counts = table.varies & np.append(True, matters[: table.merit.robust_count])
        return [design.outputs[k].worst_case for k in np.flatnonzero(counts)]

    def _typical_failures(self, design: Design) -> list[Array]:
        count = _TYPICAL_FAILURES if self._table.domain.rows is None else None
        return [*design.unsafe.values()][:count]
