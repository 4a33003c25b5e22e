"""The outer loop of Algorithm 2, and the ends of a run."""

import math
from itertools import count

from dfo_core import Status
from dfo_core.engine import Problem, Report, Steps, Stop
from dfo_minimax._outer_loop.incumbent import Incumbent
from dfo_minimax._outer_loop.pass_control import Pace, PublishedPace
from dfo_minimax._parameters import Rules
from dfo_minimax._phase_one.descent import Descent, Task
from dfo_minimax._phase_one.proposals import STENCIL
from dfo_minimax._phase_two.choice import PhaseTwo
from dfo_minimax._phase_two.published import Query
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Site
from dfo_minimax._values.scales import Yardstick, survey
from dfo_minimax._values.sum_table import SharedTable
from dfo_minimax._values.value_table import OutOfBudgetError, Table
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


def iterate(rules: Rules, domain: Domain, problem: Problem) -> Steps[Stop]:
    run = Run(rules, domain, problem)
    try:
        yield from run.begin()
        for k in count(1):
            task = run.next_task()
            rest = yield from run.descent.run(task)
            is_final = yield from run.examine(task, k, is_at_rest=rest is not None)
            yield run.report()
            if rest is not None and is_final:
                break
    except OutOfBudgetError:
        yield from run.last_search()
        rest = None
    return (yield from run.incumbent.conclude(rest or Stop(Status.MAXFEV)))


class Run:
    """The steps of the outer loop. A point is pending until a search has examined it."""

    def __init__(self, rules: Rules, domain: Domain, problem: Problem) -> None:
        self._rules, self._budget = rules, problem.remaining()
        kind = SharedTable if rules.implementation_error else Table
        self._table = table = kind(problem, domain)
        self._working = working = WorkingSet(_MEMORY * (table.unit.size + 2))
        self._sizes = Yardstick(problem.tol)
        self._search = PhaseTwo(rules, table, working)
        self._pace = (PublishedPace if rules.paper else Pace)(rules, table)
        self.descent = Descent(rules, table, working, self._sizes)
        self.incumbent = Incumbent(table, working)
        self._is_pending = False
        self._unsearched: Site | None = None

    def begin(self) -> Steps[None]:
        """The first working set, and the sizes of the variables and of the values."""
        rules, table, working = self._rules, self._table, self._working
        site, rows = table.shown, table.domain.rows
        first = rules.scenarios or (table.domain.nominal,)
        yield from table.judge(site, first[:1])
        yield from table.judge(site, first)
        for u in first if rows is None else rules.scenarios:
            working.add(site.proxy(u))
        if rows is not None or not rules.paper:
            yield from self._search(Query(site, 0))
        else:
            self._unsearched = site
        if rows is not None and not rules.paper:
            for u in site.highest(list(rows))[: site.x.size + 1]:
                working.add(u)
        working.add(site.worst_case)
        us = site.highest([scenario.u for scenario in working.live])[:_SURVEYED]
        radius = rules.initial_step * (1.0 if rules.paper else STENCIL)
        table.reserve = self._search.reserve(self._budget)
        change = yield from survey(table, us, radius, calibrate=rules.calibrates)
        self._sizes.first, self._sizes.spread = site.worst, max(change / radius, site.spread)

    def next_task(self) -> Task:
        task = self._pace.next_task()
        self._working.add(task.start.worst_case)
        self._table.reserve, self._is_pending = self._search.reserve(self._budget), True
        return task

    def examine(self, task: Task, k: int, *, is_at_rest: bool) -> Steps[bool]:
        """Lines 35 and 36. Returns whether the point at rest has withstood a thorough search."""
        table, descent, site = self._table, self.descent, self.descent.site
        before, value = descent.value(task.start), descent.value(site)
        promised, negligible = before - descent.merit(task), self._sizes.negligible(value)
        goal = math.inf if self._rules.paper else before - _WORTHWHILE * promised + negligible
        query = Query(site, k, goal, max(_ACCURACY * promised, negligible / 3))
        if not is_at_rest or self._rules.paper:
            yield from self._search(query)
        if is_at_rest and site.worst <= value + negligible:
            goal = value + _CLEAR_VIOLATION * negligible
            query = Query(site, k, goal, negligible / 3, is_thorough=True)
            yield from self._search(query)
        is_final = is_at_rest and site.worst <= value + negligible
        if site.worst > value:
            self._working.add(site.worst_case).is_generator = True
        yield from self._settle(query, is_final=is_final)
        self._is_pending = False
        yield from self._pace.learn(task, descent, query, is_at_rest=is_at_rest)
        if not self._rules.paper:
            self._working.age(site.value)
        is_near = table.is_exact(table.shown) and table.shown.worst >= site.worst - 10 * negligible
        return is_final and (table.shown is site or is_near)

    def _settle(self, query: Query, *, is_final: bool = False) -> Steps[None]:
        """A point whose search was cut short must finish it before it can be the best."""
        site, incumbent = query.site, self.incumbent
        if self._unsearched is not None and not (yield from incumbent.is_beaten_by(site)):
            # The published method starts without a search, which must not favour the start.
            yield from self._search(Query(self._unsearched, 1))
        self._unsearched = None
        while (yield from incumbent.is_beaten_by(site, or_tied=is_final)):
            if not query.is_answered:
                yield from incumbent.adopt(site)
                break
            goal = max(self._table.shown.worst, site.worst)
            query = Query(site, query.number, goal, query.accuracy)
            yield from self._search(query)
        yield from incumbent.retreat_from_failures()

    def report(self) -> Report:
        table, descent = self._table, self.descent
        site = table.shown
        level = site.worst - _CLEAR_VIOLATION * self._sizes.negligible(site.worst)
        table.active = [s.u for s in self._working.live if s.weight > 0 or site.value(s.u) >= level]
        is_near = site is descent.site or table.is_exact(site)
        return table.report(descent.gradient if is_near else None, counts=True)

    def last_search(self) -> Steps[None]:
        """Spend the reserve: on the point that Phase 1 had reached, and then on the best."""
        table, site, remaining = self._table, self.descent.site, self._table.problem.remaining
        kept = min(_RETREAT * table.has_failures, remaining() // 4)
        promised = table.shown.worst - site.worst
        if self._is_pending and promised > 0 and self._search.is_affordable(site):
            query = Query(site, 1, table.shown.worst, _ACCURACY * promised)
            with table.keeping(0 if table.domain.rows is not None else kept):
                yield from self._search(query)
            with table.keeping(0):
                yield from table.judge(site, [*site.misses, *(s.u for s in self._working.live)])
                yield from self._settle(query)
        left = math.inf
        with table.keeping(kept):
            while kept < remaining() < left:
                left, accuracy = remaining(), self._sizes.negligible(table.shown.worst)
                yield from self._search(Query(table.shown, 1, math.inf, accuracy, is_thorough=True))
                yield from self.incumbent.retreat_from_failures()
        with table.keeping(0):
            yield from table.judge(table.shown, table.shown.misses[:])
            yield from self.incumbent.retreat_from_failures()
