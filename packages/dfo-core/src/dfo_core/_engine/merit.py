"""The mixed barrier and penalty function of LOG-DFL and LOG-DS."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core._engine.protocol import Point
from dfo_core._numerics.arrays import Array, Mask

# The thesis needs β > 1 / (ν - 1), and takes it barely so.
_EXCESS = 1e-9
# Keeps the reciprocal of a weight finite however long a run goes on.
_SMALLEST_WEIGHT = 1e-150


@dataclass(eq=False)
class Merit:
    """`f - barrier_weight * sum(log(-g)) + sum(violation ** exponent) / penalty_width`.

    This is (3.43) and (3.65) in Brilli's thesis. The first sum runs over the inequalities in
    `barrier`, the second over the other inequalities and the equalities.
    """

    barrier: Mask
    """Which inequalities the logarithmic barrier holds."""
    barrier_weight: float
    """ρ^log."""
    penalty_width: float
    """ρ^ext. The penalty hardens as it falls."""
    exponent: float = 2.0
    """ν, in (1, 2]."""

    def __call__(self, point: Point) -> float:
        """The merit of a point; infinite if it failed or is not strictly inside the barrier."""
        if not point.c.size or point.f == math.inf:
            return point.f
        return float(self.of(point.f, point.c))

    def of(self, f: float | Array, c: Array) -> Array:
        """The merit of values `f` and `c`, or of several with a row of `c` for each."""
        logs = np.log(-c[..., : self.barrier.size][..., self.barrier]).sum(axis=-1)
        powers = (np.abs(self._excess(c)) ** self.exponent).sum(axis=-1)
        merit = f - self.barrier_weight * logs + powers / self.penalty_width
        return np.where(np.isfinite(merit), merit, np.inf)

    def multipliers(self, c: Array) -> Array:
        """The derivative of the merit by each entry of `c`, which tends to its multiplier."""
        excess = self._excess(c)
        power = np.sign(excess) * np.abs(excess) ** (self.exponent - 1)
        estimates: Array = self.exponent * power / self.penalty_width
        inside = np.flatnonzero(self.barrier)
        estimates[inside] = self.barrier_weight / -c[inside]
        return estimates

    def slack(self, point: Point) -> float:
        """The least distance of a barrier constraint from zero: g_min."""
        return float(-point.c[: self.barrier.size][self.barrier].max(initial=-np.inf))

    def admit(self, point: Point) -> None:
        """Move every inequality that is strictly feasible at `point` to the barrier."""
        self.barrier = self.barrier | (point.c[: self.barrier.size] < 0)

    def tighten(self, step: float, slack: float, barrier_rate: float, penalty_rate: float) -> bool:
        """Apply the two published rules for ρ, and say whether one of them fired.

        The barrier's weight falls when `step <= min(barrier_weight ** β, slack ** 2)`. The
        penalty's width falls with it if `step <= penalty_width ** β` as well.
        """
        beta = 1 / (self.exponent - 1) + _EXCESS
        if step > min(np.power(self.barrier_weight, beta), slack * slack):
            return False
        if step <= np.power(self.penalty_width, beta):
            self.penalty_width = max(penalty_rate * self.penalty_width, _SMALLEST_WEIGHT)
        self.barrier_weight = max(barrier_rate * self.barrier_weight, _SMALLEST_WEIGHT)
        return True

    def _excess(self, c: Array) -> Array:
        excess = c.copy()
        excess[..., : self.barrier.size] = np.maximum(c[..., : self.barrier.size], 0.0)
        return excess
