"""`log_scale`: the variables whose logarithm is searched."""

from typing import Any

import numpy as np

from dfo_core._numerics.arrays import Array
from dfo_core._numerics.logarithms import from_logarithms, to_logarithms
from dfo_core._problem.variable_kinds.multiples import read_flags

# In roundings, and nearest first: where to look for the logarithm that gives a value exactly.
_SHIFTS = np.array(sorted(np.arange(-8, 9) / 4, key=abs))
# Where a bound is open. A run that comes anywhere near is unbounded.
_LARGEST = 1e300


class LogScale:
    """The variables searched by logarithm. `anchors` has their starts, and zero for the others."""

    def __init__(self, log_scale: Any, x0: Array, lower: Array, upper: Array) -> None:
        flags = read_flags(log_scale, "log_scale", x0.size)
        if (wrong := flags & (lower <= 0) & (upper >= 0)).any():
            i = int(wrong.argmax())
            raise ValueError(
                f"log_scale is set for variable {i}, which can reach zero: its bounds are "
                f"{lower[i]} and {upper[i]}. Give it a positive lower bound."
            )
        self.is_asked_for = bool(flags.any())
        self.anchors = np.where(flags & (lower < upper), x0, 0.0)
        self.is_used = bool(self.anchors.any())
        self._lower, self._upper = np.maximum(lower, -_LARGEST), np.minimum(upper, _LARGEST)
        self._least, self._most = (to_logarithms(side, self.anchors) for side in (lower, upper))

    def to_user(self, mapped: Array) -> Array:
        """Within the bounds, and exactly on one whose logarithm is given."""
        x = np.clip(from_logarithms(mapped, self.anchors), self._lower, self._upper)
        is_start = mapped == 1
        x = np.where((mapped <= self._least) & ~is_start, self._lower, x)
        x = np.where((mapped >= self._most) & ~is_start, self._upper, x)
        return np.where(self.anchors != 0, x, mapped)

    def from_user(self, x: Array) -> Array:
        """The exact inverse of `to_user`, so that no point is paid for again."""
        mapped = to_logarithms(x, self.anchors)
        with np.errstate(invalid="ignore"):
            shifts = np.multiply.outer(_SHIFTS, np.nan_to_num(np.spacing(1 + np.abs(mapped))))
        tried = mapped + shifts * (self.anchors != 0)
        which = (self.to_user(tried) == x).argmax(axis=0)
        return np.asarray(np.take_along_axis(tried, which[None], 0)[0])
