"""The outer loop of Algorithm 2, and the ends of a run."""

import math
from itertools import count

from dfo_core import Status
from dfo_core.engine import Problem, Report, Steps, Stop
from dfo_minimax._outer_loop.incumbent import Incumbent
from dfo_minimax._outer_loop.pass_control import PassControl, PublishedPassControl
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.descent import Descent, PassPlan
from dfo_minimax._phase_one.proposals import STENCIL
from dfo_minimax._phase_two.choice import PhaseTwo
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design
from dfo_minimax._values.scales import ValueScale, measure_variables
from dfo_minimax._values.sum_table import SumTable
from dfo_minimax._values.value_table import OutOfBudgetError, ValueTable
from dfo_minimax._values.working_set import WorkingSet

# A search resolves this share of the decrease that Phase 1 has promised, and may stop as soon as
# less than the second share is left of it.
_ACCURACY, _WORTHWHILE = 0.01, 0.1
# A thorough search stops early for this many times the tolerance.
_CLEAR_VIOLATION = 1e3
# Stale scenarios are remembered up to this number for each variable.
_MEMORY = 10
# The scenarios in which a variable may be felt, if the worst one ignores it.
_SURVEYED = 5
# Where evaluations fail, the last search leaves this many for a retreat.
_RETREAT = 8


def iterate(preset: Parameters, domain: Domain, problem: Problem) -> Steps[Stop]:
    run = Run(preset, domain, problem)
    try:
        yield from run.begin()
        for k in count(1):
            plan = run.next_plan()
            rest = yield from run.descent.run(plan)
            is_final = yield from run.examine(plan, k, is_at_rest=rest is not None)
            yield run.report()
            if rest is not None and is_final:
                break
    except OutOfBudgetError:
        yield from run.last_search()
        rest = None
    return (yield from run.incumbent.conclude(rest or Stop(Status.MAXFEV)))


class Run:
    """The steps of the outer loop. A point is pending until a search has examined it."""

    def __init__(self, preset: Parameters, domain: Domain, problem: Problem) -> None:
        self._preset, self._budget = preset, problem.remaining()
        kind = SumTable if preset.implementation_error else ValueTable
        self._table = table = kind(problem, domain)
        self._working = working = WorkingSet(_MEMORY * (table.unit.size + 2))
        self._sizes = ValueScale(problem.tol)
        self._search = PhaseTwo(preset, table, working)
        self._control = (PublishedPassControl if preset.paper else PassControl)(preset, table)
        self.descent = Descent(preset, table, working, self._sizes)
        self.incumbent = Incumbent(table, working)
        self._is_pending = False
        self._unsearched: Design | None = None

    def begin(self) -> Steps[None]:
        """The first working set, and the sizes of the variables and of the values."""
        preset, table, working = self._preset, self._table, self._working
        design, rows = table.shown, table.domain.rows
        first = preset.scenarios or (table.domain.nominal,)
        yield from table.values_at(design, first[:1])
        yield from table.values_at(design, first)
        for u in first if rows is None else preset.scenarios:
            working.add(design.proxy(u))
        if rows is not None or not preset.paper:
            yield from self._search(SearchRequest(design, 0))
        else:
            self._unsearched = design
        working.add(design.worst_case)
        us = design.highest([scenario.u for scenario in working.live])[:_SURVEYED]
        radius = preset.initial_step * (1.0 if preset.paper else STENCIL)
        table.reserve = self._search.reserve(self._budget)
        change = yield from measure_variables(table, us, radius, calibrate=preset.calibrates)
        self._sizes.first, self._sizes.spread = design.worst, max(change / radius, design.spread)

    def next_plan(self) -> PassPlan:
        plan = self._control.next_plan()
        self._working.add(plan.start.worst_case)
        self._table.reserve, self._is_pending = self._search.reserve(self._budget), True
        return plan

    def examine(self, plan: PassPlan, k: int, *, is_at_rest: bool) -> Steps[bool]:
        """Lines 35 and 36. Returns whether the point at rest has withstood a thorough search."""
        table, descent, design = self._table, self.descent, self.descent.design
        before, value = descent.value(plan.start), descent.value(design)
        promised, negligible = before - descent.merit(plan), self._sizes.negligible(value)
        goal = math.inf if self._preset.paper else before - _WORTHWHILE * promised + negligible
        request = SearchRequest(design, k, goal, max(_ACCURACY * promised, negligible / 3))
        if not is_at_rest or self._preset.paper:
            yield from self._search(request)
        if is_at_rest and design.worst <= value + negligible:
            goal = value + _CLEAR_VIOLATION * negligible
            request = SearchRequest(design, k, goal, negligible / 3, is_thorough=True)
            yield from self._search(request)
        is_final = is_at_rest and design.worst <= value + negligible
        if design.worst > value:
            self._working.add(design.worst_case).is_generator = True
        yield from self._settle(request, is_final=is_final)
        self._is_pending = False
        yield from self._control.learn(plan, descent, request, is_at_rest=is_at_rest)
        if not self._preset.paper:
            self._working.age(design.value)
        is_near = (
            table.is_exact(table.shown) and table.shown.worst >= design.worst - 10 * negligible
        )
        return is_final and (table.shown is design or is_near)

    def _settle(self, request: SearchRequest, *, is_final: bool = False) -> Steps[None]:
        """A point whose search was cut short must finish it before it can be the best."""
        design, incumbent = request.design, self.incumbent
        if self._unsearched is not None and not (yield from incumbent.is_beaten_by(design)):
            # The published method starts without a search, which must not favour the start.
            yield from self._search(SearchRequest(self._unsearched, 1))
        self._unsearched = None
        while (yield from incumbent.is_beaten_by(design, or_tied=is_final)):
            if not request.is_answered:
                yield from incumbent.adopt(design)
                break
            goal = max(self._table.shown.worst, design.worst)
            request = SearchRequest(design, request.number, goal, request.accuracy)
            yield from self._search(request)
        yield from incumbent.retreat_from_failures()

    def report(self) -> Report:
        table, descent = self._table, self.descent
        design = table.shown
        level = design.worst - _CLEAR_VIOLATION * self._sizes.negligible(design.worst)
        table.active = [
            s.u for s in self._working.live if s.weight > 0 or design.value(s.u) >= level
        ]
        is_near = design is descent.design or table.is_exact(design)
        return table.report(descent.gradient if is_near else None, counts=True)

    def last_search(self) -> Steps[None]:
        """Spend the reserve: on the point that Phase 1 had reached, and then on the best."""
        table, design, remaining = self._table, self.descent.design, self._table.problem.remaining
        kept = min(_RETREAT * table.has_failures, remaining() // 4)
        promised = table.shown.worst - design.worst
        if self._is_pending and promised > 0 and self._search.is_affordable(design):
            request = SearchRequest(design, 1, table.shown.worst, _ACCURACY * promised)
            with table.keeping(0 if table.domain.rows is not None else kept):
                yield from self._search(request)
            with table.keeping(0):
                yield from table.values_at(
                    design, [*design.misses, *(s.u for s in self._working.live)]
                )
                yield from self._settle(request)
        left = math.inf
        with table.keeping(kept):
            while kept < remaining() < left:
                left, accuracy = remaining(), self._sizes.negligible(table.shown.worst)
                yield from self._search(
                    SearchRequest(table.shown, 1, math.inf, accuracy, is_thorough=True)
                )
                yield from self.incumbent.retreat_from_failures()
        with table.keeping(0):
            yield from table.values_at(table.shown, table.shown.misses[:])
            yield from self.incumbent.retreat_from_failures()
