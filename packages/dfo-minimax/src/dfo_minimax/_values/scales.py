"""The size that changes of value are measured against."""

import sys
from dataclasses import dataclass

_ROUNDING = 8 * sys.float_info.epsilon
# Where the worst case nears zero, its size is still this share of the variation.
_LEAST_SHARE = 1e-4


@dataclass(eq=False)
class ValueScale:
    """`first` is the worst value at the start, and `spread` how much values vary with `u` there.

    `nearby` is how much they vary over a short step in `x`, as last measured. The paper preset
    begins with `per_unit`, their change over a unit of `x` at the start.
    """

    tol: float
    first: float = 0.0
    spread: float = 0.0
    nearby: float = sys.float_info.max
    per_unit: float | None = None

    def variation(self, value: float) -> float:
        """How much the run has seen values vary, by a measure that no unit of `x` affects."""
        return max(self.spread, abs(self.first - value))

    def typical(self, value: float) -> float:
        variation = self.variation(value)
        if self.per_unit is not None:
            return min(max(abs(value), 1.0), max(variation, self.per_unit))
        # After a far start, the gain says nothing of the accuracy that is wanted.
        return min(variation, max(abs(value), min(_LEAST_SHARE * variation, self.nearby)))

    def negligible(self, value: float) -> float:
        """The change of value that meets the stopping test."""
        return self.tol * self.typical(value) + self.rounding(value)

    @staticmethod
    def rounding(value: float) -> float:
        return _ROUNDING * abs(value)
