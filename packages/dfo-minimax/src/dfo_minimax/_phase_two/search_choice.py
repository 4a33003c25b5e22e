"""Phase 2: the choice among the searches for a worst case, and what they need of the budget."""

import math

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_two.rbf_search import maximise_rbf
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._phase_two.worst_case_search import WorstCaseSearch
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import WorkingSet

# The default reserve is this share of the budget, but between these multiples of one ascent, and
# never more than the last share.
_RESERVED, _FEWEST_ASCENTS, _MOST_ASCENTS, _MOST_RESERVED = 1 / 8, 2, 20, 1 / 3
# A finite set is tried in batches that start with this many rows and double.
_FIRST_BATCH = 8


class PhaseTwo:
    """Searches for the worst case of a design, by the method that `search=` names."""

    def __init__(self, preset: Parameters, table: ValueTable, working: WorkingSet) -> None:
        self._preset, self._table, self._working = preset, table, working
        self._default_search = WorstCaseSearch(preset, table, working)

    def __call__(self, request: SearchRequest) -> Steps[None]:
        preset, table, working = self._preset, self._table, self._working
        design, domain = request.design, table.domain
        yield from table.values_at(design, [scenario.u for scenario in working.live])
        if callable(preset.search):
            u = domain.member(preset.search(table.problem.to_user(design.x)), "the value of search")
            yield from table.values_at(design, [u])
            working.add(design.substitute(u)).is_generator = True
        elif domain.rows is not None:
            yield from self._enumerate(request, domain.rows)
        elif preset.search == "ascent" or request.is_thorough:
            yield from self._default_search(request)
        elif preset.search == "rbf":
            yield from maximise_rbf(table, working, design)
        else:
            count = preset.sample_count(request.number, 2 * domain.size)
            us = domain.sample(table.problem.rng, count)
            values = yield from table.values_at(design, list(us))
            worst = us[np.where(values < math.inf, values, -math.inf).argmax()]
            working.add(design.substitute(worst))
        # A model does without a point that failed, but the verdict on the design cannot.
        yield from table.values_at(design, design.failed[:])
        if not request.exceeds_goal:
            yield from table.check_shared(design, design.worst + request.accuracy)

    def _enumerate(self, request: SearchRequest, rows: Array) -> Steps[None]:
        """Try every member of a finite set, with the former worst cases first."""
        order = np.argsort([-self._table.best.value(u) for u in rows], kind="stable")
        done, size = 0, _FIRST_BATCH if request.goal < math.inf else len(rows)
        while done < len(rows) and not request.exceeds_goal:
            yield from self._table.values_at(request.design, list(rows[order[done : done + size]]))
            done, size = done + size, 2 * size

    def reserve(self, budget: int) -> int:
        """The evaluations to keep for the last search."""
        preset, rows = self._preset, self._table.domain.rows
        if preset.reserve is not None:
            return int(preset.reserve * budget)
        if rows is not None and not callable(preset.search):
            return min(len(rows) - len(self._working.live), budget // 2)
        least = self._least_cost()
        share = min(max(_RESERVED * budget, _FEWEST_ASCENTS * least), _MOST_ASCENTS * least)
        return int(min(least if callable(preset.search) else share, _MOST_RESERVED * budget))

    def is_affordable(self, design: Design) -> bool:
        """Whether what is left can pay for the cheapest complete search at `design`."""
        rows, left = self._table.domain.rows, self._table.problem.remaining()
        if rows is not None and not callable(self._preset.search):
            return left >= len(rows) - len(design.values)
        return left + len(design.values) - len(self._working.live) >= self._least_cost()

    def _least_cost(self) -> int:
        return 1 if callable(self._preset.search) else self._table.domain.dimension + 2
