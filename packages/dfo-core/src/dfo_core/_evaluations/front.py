"""The front of several objectives, as a query on the table."""

from collections.abc import Sequence

import numpy as np

from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.table import State, Table, column
from dfo_core._numerics.dominance import undominated


class FrontRows:
    """Follows the front of a growing list of rows. While the goals stand, each is judged once."""

    def __init__(self, table: Table) -> None:
        self._table, self._judged = table, 0
        self._goals: Goals | None = None
        self._rows, self._values = np.empty(0, int), np.empty((0, 0))

    def find(self, goals: Goals, rows: Sequence[int]) -> list[int]:
        """The feasible rows that no other dominates, by their first objective. No `x` is twice."""
        table = self._table
        is_spoilt = (column(table.states, np.uint8, self._rows.tolist()) != State.WORKED).any()
        if goals is not self._goals or is_spoilt:
            self._goals, self._rows, self._judged = goals, np.empty(0, int), 0
        if not self._rows.size:  # The number of objectives may have been unknown.
            self._values = np.empty((0, table.objective_count))
        new, self._judged = np.array(rows[self._judged :], int), len(rows)
        new = new[goals.excesses(table, new.tolist()) == 0]
        values = np.vstack([self._values, table.objectives_of(new.tolist())])
        kept = undominated(values, self._rows.size)
        kept = kept[np.lexsort(values[kept].T[::-1])]
        self._rows, self._values = np.append(self._rows, new)[kept], values[kept]
        found: list[int] = self._rows.tolist()
        for k in np.flatnonzero(~np.diff(self._values, axis=0).any(axis=1))[::-1].tolist():
            if not np.ptp(table.points.take(found[k : k + 2]), axis=0).any():
                del found[k + 1]
        return found
