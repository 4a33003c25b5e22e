"""The trust region of Phase 1: its radius, and the verdict when no more descent is found."""

import math

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Stop
from dfo_minimax._models.radius import POOR, next_radius
from dfo_minimax._models.stencil import resolution
from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.proposals import STENCIL, Proposal
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.scales import ValueScale

# A step that the trust region cuts short is judged as if it could go this far.
LEAST_RADIUS = 1e-2
# Models that overrate the curvature of a valley promise too little, so they must promise no more
# than this share of the tolerance.
_MARGIN = 0.1
# The stencil that confirms a minimum has at most this radius.
_FINE = 1e-4
# Rounding may end the descent when this many times the tolerated decrease is left, or the second
# multiple of the values' own rounding.
_NEAR_ENOUGH, _LOST = 1e4, 30.0
# An edge of failures is approached to this distance.
_EDGE = 1e-7
# At the smallest radius, χ below this share of the values' scale counts as zero.
_FLAT = 1e-3


class TrustRegion:
    """The `radius` of steps. The next models must be fully linear within `stencil`, if it is set.

    `failing_signs` has the sign of each variable's move into failures, which steps avoid.
    """

    def __init__(
        self, preset: Parameters, pool: DesignPool, scale: ValueScale, radius: float
    ) -> None:
        self._preset, self._pool, self._scale, self.radius = preset, pool, scale, radius
        self.stencil: float | None = None
        self.failing_signs = np.zeros(pool.unit.size)
        self.is_blocked = False
        self._confirmations = 0

    def is_too_small(self, proposal: Proposal, value: float) -> bool:
        """Whether the step promises too little to pay for its point."""
        if proposal.step.decrease <= self._scale.rounding(value):
            return True
        least = _MARGIN * self._scale.negligible(value)
        return not self._preset.paper and self._possible_gain(proposal) <= least

    def update(self, proposal: Proposal, ratio: float, x: Array, value: float) -> Stop | None:
        """End an iteration, after which the iterate is `x`. Returns a verdict if it is the last."""
        preset, floor = self._preset, 10 * resolution(x, self._pool.unit)
        is_successful = ratio > preset.sufficient_decrease
        if preset.paper:
            self.radius *= preset.expansion if is_successful else 1 / preset.expansion
            floor = max(floor, self._scale.tol)
        elif ratio > 0 or not self.is_too_small(proposal, value):
            self._adapt(proposal, ratio if is_successful else 0.0)
        elif self.failing_signs.any():
            # Nothing is left to gain along the edge of the failures, so go nearer to it.
            self.failing_signs, self.is_blocked = 0 * self.failing_signs, True
            self.radius /= preset.expansion**2
        else:
            return self._confirm(proposal, x, value)
        if self.radius > max(floor, _EDGE * self.is_blocked):
            return None
        flat = _FLAT * self._scale.typical(value) + 10 * self.radius * proposal.curvature
        is_flat = not self.failing_signs.any() and proposal.linear.criticality() <= flat
        return self._verdict(proposal, x, is_flat and not self.is_blocked)

    def _possible_gain(self, proposal: Proposal) -> float:
        """A bound on the models' decrease that a small trust region cannot make small."""
        is_inside = np.linalg.norm(proposal.step.d) < 0.7 * self.radius
        growth = 1.0 if is_inside else max(1.0, LEAST_RADIUS / self.radius)
        return proposal.step.decrease * growth

    def _unbalanced_gain(self, proposal: Proposal) -> float:
        """What the Lagrangian's slope promises. At high prices, rounding may hide the step."""
        if not self._pool.merit.count:
            return 0.0
        slope, linear = proposal.multipliers @ proposal.slopes, proposal.linear
        room = np.where(slope > 0, -linear.below, linear.above)
        length = float(np.linalg.norm(slope * np.minimum(room / LEAST_RADIUS, 1.0)))
        return length * min(LEAST_RADIUS, length / (2 * proposal.curvature or 1e-300))

    def _adapt(self, proposal: Proposal, ratio: float) -> None:
        """Update the radius, and ask for better models if they may have caused a poor step."""
        is_sound = proposal.is_sound or self.stencil is not None or self.is_blocked
        length = float(np.linalg.norm(proposal.step.d))
        self.radius = next_radius(self.radius, length, ratio, self._preset.expansion, is_sound)
        self.stencil = STENCIL * self.radius if ratio < POOR and not is_sound else None
        self._confirmations = 0

    def _confirm(self, proposal: Proposal, x: Array, value: float) -> Stop | None:
        """The criticality step: only models on a small stencil can show a minimum."""
        negligible = self._scale.negligible(value)
        bent = 3 * math.sqrt(negligible / proposal.curvature) if proposal.curvature else _FINE
        fine = max(min(_FINE, bent), 100 * resolution(x, self._pool.unit))
        rounding, typical = self._scale.rounding(value), self._scale.typical(value)
        if typical:  # Beside a large constant, shorter differences are lost in its rounding.
            fine = max(fine, min(math.sqrt(rounding / typical), LEAST_RADIUS))
        is_fine = self.stencil is not None and self.stencil <= 3 * fine
        # Better models may give a multiplier to another scenario, whose turn it is then.
        self._confirmations += 1
        if (is_fine and proposal.is_sound) or self._confirmations > proposal.step.d.size + 5:
            near_enough = _NEAR_ENOUGH * (negligible - rounding) + _LOST * rounding
            gain = max(self._possible_gain(proposal), self._unbalanced_gain(proposal))
            return self._verdict(proposal, x, gain <= near_enough)
        self.stencil = self.stencil if is_fine else fine
        return None

    def _verdict(self, proposal: Proposal, x: Array, is_stationary: bool) -> Stop:
        if resolution(x, self._pool.unit) > _FINE:
            detail = "A variable's range is lost in its rounding: fix it, or move its origin."
        elif is_stationary and proposal.is_sound:
            return Stop(Status.CONVERGED)
        elif self.is_blocked or not proposal.is_sound:
            detail = "Evaluations fail right next to x: describe that edge by a bound."
        else:
            detail = "Short steps fail where x is not stationary: fun may be noisy or have a kink."
        return Stop(Status.STALLED, detail)
