"""Phase 2: the choice among the searches for a worst case, and what they need of the budget."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_two.closing_search import search_whole_set
from dfo_minimax._phase_two.rbf_search import maximise_rbf
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._phase_two.worst_case_search import WorstCaseSearch
from dfo_minimax._uncertainty.sets import read_array
from dfo_minimax._values.design import Design, unique
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import WorkingSet, live_scenarios

# The default reserve is this share of the budget, but between these multiples of one ascent, and
# never more than the last share.
_RESERVED, _FEWEST_ASCENTS, _MOST_ASCENTS, _MOST_RESERVED = 1 / 8, 2, 20, 1 / 3
# A finite set is tried in batches that start with this many rows and double.
_FIRST_BATCH = 8
# Until the last search, the worst case of a constraint is resolved to this share of its slack.
_OF_SLACK = 0.1


class PhaseTwo:
    """Searches for the worst case of a design, by the method that `search=` names."""

    def __init__(self, preset: Parameters, pool: DesignPool, working: list[WorkingSet]) -> None:
        self._preset, self._pool, self._working = preset, pool, working

    def __call__(self, request: SearchRequest) -> Steps[None]:
        """Search each output, those with multipliers first. `request` is in terms of the merit."""
        pool, design, merit = self._pool, request.design, self._pool.merit
        yield from pool.values_at(design, self.live())
        if callable(self._preset.search):
            yield from self._ask_user(design, self._preset.search)
        elif pool.domain.rows is not None:
            yield from self._enumerate(request, pool.domain.rows)
        else:
            is_active = np.append(True, merit.multipliers[: merit.robust_count] > 0)
            for k in np.argsort(~(is_active & pool.varies), kind="stable").tolist():
                if not (merit.count and self.exceeds_goal(request)):
                    yield from self._search(self._for_output(request, design.outputs[k]))
        # A model does without a point that failed, but the verdict on the design cannot.
        yield from pool.values_at(design, design.failed[:])
        for output in design.outputs:
            if not self.exceeds_goal(request):
                accuracy = self._for_output(request, output).accuracy
                yield from pool.check_shared(output, output.worst + accuracy)
        if not self.exceeds_goal(request):
            pool.note_searched(design)

    def exceeds_goal(self, request: SearchRequest) -> bool:
        return self._pool.merit(request.design) > request.goal

    def _for_output(self, request: SearchRequest, output: Design) -> SearchRequest:
        """The goal and accuracy in the output's own terms, with the others as they are."""
        merit = self._pool.merit
        if not merit.count or not merit.prices.all():
            return replace(request, design=output)
        k, level = output.output, output.worst
        price, room = merit.price(k), request.goal - merit(request.design)
        accuracy = request.accuracy / price
        if k:
            level = max(level, -float(merit.margins[k - 1]))
            allowed = float(merit.margins[k - 1] + merit.tolerances[k - 1]) / 10
            slack = _OF_SLACK * (level - output.worst)
            accuracy = (
                min(accuracy, allowed or accuracy) if request.is_thorough else max(accuracy, slack)
            )
        return replace(request, design=output, goal=level + room / price, accuracy=accuracy)

    def _ask_user(self, design: Design, search: Callable[[Array], Any]) -> Steps[None]:
        """Try what the user's `search` gives: one `u`, or with constraints several rows."""
        pool, name = self._pool, "the value of search"
        rows = read_array(search(pool.problem.to_user(design.x)), name, 2)
        is_one = rows.ndim == 1 and (pool.domain.size > 1 or len(design.outputs) == 1)
        us = [pool.domain.member(row, name) for row in ([rows] if is_one else rows)]
        yield from pool.values_at(design, us)
        for output, working in zip(design.outputs, self._working, strict=True):
            for u in (output.highest(us) or us)[:1]:
                working.add(design.substitute(u)).is_generator |= not output.output

    def _search(self, request: SearchRequest) -> Steps[None]:
        preset, pool, design = self._preset, self._pool, request.design
        working, domain = self._working[design.output], pool.domain
        if preset.search == "ascent" or request.is_thorough:
            before = design.worst
            yield from WorstCaseSearch(preset, pool, working)(request)
            is_closing = request.is_thorough and design.worst <= before + 3 * request.accuracy
            if is_closing and not preset.paper:
                yield from search_whole_set(pool, working, request)
        elif preset.search == "rbf":
            yield from maximise_rbf(pool, working, design)
        else:
            count = preset.sample_count(request.number, 2 * domain.size)
            us = domain.sample(pool.problem.rng, count)
            values = yield from pool.values_at(design, list(us))
            worst = us[np.where(values < math.inf, values, -math.inf).argmax()]
            working.add(design.substitute(worst))

    def _enumerate(self, request: SearchRequest, rows: Array) -> Steps[None]:
        """Try every member of a finite set, with the former worst cases first."""
        best, merit = self._pool.best, self._pool.merit
        levels = np.array([[output.value(u) for u in rows] for output in best.outputs])
        if merit.robust_count:
            levels[0] -= best.worst
            levels[1:] *= merit.prices[: merit.robust_count, None]
        order = np.argsort(-levels[self._pool.varies].max(axis=0, initial=-np.inf), kind="stable")
        done, size = 0, _FIRST_BATCH if request.goal < math.inf else len(rows)
        while done < len(rows) and not self.exceeds_goal(request):
            yield from self._pool.values_at(request.design, list(rows[order[done : done + size]]))
            done, size = done + size, 2 * size

    def reserve(self, budget: int) -> int:
        """The evaluations to keep for the last search."""
        preset, rows = self._preset, self._pool.domain.rows
        if preset.reserve is not None:
            return int(preset.reserve * budget)
        if rows is not None and not callable(preset.search):
            return min(max(len(rows) - max(len(self.live()), 1), 0), budget // 2)
        least = self._least_cost()
        share = min(max(_RESERVED * budget, _FEWEST_ASCENTS * least), _MOST_ASCENTS * least)
        return int(min(least if callable(preset.search) else share, _MOST_RESERVED * budget))

    def is_affordable(self, design: Design) -> bool:
        """Whether what is left can pay for the cheapest complete search at `design`."""
        rows, left = self._pool.domain.rows, self._pool.problem.remaining()
        if rows is not None and not callable(self._preset.search):
            return left >= len(rows) - len(design.rows)
        return left + len(design.rows) - len(self.live()) >= self._least_cost()

    def live(self) -> list[Array]:
        """The scenarios of all working sets, each once."""
        return unique(s.u for s in live_scenarios(self._working, self._pool.varies))

    def _least_cost(self) -> int:
        ascents = max(int(self._pool.varies.sum()), 1)
        return 1 if callable(self._preset.search) else ascents * (self._pool.domain.dimension + 2)
