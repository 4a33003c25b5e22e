"""Phase 1: descent on the maximum over the working set, by manifold sampling.

That method models only the scenarios that have been the highest nearby, called the generators.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Steps, Stop
from dfo_minimax._models.constraint_models import ConstraintModels
from dfo_minimax._models.moving_peak import MovingPeak
from dfo_minimax._models.radius import POOR, next_radius
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.generators import Generators
from dfo_minimax._phase_one.proposals import (
    STENCIL,
    Neighbourhood,
    Proposal,
    linear_proposal,
    quadratic_proposal,
)
from dfo_minimax._phase_one.subproblem import Step
from dfo_minimax._phase_one.trial_point import find_failing_signs, try_step
from dfo_minimax._phase_one.trust_region import TrustRegion
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.scales import ValueScale
from dfo_minimax._values.working_set import Scenario, WorkingSet

# A pass ends at this share of `max_distance`; and at this radius, for the driver to see a runaway.
_FAR_ENOUGH, _RUNAWAY = 0.7, 1e18
# Before a step, a peak is climbed while its model promises this share of the step's decrease, or
# of the tolerance; but only so many times.
_WORTH_CLIMBING, _MOST_CLIMBS = 0.25, 3
# A pass ends if that does not settle the peaks, or if more than so many steps are taken back: the
# searches of Phase 2 climb more surely.
_MOST_SETBACKS = 3
# Moving scenarios can be merged and added again without end, so a step is judged after this many.
_MOST_ATTEMPTS = 30


@dataclass(frozen=True, eq=False)
class PassPlan:
    """One run of Phase 1, called a pass, from `start` with a first `radius`.

    It ends when χ is at most `criticality` (the paper's ε_k), when the next step promises less
    than `share` of what the pass has gained, or about `max_distance` away from the start.
    If it `moves` scenarios, they follow their peaks in `u`.
    """

    start: Design
    radius: float
    criticality: float = -math.inf
    share: float = 0.0
    max_distance: float = math.inf
    moves: bool = False


@dataclass(frozen=True, eq=False)
class _Move:
    """A step that was accepted, from a `start` at which the scenarios were these `us`."""

    start: Design
    us: dict[Scenario, Array]
    step: Step


class Descent:
    """Runs the passes of Phase 1. If it `starts_far` away, its first step is by linear models.

    After a pass, `design` is its last point, with χ and the last `proposal` near it. The proposal's
    `multipliers` belong to the `modelled` scenarios, then to the constraints on `x`.
    """

    def __init__(
        self,
        preset: Parameters,
        pool: DesignPool,
        working: list[WorkingSet],
        scale: ValueScale,
        *,
        starts_far: bool,
    ) -> None:
        self._preset, self._pool, self._working, self._scale = preset, pool, working, scale
        self.design, self._constraints = pool.best, ConstraintModels(pool)
        self.region = TrustRegion(preset, pool, scale, preset.initial_step)
        self.generators = Generators(pool, working, moves=False)
        self.proposal: Proposal | None = None
        self.modelled: list[Scenario] = []
        self.criticality = math.inf
        self._last: _Move | None = None
        self._takes_wide_step = starts_far

    def run(self, plan: PassPlan) -> Steps[Stop | None]:
        """Lines 5 to 34 of Algorithm 2. Returns a verdict if no further descent is possible."""
        preset, pool, self.design = self._preset, self._pool, plan.start
        self.region = region = TrustRegion(preset, pool, self._scale, plan.radius)
        self.generators = Generators(pool, self._working, plan.moves)
        self._last, setbacks = None, 0
        yield from self.generators.begin(self.design)
        while self.design.x.size:
            self._choose_generators()
            for attempt in count():
                proposal = yield from self._propose()
                if self._takes_back():
                    if (setbacks := setbacks + 1) > _MOST_SETBACKS:
                        return None
                    yield from self.generators.begin(self.design)
                    self._choose_generators()
                    continue
                if self._unsettled(proposal):
                    return None
                trial, places = None, self.generators.places(proposal.peaks, proposal.step.d)
                if self._is_enough(plan, proposal) or region.is_too_small(proposal, self.value()):
                    break
                trial = yield from self._try(proposal.step.d, places)
                if trial is None and region.is_blocked and self.generators.hold_still():
                    continue
                if plan.moves and attempt >= _MOST_ATTEMPTS:
                    break
                if trial is None or not (yield from self._augment(trial, places)):
                    break
            ratio = self._ratio(proposal, trial)
            self._takes_wide_step = False
            if trial is not None and ratio > preset.sufficient_decrease:
                us = {scenario: scenario.u for scenario in places}
                self._last = _Move(self.design, us, proposal.step) if proposal.peaks else None
                self.design = trial
                for scenario, u in places.items():
                    self.generators.move(scenario, u)
                yield from pool.values_at(trial, [s.u for s in self.generators.scenarios])
            if self.criticality <= plan.criticality or self._is_enough(plan, proposal, ratio):
                return None
            if verdict := region.update(proposal, ratio, self.design.x, self.value()):
                return verdict
        return Stop(Status.CONVERGED, "The bounds fix every variable.")

    def value(self) -> float:
        """The merit at the iterate, as far as it is known. Without constraints that is Ψ_𝔘."""
        return self._pool.merit(self.design)

    def _takes_back(self) -> bool:
        """Judge the last step again, since its peaks may have proved higher than at its trial.

        Returns whether it has been taken back.
        """
        if (last := self._last) is None:
            return False
        ratio = (self._pool.merit(last.start) - self.value()) / last.step.decrease
        if ratio >= POOR:
            return False
        length, self._last = float(np.linalg.norm(last.step.d)), None
        self.region.radius = next_radius(
            self.region.radius, length, 0.0, self._preset.expansion, True
        )
        self.region.stencil = STENCIL * self.region.radius
        if ratio > 0:
            return False
        self.design = last.start
        for scenario, u in last.us.items():
            self.generators.move(scenario, u)
        return True

    def _choose_generators(self) -> None:
        if self._preset.paper:
            self.generators.choose_highest(self.design)
        else:
            self.generators.choose(self.design, 1.01 * STENCIL * self.region.radius)

    def _propose(self) -> Steps[Proposal]:
        """The models, once their peaks are so near the scenarios that the step can be judged."""
        generators, climbs = self.generators, _MOST_CLIMBS
        while True:
            proposal = yield from self._model()
            if proposal.peaks and generators.merge(self.design, proposal.peaks):
                continue
            if not (climbs and (peaks := self._unsettled(proposal))):
                return proposal
            yield from generators.climb(self.design, peaks)
            climbs -= 1

    def _unsettled(self, proposal: Proposal) -> dict[Scenario, MovingPeak]:
        """The peaks that are too far above their scenarios for the step to be judged."""
        least = _WORTH_CLIMBING * max(proposal.step.decrease, self._scale.negligible(self.value()))
        return {
            scenario: peak
            for scenario, peak in proposal.peaks.items()
            if scenario.weight and self._pool.merit.price(scenario.output) * peak.gain > least
        }

    def _model(self) -> Steps[Proposal]:
        pool, region, limit = self._pool, self.region, self._preset.max_curvature
        modelled, moving = self.generators.modelled[:], self.generators.moving
        constraints, radius, signs = self._constraints, region.radius, region.failing_signs
        around = Neighbourhood(pool, self.design, modelled, moving, constraints, radius, signs)
        if self._preset.paper:
            proposal = yield from linear_proposal(around, limit)
        elif self._takes_wide_step and not pool.merit.count:
            # By the slopes over the whole trust region. A start at a nominal minimum often lies in
            # a narrow basin, which accurate models would never leave.
            proposal = yield from linear_proposal(around, 0.0)
        else:
            proposal = yield from quadratic_proposal(around, region.stencil, limit)
        for working in self._working:
            for scenario in working.live:
                scenario.weight = 0.0
        weights, own = np.split(proposal.multipliers, [len(modelled)])
        for scenario, weight in zip(modelled, weights, strict=True):
            scenario.weight, scenario.idle = float(weight), 0 if weight else scenario.idle
        totals = np.bincount([s.output for s in modelled], weights, len(self._working))
        pool.merit.multipliers = np.append(totals[1:], own)
        self.proposal, self.modelled = proposal, modelled
        return proposal

    def _try(self, d: Array, places: dict[Scenario, Array]) -> Steps[Design | None]:
        """The trial point, if every scenario has a value at its place there."""
        pool, region, paper = self._pool, self.region, self._preset.paper
        everything = list(places.values())
        likely = [u for scenario, u in places.items() if paper or scenario.weight > 0]
        trial = yield from try_step(
            pool, self.design.x, d, likely or everything[:1], everything, self.value()
        )
        if trial.point is not None and trial.is_barred and not trial.point.failed:
            # No other constraint may outbid one that is kept.
            pool.merit.raise_prices(pool.merit.is_kept & (pool.merit.values(trial) > 0), 2.0)
            return None
        values = np.array([trial.value(u) for u in everything])
        failed = np.flatnonzero(values == math.inf)
        region.is_blocked = bool(failed.size)
        if failed.size and not paper and not self.generators.moving and np.count_nonzero(d) > 1:
            signs = yield from find_failing_signs(pool, self.design.x, d, everything[failed[0]])
            region.failing_signs = np.where(signs != 0, signs, region.failing_signs)
        is_refuted = not (paper or failed.size) and pool.merit(trial) >= self.value()
        return trial if (values < math.inf).all() or is_refuted else None

    def _augment(self, trial: Design, places: dict[Scenario, Array]) -> Steps[bool]:
        """Model the worst cases at `trial` (lines 15 to 20). Returns whether to step again."""
        if self._preset.paper:
            return self.generators.add_highest(trial)
        is_added = yield from self.generators.add_worst(self.design, trial, places)
        return is_added and self._pool.merit(trial) >= self.value()

    def _ratio(self, proposal: Proposal, trial: Design | None) -> float:
        """Lines 22 to 25: ρ of (10), or zero if the iteration is not acceptable."""
        limit = self._preset.acceptability
        if self._preset.paper or limit < math.inf:
            self.criticality = proposal.linear.criticality()
        if trial is None or (limit < math.inf and self.region.radius >= limit * self.criticality):
            return 0.0
        return max(self.value() - self._pool.merit(trial), 0.0) / proposal.step.decrease

    def _is_enough(self, plan: PassPlan, proposal: Proposal, ratio: float = 0.0) -> bool:
        gained = self._pool.merit(plan.start) - self.value()
        if gained <= self._scale.negligible(self.value()):
            return False
        distance = np.linalg.norm((self.design.x - plan.start.x) / self._pool.unit)
        is_spent = plan.share > 0 and ratio <= 0 and proposal.step.decrease <= plan.share * gained
        is_far = distance >= _FAR_ENOUGH * plan.max_distance
        return bool(is_far or is_spent or self.region.radius > _RUNAWAY)
