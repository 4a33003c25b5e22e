"""Phase 2: the choice among the searches for a worst case, and what they need of the budget."""

from dfo_core.engine import Steps
from dfo_minimax._parameters import Rules
from dfo_minimax._phase_two.published import (
    Query,
    ask_user,
    enumerate_rows,
    maximise_rbf,
    sample_randomly,
)
from dfo_minimax._phase_two.worst_case_search import Hunt
from dfo_minimax._values.design import Site
from dfo_minimax._values.value_table import Table
from dfo_minimax._values.working_set import WorkingSet

# The default reserve is this share of the budget, but between these multiples of one ascent, and
# never more than the last share.
_RESERVED, _FEWEST_ASCENTS, _MOST_ASCENTS, _MOST_RESERVED = 1 / 8, 2, 20, 1 / 3


class PhaseTwo:
    def __init__(self, rules: Rules, table: Table, working: WorkingSet) -> None:
        self._rules, self._table, self._working = rules, table, working
        self._hunt = Hunt(table, working, rules.sample_size)

    def __call__(self, query: Query) -> Steps[None]:
        rules, table, working = self._rules, self._table, self._working
        yield from table.judge(query.site, [scenario.u for scenario in working.live])
        if callable(rules.search):
            yield from ask_user(rules.search, table, working, query)
        elif table.domain.rows is not None:
            yield from enumerate_rows(table, query)
        elif rules.search == "ascent" or query.is_thorough:
            yield from self._hunt(query)
        elif rules.search == "rbf":
            yield from maximise_rbf(table, working, query)
        else:
            yield from sample_randomly(rules.sample_size, table, working, query)
        # A model does without a point that failed, but the verdict on the design cannot.
        yield from table.judge(query.site, query.site.misses[:])
        if not query.is_answered:
            yield from table.recall(query.site, query.site.worst + query.accuracy)

    def reserve(self, budget: int) -> int:
        """The evaluations to keep for the last search."""
        rules, rows = self._rules, self._table.domain.rows
        if rules.reserve is not None:
            return int(rules.reserve * budget)
        if rows is not None and not callable(rules.search):
            return min(len(rows) - len(self._working.live), budget // 2)
        least = self._least_cost()
        share = min(max(_RESERVED * budget, _FEWEST_ASCENTS * least), _MOST_ASCENTS * least)
        return int(min(least if callable(rules.search) else share, _MOST_RESERVED * budget))

    def is_affordable(self, site: Site) -> bool:
        """Whether what is left can pay for a search at `site` that is worth the name."""
        rows, left = self._table.domain.rows, self._table.problem.remaining()
        if rows is not None and not callable(self._rules.search):
            return left >= len(rows) - len(site.values)
        return left + len(site.values) - len(self._working.live) >= self._least_cost()

    def _least_cost(self) -> int:
        return 1 if callable(self._rules.search) else self._table.domain.dimension + 2
