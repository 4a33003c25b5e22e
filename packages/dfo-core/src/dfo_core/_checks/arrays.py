"""The one place where a user's numbers become floats."""

import numbers
import reprlib
from typing import Any

import numpy as np

from dfo_core._numerics.arrays import Array


def as_floats(value: Any, name: str) -> Array:
    """Copy `value` to a float array, refusing what NumPy would convert wrongly in silence."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: {reprlib.repr(value)}") from None
    kind = array.dtype.kind
    if kind in "fiub" or (kind == "O" and all(map(_is_real, array.flat))):
        return array.astype(float, copy=False)
    raise TypeError(f"{name} must consist of real numbers, not {reprlib.repr(value)}")


def _is_real(item: object) -> bool:
    return isinstance(item, numbers.Number) and not isinstance(item, complex)


def as_vector(value: Any, name: str, size: int | None = None) -> Array:
    """Like `as_floats`, in one dimension. With `size`, one number stands for all entries."""
    array = np.atleast_1d(as_floats(value, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}")
    if size is None or array.size == size:
        return array
    if array.size != 1:
        raise ValueError(f"{name} has {array.size} entries, but {size} are needed")
    return np.repeat(array, size)


def as_limits(lower: Any, upper: Any, name: str, size: int | None = None) -> tuple[Array, Array]:
    """Read the two sides of bounds or of a constraint; `None` leaves a side open."""
    low = as_vector(_fill_open(lower, -np.inf), f"the lower side of {name}", size)
    high = as_vector(_fill_open(upper, np.inf), f"the upper side of {name}", size)
    if low.size != high.size and 1 not in (low.size, high.size):
        raise ValueError(f"{name} has {low.size} lower but {high.size} upper limits")
    low, high = (np.array(side) for side in np.broadcast_arrays(low, high))
    wrong = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if wrong.any():
        i = int(wrong.argmax())
        raise ValueError(
            f"{name}: no number lies between the lower limit {low[i]} and the upper limit "
            f"{high[i]} at index {i}"
        )
    return low, high


def _fill_open(side: Any, infinity: float) -> Any:
    if side is None:
        return infinity
    if isinstance(side, list | tuple) or (isinstance(side, np.ndarray) and side.dtype == object):
        entries = np.atleast_1d(side) if isinstance(side, np.ndarray) else side
        return [infinity if entry is None else entry for entry in entries]
    return side
