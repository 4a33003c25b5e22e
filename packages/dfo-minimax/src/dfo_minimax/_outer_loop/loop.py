"""The outer loop of Algorithm 2, which alternates descent in `x` with searches in `u`."""

import math
from itertools import count

import numpy as np

from dfo_core import Status
from dfo_core.engine import Problem, Report, Steps, Stop
from dfo_minimax._outer_loop.incumbent import Incumbent
from dfo_minimax._outer_loop.minimum_check import MinimumCheck
from dfo_minimax._outer_loop.pass_control import PassControl, PublishedPassControl
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.descent import Descent, PassPlan
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._phase_two.search_choice import PhaseTwo
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.axis_changes import largest
from dfo_minimax._values.design import Design
from dfo_minimax._values.first_units import calibrate_units, first_stencil
from dfo_minimax._values.scales import ValueScale
from dfo_minimax._values.shared_value_table import SharedValueTable
from dfo_minimax._values.value_table import OutOfBudgetError, ValueTable
from dfo_minimax._values.working_set import WorkingSet

# A search resolves this share of the decrease that Phase 1 has promised, and may stop as soon as
# less than the second share is left of it.
_ACCURACY, _WORTHWHILE = 0.01, 0.1
# A thorough search stops early for this many times the tolerance.
_CLEAR_VIOLATION = 1e3
# Stale scenarios are remembered up to this number for each variable.
_MEMORY = 10
# A variable's scale is measured in up to this many scenarios, since the worst may ignore it.
_SCALE_SCENARIOS = 5
# Where evaluations fail, the last search leaves this many to go back to an earlier design.
_FALLBACK = 8
# A fresh descent has slightly other units, or it would ask for points that models have forgotten.
_SHIFT = 0.9


def iterate(preset: Parameters, domain: Domain, problem: Problem) -> Steps[Stop]:
    run = Run(preset, domain, problem)
    try:
        yield from run.begin()
        for k in count(1):
            plan = run.next_plan()
            verdict = yield from run.descent.run(plan)
            is_final = yield from run.examine(plan, k, has_stopped=verdict is not None)
            yield run.report()
            if verdict is not None and is_final and (yield from run.confirm(k)):
                break
    except OutOfBudgetError:
        yield from run.last_search()
        verdict = None
    return (yield from run.incumbent.conclude(verdict or Stop(Status.MAXFEV)))


class Run:
    """The steps of the outer loop. A point is pending until a search has examined it."""

    def __init__(self, preset: Parameters, domain: Domain, problem: Problem) -> None:
        self._preset, self._budget = preset, problem.remaining()
        # Under log_scale, a move of u is no longer the same as one of x.
        is_shared = preset.implementation_error and problem.logarithmic is None
        kind = SharedValueTable if is_shared else ValueTable
        self._table = table = kind(problem, domain)
        table.value_size = 1.0 if preset.paper else math.inf
        self._working = working = WorkingSet(_MEMORY * (table.unit.size + 2))
        self._scale = ValueScale(problem.tol)
        self._search = PhaseTwo(preset, table, working)
        self._control, self._check = self._new_control(), MinimumCheck(table, self._scale)
        self.descent = Descent(preset, table, working, self._scale)
        self.incumbent = Incumbent(table, working)
        self._is_pending = False
        self._unsearched: Design | None = None

    def begin(self) -> Steps[None]:
        """The first working set, and the sizes of the variables and of the values."""
        preset, table, working = self._preset, self._table, self._working
        design, rows = table.best, table.domain.rows
        first = preset.scenarios or (table.domain.nominal,)
        yield from table.values_at(design, first[:1])
        yield from table.values_at(design, first)
        for u in first if rows is None else preset.scenarios:
            working.add(design.substitute(u))
        if rows is not None or not preset.paper:
            yield from self._search(SearchRequest(design, 0))
        else:
            self._unsearched = design
        working.add(design.worst_case)
        us = design.highest([scenario.u for scenario in working.live])[:_SCALE_SCENARIOS]
        table.reserve = self._search.reserve(self._budget)
        if table.problem.guesses_scale:
            table.unit = np.maximum(
                table.unit, np.minimum(table.least_units(), table.problem.widths / 2)
            )
        if preset.paper:
            changes = (
                yield from first_stencil(table, us, preset.initial_step)
            ) / preset.initial_step
            self._scale.per_unit, self._check.first_changes = largest(changes), changes
        elif us and table.problem.guesses_scale:
            yield from calibrate_units(table, us[0])
        self._scale.first, self._scale.spread = design.worst, design.spread
        if not preset.paper:
            table.value_size = max(design.spread, abs(design.worst)) or math.inf

    def confirm(self, k: int) -> Steps[bool]:
        """Whether probes bear out the descent's verdict. If not, it begins afresh."""
        table, check, design, live = (
            self._table,
            self._check,
            self.descent.design,
            self._working.live,
        )
        us = design.highest(
            [s.u for s in live if s.weight > 0 or design.value(s.u) == design.worst]
        )
        if not (us and design.x.size and check.is_due(design.worst)):
            return True
        best = table.best
        is_unfit = yield from check.refit(design, us)
        if (lower := (yield from check.lower_neighbour(design, us))) is not None:
            request = SearchRequest(
                lower, k, design.worst, _ACCURACY * (design.worst - lower.worst)
            )
            yield from self._search(request)
            yield from self._update_best(request)
        # With implementation errors, a probe may have failed within reach of the best design.
        yield from self.incumbent.fall_back_if_unsafe()
        if not is_unfit and (table.best is best or (lower is None and not best.unsafe)):
            return True
        for scenario in live + self._working.stale:
            scenario.hessian, scenario.is_modelled = None, False
        table.unit = _SHIFT * table.unit
        self._control = self._new_control()
        return False

    def _new_control(self) -> PassControl | PublishedPassControl:
        return (PublishedPassControl if self._preset.paper else PassControl)(
            self._preset, self._table
        )

    def next_plan(self) -> PassPlan:
        plan = self._control.next_plan()
        self._working.add(plan.start.worst_case)
        self._table.reserve, self._is_pending = self._search.reserve(self._budget), True
        return plan

    def examine(self, plan: PassPlan, k: int, *, has_stopped: bool) -> Steps[bool]:
        """Phase 2 (lines 35 and 36). Returns whether a thorough search confirms the last point."""
        table, descent, design = self._table, self.descent, self.descent.design
        before, value = descent.value(plan.start), descent.value(design)
        promised, negligible = before - descent.merit(plan), self._scale.negligible(value)
        goal = math.inf if self._preset.paper else before - _WORTHWHILE * promised + negligible
        request = SearchRequest(design, k, goal, max(_ACCURACY * promised, negligible / 3))
        if not has_stopped or self._preset.paper:
            yield from self._search(request)
        if has_stopped and design.worst <= value + negligible:
            goal = value + _CLEAR_VIOLATION * negligible
            request = SearchRequest(design, k, goal, negligible / 3, is_thorough=True)
            yield from self._search(request)
        is_final = has_stopped and design.worst <= value + negligible
        if design.worst > value:
            self._working.add(design.worst_case).is_generator = True
        yield from self._update_best(request, is_final=is_final)
        self._is_pending = False
        yield from self._control.learn(plan, descent, request, has_stopped=has_stopped)
        if not self._preset.paper:
            self._working.age(design.value)
        best = table.best
        is_near = table.is_exact(best) and best.worst >= design.worst - 10 * negligible
        return is_final and (best is design or is_near)

    def _update_best(self, request: SearchRequest, *, is_final: bool = False) -> Steps[None]:
        """A point whose search was cut short must finish it before it can be the best."""
        design, incumbent = request.design, self.incumbent
        if self._unsearched is not None and not (yield from incumbent.is_beaten_by(design)):
            # The published method starts without a search, which must not favour the start.
            yield from self._search(SearchRequest(self._unsearched, 1))
        self._unsearched = None
        while (yield from incumbent.is_beaten_by(design, or_tied=is_final)):
            if not request.exceeds_goal:
                yield from incumbent.adopt(design)
                break
            goal = max(self._table.best.worst, design.worst)
            request = SearchRequest(design, request.number, goal, request.accuracy)
            yield from self._search(request)
        yield from incumbent.fall_back_if_unsafe()

    def report(self) -> Report:
        table, descent = self._table, self.descent
        design = table.best
        level = design.worst - _CLEAR_VIOLATION * self._scale.negligible(design.worst)
        table.active = [
            s.u for s in self._working.live if s.weight > 0 or design.value(s.u) >= level
        ]
        is_near = design is descent.design or table.is_exact(design)
        return table.report(descent.gradient if is_near else None, counts=True)

    def last_search(self) -> Steps[None]:
        """Spend the reserve: on the point that Phase 1 had reached, and then on the best."""
        table, design, remaining = self._table, self.descent.design, self._table.problem.remaining
        kept = min(_FALLBACK * table.has_failures, remaining() // 4)
        promised = table.best.worst - design.worst
        if self._is_pending and promised > 0 and self._search.is_affordable(design):
            request = SearchRequest(design, 1, table.best.worst, _ACCURACY * promised)
            with table.reserving(0 if table.domain.rows is not None else kept):
                yield from self._search(request)
            with table.reserving(0):
                live = [scenario.u for scenario in self._working.live]
                yield from table.values_at(design, design.failed + live)
                yield from self._update_best(request)
        left = math.inf
        with table.reserving(kept):
            while kept < remaining() < left:
                left, accuracy = remaining(), self._scale.negligible(table.best.worst)
                request = SearchRequest(table.best, 1, math.inf, accuracy, is_thorough=True)
                yield from self._search(request)
                yield from self.incumbent.fall_back_if_unsafe()
        with table.reserving(0):
            yield from table.values_at(table.best, table.best.failed[:])
            yield from self.incumbent.fall_back_if_unsafe()
