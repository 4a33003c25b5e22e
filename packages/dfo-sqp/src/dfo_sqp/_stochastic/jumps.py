"""Finds out whether the value of a sample jumps as `x` moves, as a 0/1 or a rounded loss does.

Short differences of such values are zero, or show only a smooth term beside the jumps, although
the mean has a slope.
"""

from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Problem, Steps, evaluate_all
from dfo_sqp._stochastic.sources import Batch, Source

# A line is cut into so many parts, and the most irregular part is cut again, so many times.
_PARTS, _LEVELS = 8, 7
# The most points that a search takes on each side of `x`, unless the values are level there.
POINTS = (_PARTS + 1) * _LEVELS
# A line is this many units long. Where no value changes, it grows by the second figure.
_LENGTH, _GROWTH, _MOST_GROWTHS = 0.5, 3.0, 7
# Over two levels a jump keeps this share of its size. A kink keeps 1/64, and a curve far less.
_KEPT = 0.3
# Less than this share of the values may be their floating-point rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Jump:
    """A jump's `height`, which is zero if there is none, and its `distance` from `x` in units."""

    height: float = 0.0
    distance: float = 0.0


def find_jump(
    problem: Problem, source: Source, x: Array, units: Array, count: int
) -> Steps[Jump | None]:
    """A jump in one of `count` samples; `None` if their values are level even far from `x`."""
    group = next(source.draw(count))
    # Uneven, since a function of a difference would not change along the diagonal.
    direction = _LENGTH * units * (0.6 + 0.4 * np.cos(np.arange(x.size) ** 2.0))
    for growth in range(_MOST_GROWTHS + 1):
        is_level = True
        for side in (1, -1):
            end = np.clip(x + side * _GROWTH**growth * direction, problem.lower, problem.upper)
            if (found := (yield from _narrow_down(problem, source, group, x, end))) is not None:
                if found[0]:
                    return Jump(found[0], float(np.abs((found[1] - x) / units).max()))
                is_level = False
        if not is_level:
            return Jump()
    return None


def _narrow_down(
    problem: Problem, source: Source, group: list[Batch], start: Array, end: Array
) -> Steps[tuple[float, Array] | None]:
    """The height and place of a jump; `None` if no value changes between the points."""
    heights: list[float] = []
    places = np.linspace(0, 1, _PARTS + 1)
    trend = np.vander(places[1:], 2)
    unexplained = np.eye(_PARTS) - trend @ np.linalg.pinv(trend)
    for level in range(_LEVELS if (start != end).any() else 0):
        xs = start + np.outer(places, end - start)
        if problem.remaining() < len(xs) * source.cost * sum(batch.size for batch in group):
            return 0.0, start
        if problem.keep_feasible.any():
            xs = np.array([p.x for p in (yield from evaluate_all(xs)) if p.f < np.inf])
        found = (yield from source.evaluate(list(xs), group)) if len(xs) > _PARTS else []
        if len(values := np.array([each for each in found if each is not None])) <= _PARTS:
            return 0.0, start
        changes = np.diff(values, axis=0)
        if not (level or changes.any()):
            return None
        excess = np.abs(unexplained @ changes) - _ROUNDING * np.abs(values).max(axis=0)
        heights.append(float(excess.max()))
        if heights[-1] <= 0:
            return 0.0, start
        # Among stairs the odd part may be a level one, which holds no jump.
        part = int(np.where(changes != 0, excess, -np.inf).max(axis=1).argmax())
        start, end = xs[part], xs[part + 1]
    if not heights:
        return None
    return heights[-1] * (heights[-1] > _KEPT * heights[-3]), start
