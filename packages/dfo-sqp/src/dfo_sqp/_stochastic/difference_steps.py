"""The steps of differences on common samples, which must be long enough to change the values."""

import numpy as np

from dfo_core.engine import Array, Mask, VariableScales

# Longer than for exact values, since a sample's value may be far larger than the mean.
_FIRST_SHARE = 3e-7
# Rounding may be this share of the steepest slope that a variable has had.
_HIDDEN = 1e-4
_FASTEST_GROWTH, _LONGEST_SHARE = 300.0, 0.02
# A variable that has fallen below its unit is measured by its own size, down to this share.
_SMALLEST = 1e-3


class DifferenceSteps:
    """`errors` is what rounding has done to the last slopes."""

    def __init__(self, scales: VariableScales, start: Array, paper: bool) -> None:
        self._scales, self._first, self._may_fall = scales, np.abs(start), not paper
        self._shares = np.full(start.size, _FIRST_SHARE)
        self._steepest, self.errors = np.zeros((2, start.size))
        self._is_centred = False

    @property
    def is_central(self) -> Mask:
        """A lengthened step is taken to both sides, or the curvature would spoil it."""
        return (self._shares > _FIRST_SHARE) | self._is_centred

    def centre(self) -> bool:
        """Take all steps to both sides from now on. Returns whether that is a change."""
        is_new, self._is_centred = not self.is_central.all(), True
        return is_new

    def own_units(self, x: Array) -> Array:
        """After a far start, the unit of a variable may be much larger than the variable."""
        units = self._scales.units(x)
        fallen = np.clip(np.abs(x), _SMALLEST * units, units)
        return np.where(self._may_fall & (np.abs(x) < self._first), fallen, units)

    def at(self, x: Array) -> Array:
        units = np.where(self._shares > _FIRST_SHARE, self._scales.units(x), self.own_units(x))
        steps: Array = self._shares * units
        return steps

    def watch(self, values: Array, slopes: Array, steps: Array) -> None:
        """Take note of the `values` of some samples, and their `slopes` over `steps`."""
        mantissas = np.frexp(np.append(values, values[0] + slopes[0] * steps))[0]
        is_single = np.allclose(mantissas, mantissas.astype(np.float32), rtol=1e-15, atol=0)
        epsilon = float(np.finfo(np.float32 if is_single else float).eps)
        self.errors = epsilon * np.abs(values).mean() / np.abs(steps)
        self._steepest = np.maximum(self._steepest, np.abs(slopes).mean(axis=0) - self.errors)

    def lengthen(self) -> bool:
        """Lengthen the steps whose slopes are lost in rounding. Returns whether any were."""
        excess = self.errors / (_HIDDEN * self._steepest)
        which = (excess > 1) & (self._shares < _LONGEST_SHARE)
        longer = np.minimum(self._shares * np.minimum(10 * excess, _FASTEST_GROWTH), _LONGEST_SHARE)
        self._shares[which], self.errors[which] = longer[which], 0.0
        return bool(which.any())
