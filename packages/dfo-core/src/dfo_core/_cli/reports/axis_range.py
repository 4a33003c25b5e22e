"""Chooses the part of an axis in which a run's answer and its limits can be read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dfo_core._numerics.arrays import Array, Mask

# Values are clipped to this, so that their differences stay finite.
_HUGE = 1e250
# A single goal or a violation gets a logarithmic axis if it changes by this factor.
_LOG_RATIO = 100
# So many first evaluations show how much a quantity varies. Later ones crowd around the answer.
_FIRST = 30


class AxisRange(NamedTuple):
    """The ends of an axis `near` the answer, and of one that holds the `whole` run."""

    near: tuple[float, float]
    whole: tuple[float, float]
    is_log: bool = False


def whole_range(values: Array, bounds: Sequence[float] = (), is_log: bool = False) -> AxisRange:
    """All values, with the bounds that are no further from them than they are wide."""
    values, sides = _finite(values), _finite(np.array(bounds, float))
    is_log = is_log and values.size > 0 and bool(values.min() > 0)
    if values.size:
        sides = sides[sides > 0] if is_log else sides
        places = np.log if is_log else np.asarray
        sides = sides[_is_within(places(sides), places(values), np.ptp(places(values)) or np.inf)]
    ends = _ends(np.append(values, sides))
    return AxisRange(ends, ends, is_log)


def range_around(values: Array, answer: Array, trail: Array, limits: Sequence[float]) -> AxisRange:
    """The `answer`, the limits, the `trail` of values that led there, and the values near those.

    A limit sets the scale itself: the trail counts only within the limit's own size of it.
    """
    values, lines, trail = _finite(values), _finite(np.array(limits, float)), _finite(trail)
    anchors = np.append(_finite(answer), lines)
    whole = _ends(np.append(values, anchors))
    if not values.size or not anchors.size:
        return AxisRange(whole, whole)
    size = np.abs(lines if lines.size else anchors).max() or np.inf
    core = np.append(anchors, trail[_is_within(trail, anchors, size if lines.size else np.inf)])
    if not lines.size and answer.size == 1 and _is_wide(core):
        near = values[(values > 0) & _is_within(values, core, core.max() * (_LOG_RATIO - 1))]
        return AxisRange(_ends(np.append(core, near)), whole, True)
    usual = np.median(np.abs(values[:_FIRST] - anchors[0]))
    reach = max(np.ptp(core), min(usual, size / 2)) / 2 or np.inf
    low, high = _ends(np.append(core, values[_is_within(values, core, reach)]))
    # Room beside each limit shows on which side the others lie.
    room = lines[:, None] + (high - low or min(reach, 1.0)) * np.array([-0.1, 0.1])
    near_ends = _ends(np.append([low, high], room))
    is_worth_it = np.ptp(whole) > 2 * np.ptp(near_ends)
    return AxisRange(near_ends if is_worth_it else _ends(np.append(whole, room)), whole)


def range_from_zero(values: Array, floor: float) -> AxisRange:
    """For amounts that are never negative. A logarithmic axis reaches down to `floor` at most."""
    values = _finite(values)
    whole, positive = (0.0, float(values.max(initial=0.0))), np.fmax(values[values > 0], floor)
    if not (positive.size and _is_wide(positive)):
        return AxisRange(whole, whole)
    # Zero is drawn on the edge, which must be clear of the least amount.
    return AxisRange((float(positive.min()) / (1 if values.all() else 10), whole[1]), whole, True)


def _is_wide(values: Array) -> bool:
    return bool(0 < values.min() < values.max() / _LOG_RATIO)


def _finite(values: Array) -> Array:
    return np.asarray(np.clip(values[np.isfinite(values)], -_HUGE, _HUGE))


def _is_within(values: Array, others: Array, reach: float) -> Mask:
    return np.asarray((values >= others.min() - reach) & (values <= others.max() + reach))


def _ends(values: Array) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
