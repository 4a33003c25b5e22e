"""The outer loop of Algorithm 2, which alternates descent in `x` with searches in `u`."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Problem, Report, Steps, Stop
from dfo_minimax._outer_loop.incumbent import Incumbent
from dfo_minimax._outer_loop.minimum_check import MinimumCheck
from dfo_minimax._outer_loop.pass_control import PassControl, PublishedPassControl
from dfo_minimax._outer_loop.warm_start import WarmStart
from dfo_minimax._parameters import NO_PUBLISHED_CONSTRAINTS, Parameters
from dfo_minimax._phase_one.descent import Descent, PassPlan
from dfo_minimax._phase_one.proposals import STENCIL
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._phase_two.search_choice import PhaseTwo
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.axis_changes import largest
from dfo_minimax._values.design import Design, unique
from dfo_minimax._values.design_pool import DesignPool, OutOfBudgetError
from dfo_minimax._values.first_units import calibrate_units, first_stencil, measure_sizes
from dfo_minimax._values.scales import ValueScale
from dfo_minimax._values.shared_design_pool import SharedDesignPool
from dfo_minimax._values.working_set import WorkingSet, live_scenarios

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
# At rest but infeasible, the prices of the violated constraints rise by this factor.
_HARDENING = 1e3
# The best earlier design is likely to be near the solution, so its first step is this much shorter.
_WARM_STEP = 0.1
_UNSEARCHED = "Little was left to search today's set at x, so its worst case may be far higher."


def iterate(preset: Parameters, domain: Domain, problem: Problem) -> Steps[Stop]:
    """Choose the start, then alternate the two phases until a verdict or the budget's end."""
    # Under log_scale, a move of u is no longer the same as one of x.
    is_shared = preset.implementation_error and problem.logarithmic is None
    kind = SharedDesignPool if is_shared else DesignPool
    pool, budget = kind(problem, domain, preset.is_tolerance_given), problem.remaining()
    if preset.paper and problem.start.c.size:
        raise ValueError(NO_PUBLISHED_CONSTRAINTS)
    warm = WarmStart(pool) if pool.archive.earlier_pairs() else None
    # The first evaluation shows how many outputs there are.
    with pool.reserving(0):
        if warm is not None:
            yield from warm.load_journal()
        yield from pool.values_at(pool.start, [(*preset.scenarios, domain.nominal)[0]])
    if preset.paper and pool.merit.count:
        raise ValueError(NO_PUBLISHED_CONSTRAINTS)
    if warm is not None:
        with pool.reserving(0):
            yield from warm.choose()
    if pool.best.worst == -math.inf:
        return Stop(Status.FAILED_START if problem.remaining() else Status.MAXFEV)
    run = Run(preset, pool, budget, [] if warm is None else warm.active)
    note = "" if warm is None or domain.rows is not None else _UNSEARCHED
    try:
        yield from run.begin()
        note = ""
        for k in count(1):
            plan = run.next_plan()
            verdict = yield from run.descent.run(plan)
            is_final = yield from run.examine(plan, k, has_stopped=verdict is not None)
            yield run.report()
            if is_final and not run.harden() and (yield from run.confirm(k)):
                break
    except OutOfBudgetError:
        yield from run.last_search()
        verdict = None
    if warm is not None:
        warm.compare()
    return (yield from run.incumbent.conclude(verdict or Stop(Status.MAXFEV, note)))


class Run:
    """The steps of the outer loop. A point is pending until a search has examined it."""

    def __init__(
        self, preset: Parameters, pool: DesignPool, budget: int, active: list[list[Array]]
    ) -> None:
        """`active` has the first scenarios of each output, if an earlier design is the start."""
        if active and not preset.paper:
            preset = replace(preset, initial_step=_WARM_STEP * preset.initial_step)
        self._preset, self._pool, self._budget = preset, pool, budget
        if preset.paper:
            pool.value_sizes[:], pool.varies[:] = 1.0, True
        memory = _MEMORY * (pool.unit.size + 2)
        self._working = working = [WorkingSet(memory, k) for k in range(pool.varies.size)]
        for each, output, us in zip(working, pool.best.outputs, active, strict=False):
            for u in us:
                scenario = each.add(output.substitute(u))
                scenario.weight, scenario.is_generator = 1 / len(us), True
        self._scale = ValueScale(pool.problem.tol)
        self._search = PhaseTwo(preset, pool, working)
        self._control, self._check = self._new_control(), MinimumCheck(pool, self._scale)
        self.descent = Descent(preset, pool, working, self._scale, starts_far=not active)
        self.incumbent = Incumbent(pool, working)
        self._start, self._is_pending = pool.best, False
        self._unsearched: Design | None = None
        self._beside_saddle: Design | None = None

    def begin(self) -> Steps[None]:
        """Find the first working set, and the sizes of the variables and of the values."""
        preset, pool, working = self._preset, self._pool, self._working
        design, rows = pool.best, pool.domain.rows
        first = preset.scenarios or (pool.domain.nominal,)
        yield from pool.values_at(design, first)
        for u in first if rows is None else preset.scenarios:
            for each in working:
                each.add(design.substitute(u))
        if rows is not None or not preset.paper:
            yield from self._search(SearchRequest(design, 0))
        else:
            self._unsearched = design
        for each, output in zip(working, design.outputs, strict=True):
            each.add(output.worst_case)
        k = int(pool.varies.argmax())
        us = design.outputs[k].highest([s.u for s in working[k].live])[:_SCALE_SCENARIOS]
        pool.reserve = self._search.reserve(self._budget)
        if pool.problem.guesses_scale:
            pool.unit = np.maximum(
                pool.unit, np.minimum(pool.least_units(), pool.problem.widths / 2)
            )
        if preset.paper:
            changes = (
                yield from first_stencil(pool, design, us, preset.initial_step)
            ) / preset.initial_step
            self._scale.per_unit, self._check.first_changes = largest(changes), changes
        elif us and pool.problem.guesses_scale:
            yield from calibrate_units(pool, design, us[0])
        self._scale.first, self._scale.spread = max(design.worst, pool.start.worst), design.spread
        if not preset.paper:
            pool.value_sizes[:] = [max(o.spread, abs(o.worst)) or math.inf for o in design.outputs]
        if pool.merit.count:
            change = yield from measure_sizes(pool, us[0], STENCIL * preset.initial_step)
            self._scale.spread = max(design.spread, change) or pool.merit.objective_size
            pool.note_searched(design)
            yield pool.report()

    def harden(self) -> bool:
        """Raise the prices of the constraints violated at rest. Returns whether any could rise."""
        merit = self._pool.merit
        is_violated = merit.violations(self._pool.best) > merit.tolerances
        if not (self._pool.unit.size and merit.raise_prices(is_violated, _HARDENING)):
            return False
        self._control = self._new_control()
        return True

    def confirm(self, k: int) -> Steps[bool]:
        """Whether probes bear out the descent's verdict. If not, it begins afresh."""
        pool, check, design, merit = self._pool, self._check, self.descent.design, self._pool.merit
        us, value = self._active(design, design.worst), merit(design)
        if not (us and design.x.size and check.is_due(design)):
            return True
        best = pool.best
        self._beside_saddle = yield from check.lower_along_limits(self.descent, us)
        is_unfit = yield from check.refit(design, us)
        if (lower := (yield from check.lower_neighbour(design, us))) is not None:
            request = SearchRequest(lower, k, value, _ACCURACY * (value - merit(lower)))
            yield from self._search(request)
            yield from self._update_best(request)
        # With implementation errors, a probe may have failed within reach of the best design.
        yield from self.incumbent.fall_back_if_unsafe()
        is_same = pool.best is best or (lower is None and not best.unsafe)
        if is_same and not is_unfit and self._beside_saddle is None:
            return True
        for working in self._working:
            for scenario in working.live + working.stale:
                scenario.hessian, scenario.joint_hessian, scenario.is_modelled = None, None, False
        pool.unit = _SHIFT * pool.unit
        self._control = self._new_control()
        return False

    def _active(self, design: Design, level: float) -> list[Array]:
        """The scenarios that have a multiplier, or in which the objective reaches `level`."""
        live = live_scenarios(self._working, self._pool.varies)
        us = (s.u for s in live if s.weight > 0 or (not s.output and design.value(s.u) >= level))
        return design.highest(unique(us) or [design.worst_case])

    def _new_control(self) -> PassControl | PublishedPassControl:
        kind = PublishedPassControl if self._preset.paper else PassControl
        return kind(self._preset, self._pool)

    def next_plan(self) -> PassPlan:
        pool, merit = self._pool, self._pool.merit
        if merit.count:
            merit.revise(self._scale.negligible(merit(pool.best)), self._start, pool.best)
            self._start = pool.best = min(pool.best, pool.returned, key=merit)
        plan = self._control.next_plan()
        if self._beside_saddle is not None:
            plan, self._beside_saddle = replace(plan, start=self._beside_saddle, share=0.0), None
        self._working[0].add(plan.start.worst_case)
        pool.reserve, self._is_pending = self._search.reserve(self._budget), True
        return plan

    def examine(self, plan: PassPlan, k: int, *, has_stopped: bool) -> Steps[bool]:
        """Phase 2 (lines 35 and 36). Returns whether a thorough search confirms the last point."""
        pool, descent = self._pool, self.descent
        design, merit = descent.design, pool.merit
        before, value, known = merit(plan.start), merit(design), [o.worst for o in design.outputs]
        promised, negligible = before - value, self._scale.negligible(value)
        goal = math.inf if self._preset.paper else before - _WORTHWHILE * promised + negligible
        request = SearchRequest(design, k, goal, max(_ACCURACY * promised, negligible / 3))
        if not has_stopped or self._preset.paper:
            yield from self._search(request)
        if has_stopped and merit(design) <= value + negligible:
            goal = value + _CLEAR_VIOLATION * negligible
            request = SearchRequest(design, k, goal, negligible / 3, is_thorough=True)
            yield from self._search(request)
        is_final = has_stopped and merit(design) <= value + negligible
        for working, output, old in zip(self._working, design.outputs, known, strict=True):
            if output.worst > old and (not output.output or output.worst > 0):
                working.add(output.worst_case).is_generator = True
        yield from self._update_best(request, is_final=is_final)
        self._is_pending = False
        ratio = (merit(plan.start) - merit(design)) / promised if promised > 0 else 0.0
        self._control.learn(plan, descent, ratio, has_stopped=has_stopped)
        if not self._preset.paper:
            for working, output in zip(self._working, design.outputs, strict=True):
                working.age(output.value)
        best = pool.best
        if best is design:
            descent.generators.retire()
        else:
            descent.generators.restore()
        is_near = pool.is_exact(best) and merit(best) >= merit(design) - 10 * negligible
        return is_final and (best is design or is_near)

    def _update_best(self, request: SearchRequest, *, is_final: bool = False) -> Steps[None]:
        """Adopt the request's design if it beats the best, once its search is finished."""
        design, incumbent = request.design, self.incumbent
        if self._unsearched is not None and not (yield from incumbent.is_beaten_by(design)):
            # The published method starts without a search, which must not favour the start.
            yield from self._search(SearchRequest(self._unsearched, 1))
        self._unsearched = None
        while (yield from incumbent.is_beaten_by(design, or_tied=is_final)):
            if not self._search.exceeds_goal(request):
                yield from incumbent.adopt(design)
                break
            goal = max(map(self._pool.merit, (self._pool.best, design)))
            request = SearchRequest(design, request.number, goal, request.accuracy)
            yield from self._search(request)
        yield from incumbent.fall_back_if_unsafe()

    def report(self) -> Report:
        pool, descent, merit = self._pool, self.descent, self._pool.merit
        design, proposal = pool.returned, descent.proposal
        level = design.worst - _CLEAR_VIOLATION * self._scale.negligible(design.worst)
        pool.active = self._active(design, level)
        report = replace(pool.report(), counts=True)
        if proposal is not None and (design is descent.design or pool.is_exact(design)):
            own = np.flatnonzero([not scenario.output for scenario in descent.modelled])
            report.gradient = proposal.multipliers @ proposal.slopes / pool.unit
            report.objective_gradient = proposal.multipliers[own] @ proposal.slopes[own] / pool.unit
            if merit.count:
                report.multipliers = np.roll(merit.multipliers, -merit.robust_count)
        return report

    def last_search(self) -> Steps[None]:
        """Spend the reserve: on the point that Phase 1 had reached, and then on the result."""
        pool, design, remaining = self._pool, self.descent.design, self._pool.problem.remaining
        kept, merit = min(_FALLBACK * pool.has_failures, remaining() // 4), pool.merit
        promised = merit(pool.best) - merit(design)
        if self._is_pending and promised > 0 and self._search.is_affordable(design):
            request = SearchRequest(design, 1, merit(pool.best), _ACCURACY * promised)
            with pool.reserving(0 if pool.domain.rows is not None else kept):
                yield from self._search(request)
            with pool.reserving(0):
                yield from pool.values_at(design, design.failed + self._search.live())
                yield from self._update_best(request)
        left = math.inf
        with pool.reserving(kept):
            yield from self._step_back()
            while kept < remaining() < left:
                left, accuracy = remaining(), self._scale.negligible(merit(pool.returned))
                request = SearchRequest(pool.returned, 1, math.inf, accuracy, is_thorough=True)
                yield from self._search(request)
                yield from self.incumbent.fall_back_if_unsafe()
        with pool.reserving(0):
            yield from pool.values_at(pool.returned, pool.returned.failed[:])
            yield from self.incumbent.fall_back_if_unsafe()

    def _step_back(self) -> Steps[None]:
        """If the best design is infeasible, try one on the way to an earlier, feasible design.

        It goes twice as far as convex constraints would need.
        """
        pool, best, inside = self._pool, self._pool.best, self._pool.returned
        if inside is best:
            return
        outer, inner = pool.merit.values(best), pool.merit.values(inside)
        share = 2 * np.max(
            outer / (outer - inner), where=outer > pool.merit.tolerances, initial=0.0
        )
        design = pool.design(best.x + share * (inside.x - best.x))
        if 0 < share < 1 and self._search.is_affordable(design):
            accuracy = _ACCURACY * share * abs(inside.worst - best.worst)
            yield from pool.values_at(design, [output.worst_case for output in best.outputs])
            if not design.unsafe:
                yield from self._search(SearchRequest(design, 1, math.inf, accuracy))
                yield pool.report()
