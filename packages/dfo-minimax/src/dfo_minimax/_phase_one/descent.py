"""Phase 1: descent on the maximum over the working set, by manifold sampling.

That method models only the scenarios that have been the highest nearby, called the generators.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Steps, Stop
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.proposals import (
    Neighbourhood,
    Proposal,
    linear_proposal,
    quadratic_proposal,
)
from dfo_minimax._phase_one.trial_point import find_failing_signs, try_step
from dfo_minimax._phase_one.trust_region import TrustRegion
from dfo_minimax._values.design import Design
from dfo_minimax._values.scales import ValueScale
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import Scenario, WorkingSet

# A pass ends at this share of `max_distance`; and at this radius, for the driver to see a runaway.
_FAR_ENOUGH, _RUNAWAY = 0.7, 1e18


@dataclass(frozen=True, eq=False)
class PassPlan:
    """One run of Phase 1, called a pass, from `start` with a first `radius`.

    It ends when χ is at most `criticality` (the paper's ε_k), when the next step promises less
    than `share` of what the pass has gained, or about `max_distance` away from the start.
    `extra_curvature` is what moving worst cases add to that of the fixed scenarios.
    """

    start: Design
    radius: float
    extra_curvature: Array
    criticality: float = -math.inf
    share: float = 0.0
    max_distance: float = math.inf


class Descent:
    """After a pass, `design` is its last point, with the Lagrangian's `gradient` and χ near it."""

    def __init__(
        self, preset: Parameters, table: ValueTable, working: WorkingSet, scale: ValueScale
    ) -> None:
        self._preset, self._table, self._working, self._scale = preset, table, working, scale
        self.design = table.best
        self.region = TrustRegion(preset, table, scale, preset.initial_step)
        self.gradient: Array | None = None
        self.criticality = math.inf
        self._scenarios: list[Scenario] = []

    def run(self, plan: PassPlan) -> Steps[Stop | None]:
        """Lines 5 to 34 of Algorithm 2. Returns a verdict if no further descent is possible."""
        yield from self._begin(plan)
        preset, region = self._preset, self.region
        while self.design.x.size:
            generators = self._first_generators()
            while True:
                proposal = yield from self._propose(plan, generators)
                if self._is_enough(plan, proposal) or region.is_too_small(proposal, self.value()):
                    trial = None
                    break
                trial = yield from self._try(plan, proposal.step.d)
                if trial is None or not self._augment(plan, generators, trial):
                    break
            ratio = self._ratio(plan, proposal, trial)
            if trial is not None and ratio > preset.sufficient_decrease:
                self.design = trial
            if self.criticality <= plan.criticality or self._is_enough(plan, proposal, ratio):
                return None
            if verdict := region.update(proposal, ratio, self.design.x, self.value()):
                return verdict
        return Stop(Status.CONVERGED, "The bounds fix every variable.")

    def value(self, design: Design | None = None) -> float:
        """Ψ_𝔘: the maximum over the working set, by default at the iterate."""
        return max((design or self.design).value(scenario.u) for scenario in self._scenarios)

    def merit(self, plan: PassPlan, design: Design | None = None) -> float:
        offset = self._offset(plan, design)
        return self.value(design) + 0.5 * float(offset @ plan.extra_curvature @ offset)

    def _offset(self, plan: PassPlan, design: Design | None = None) -> Array:
        offset: Array = ((design or self.design).x - plan.start.x) / self._table.unit
        return offset

    def _begin(self, plan: PassPlan) -> Steps[None]:
        self.design, live = plan.start, self._working.live
        self.region = TrustRegion(self._preset, self._table, self._scale, plan.radius)
        values = yield from self._table.values_at(self.design, [scenario.u for scenario in live])
        # A scenario that fails at the start can have no model.
        self._scenarios = [s for s, value in zip(live, values, strict=True) if value < math.inf]

    def _first_generators(self) -> list[Scenario]:
        """Line 9. The default keeps its generators, and of many that tie it takes one."""
        top = self.value()
        highest = [s for s in self._scenarios if self.design.value(s.u) == top]
        if self._preset.paper:
            return highest
        if not any(scenario.is_generator for scenario in highest):
            highest[0].is_generator = True
        return [scenario for scenario in self._scenarios if scenario.is_generator]

    def _propose(self, plan: PassPlan, generators: list[Scenario]) -> Steps[Proposal]:
        table, region, limit = self._table, self.region, self._preset.max_curvature
        around = Neighbourhood(table, self.design, generators, region.radius, region.failing_signs)
        if self._preset.paper:
            proposal = yield from linear_proposal(around, limit)
        else:
            extra = plan.extra_curvature @ self._offset(plan), plan.extra_curvature
            proposal = yield from quadratic_proposal(around, region.stencil, extra, limit)
        for scenario in self._working.live:
            scenario.weight = 0.0
        for scenario, weight in zip(generators, proposal.step.weights, strict=True):
            scenario.weight, scenario.idle = float(weight), 0 if weight else scenario.idle
        self.gradient = proposal.step.weights @ proposal.linear.slopes / table.unit
        return proposal

    def _try(self, plan: PassPlan, d: Array) -> Steps[Design | None]:
        """The trial point, if every scenario has a value there."""
        table, region, paper = self._table, self.region, self._preset.paper
        everything = [scenario.u for scenario in self._scenarios]
        likely = everything if paper else [s.u for s in self._scenarios if s.weight > 0]
        trial = yield from try_step(table, self.design.x, d, likely, everything, self.merit(plan))
        values = np.array([trial.value(u) for u in everything])
        failed = np.flatnonzero(values == math.inf)
        region.is_blocked = bool(failed.size)
        if failed.size and not paper and np.count_nonzero(d) > 1:
            signs = yield from find_failing_signs(table, self.design.x, d, everything[failed[0]])
            region.failing_signs = np.where(signs != 0, signs, region.failing_signs)
        return trial if (values < math.inf).all() else None

    def _augment(self, plan: PassPlan, generators: list[Scenario], trial: Design) -> bool:
        """Lines 15 to 20. Returns whether the step must be computed again."""
        top = self.value(trial)
        new = [s for s in self._scenarios if trial.value(s.u) == top and s not in generators]
        if self._preset.paper:
            generators += new
            return bool(new)
        if max(trial.value(scenario.u) for scenario in generators) == top:
            return False
        new[0].is_generator, new[0].idle = True, 0
        generators.append(new[0])
        return self.merit(plan, trial) >= self.merit(plan)

    def _ratio(self, plan: PassPlan, proposal: Proposal, trial: Design | None) -> float:
        """Lines 22 to 25: ρ of (10), or zero if the iteration is not acceptable."""
        limit = self._preset.acceptability
        if self._preset.paper or limit < math.inf:
            self.criticality = proposal.linear.criticality()
        if trial is None or (limit < math.inf and self.region.radius >= limit * self.criticality):
            return 0.0
        return (self.merit(plan) - self.merit(plan, trial)) / proposal.step.decrease

    def _is_enough(self, plan: PassPlan, proposal: Proposal, ratio: float = 0.0) -> bool:
        gained = self.merit(plan, plan.start) - self.merit(plan)
        if gained <= self._scale.negligible(self.value()):
            return False
        is_far = np.linalg.norm(self._offset(plan)) >= _FAR_ENOUGH * plan.max_distance
        is_spent = plan.share > 0 and ratio <= 0 and proposal.step.decrease <= plan.share * gained
        return bool(is_far or is_spent or self.region.radius > _RUNAWAY)
