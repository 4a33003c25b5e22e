"""A largest or smallest value, kept together with the smooth pieces that it is chosen from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dfo_core._numerics.arrays import Array

# A solver gets no more pieces for one goal or limit. Beyond that, neighbours are taken together.
MOST_PIECES = 2500


@dataclass(frozen=True, eq=False)
class Chosen:
    """A `value` that is the largest or the smallest of the `pieces`, along their first axis."""

    value: Array
    pieces: Array


Value: TypeAlias = float | Array | Chosen


def plain(value: Value) -> Array:
    return np.asarray(value.value if isinstance(value, Chosen) else value, float)


def pieces_of(value: Value, sign: int) -> Array:
    """Rows whose largest is `sign` times the value: its pieces if they are so, or else itself."""
    whole = sign * plain(value)
    if isinstance(value, Chosen) and ((sign * value.pieces).max(axis=0) == whole).all():
        return sign * value.pieces
    return whole[None]


def regrouped(pieces: Array, count: int) -> Array:
    """Just so many pieces with the same largest one. Neighbours are merged, or repeated."""
    if pieces.size == count:
        return pieces
    return np.maximum.reduceat(pieces, np.arange(count) * pieces.size // count)


def extreme(sign: int, *values: Value) -> Chosen:
    """The largest entry of one list, or the largest of several values entry by entry."""
    parts = [pieces_of(value, sign) for value in values]
    if len(parts) == 1:
        pieces = parts[0].ravel()
    else:
        pieces = np.array(np.broadcast_arrays(*(row for part in parts for row in part)))
    return Chosen(sign * pieces.max(axis=0), sign * pieces)


def magnitude(value: Value) -> Chosen:
    return extreme(1, plain(value), -plain(value))


def piecewise(function: Callable[..., Any], *values: Value) -> Value:
    """Apply a function that rises or falls in each argument, to the values and to their pieces."""
    whole = np.asarray(function(*map(plain, values)), float)
    chosen = [one for one in values if isinstance(one, Chosen)]
    if not chosen or any(one.value.shape != whole.shape for one in chosen):
        return whole
    parts = [one.pieces if isinstance(one, Chosen) else one for one in values]
    if len(chosen) == 2:
        if whole.ndim:
            return whole
        # Each pair is a piece, as of a ripple: the largest entry less the smallest.
        most = max(math.isqrt(MOST_PIECES), MOST_PIECES // min(one.pieces.size for one in chosen))
        parts = [_fewer(chosen[0], most)[:, None], _fewer(chosen[1], most)]
    with np.errstate(all="ignore"):
        pieces = np.asarray(function(*parts), float).reshape(-1, *whole.shape)
    pieces = pieces[np.isfinite(pieces).all(axis=tuple(range(1, pieces.ndim)))]
    if not pieces.size:
        return whole
    # NumPy may round an array's entries otherwise than a single number.
    ends = (end for end in (pieces.max(axis=0), pieces.min(axis=0)))
    same = next((end for end in ends if np.allclose(end, whole, rtol=1e-15, atol=0)), None)
    return whole if same is None else Chosen(np.asarray(same), pieces)


def _fewer(chosen: Chosen, most: int) -> Array:
    sign = 1 if chosen.pieces.max() == chosen.value else -1
    return sign * regrouped(sign * chosen.pieces, min(most, chosen.pieces.size))
