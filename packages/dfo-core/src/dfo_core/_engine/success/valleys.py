"""Following a level valley far out, to see whether it is a plateau from which the values fall."""

import math
from typing import NamedTuple

import numpy as np

from dfo_core._engine.protocol import Steps, together
from dfo_core._engine.success.lines import CLEAR, TOO_CLEAR
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array

_GROWTH, _BISECTIONS, _CORRECTIONS = 3.0, 8, 6
# In the variables' sizes: a floor is followed from the first length to the second.
_NEAREST, _FARTHEST = 0.05, 1e3
# The cosine between the first step and the last along a straight floor.
_STRAIGHT = 0.95
# A rise to less than this multiple of a clear one has passed over no dip.
_GRADUAL = 3.0
# Multiples of a step whose point fails.
_RETRIES = (1.0, 1.15, 0.85)


class Sides(NamedTuple):
    """Whether a floor stays straight and level to its end on some side, and rises on some side."""

    is_endless: bool = False
    has_rise: bool = False

    @property
    def is_plateau(self) -> bool:
        return self.is_endless and self.has_rise


def follow_valley(probes: Probes, step: Array, ways: Array, curvatures: Array) -> Steps[Sides]:
    """Follow a floor both ways from `step`, unless the values fall. `ways` lead up its walls."""
    # Each wall is probed over a length that changes the values clearly.
    walls = ways * np.sqrt(4 * CLEAR * probes.margin / curvatures)[:, None]
    step, sides = step * min(1.0, _NEAREST * probes.longest(step)), []
    for side in (1, -1):
        if probes.has_lower_lagrangian or probes.has_better:
            return Sides()
        sides.append((yield from _follow(probes, walls, side * step)))
    return Sides(*map(any, zip(*sides, strict=True)))


def _follow(probes: Probes, walls: Array, step: Array) -> Steps[Sides]:
    """Lengthen `step` while the floor stays level, then look at the place where that ends."""
    # Between walls, the floor is not found exactly.
    levels, level, rise = [0 * step], probes.margin * (CLEAR if walls.size else 1.0), 0.0
    while probes.longest(step) > 1 / _FARTHEST:
        end, rise = yield from _floor(probes, walls, step)
        if not -probes.margin <= rise <= level:
            break
        levels.append(end)
        # A bound or a constraint may keep the step from growing.
        if probes.longest(end) > 2 * probes.longest(step):
            break
        step = (_GROWTH if walls.size else _GROWTH**2) * end
    if not rise > level:
        near, far = (one / probes.sizes for one in (levels[len(levels) > 1], levels[-1]))
        is_straight = near @ far > _STRAIGHT * np.linalg.norm(near) * np.linalg.norm(far)
        return Sides(is_endless=is_straight and np.abs(far).max() >= 1 and not rise > probes.margin)
    has_rise = rise < math.inf
    for _ in range(_BISECTIONS if len(levels) > 2 or rise > TOO_CLEAR * level else 0):
        if probes.has_lower_lagrangian or level < rise < _GRADUAL * level:
            break
        end, rise = yield from _floor(probes, walls, middle := (levels[-1] + step) / 2)
        levels[-1], step = (end, step) if rise <= level else (levels[-1], middle)
    return Sides(has_rise=has_rise)


def _floor(probes: Probes, walls: Array, step: Array) -> Steps[tuple[Array, float]]:
    """Newton steps down the walls. Returns their end and its rise, which is NaN if infeasible."""
    given, last = step, math.inf
    for attempt in range(1 + _CORRECTIONS):
        point = yield from probes.first_valued(np.outer(_RETRIES, step), is_feasible=True)
        if not probes.is_feasible(point):
            return step, math.inf if point.failed else math.nan
        rise, step = probes.change(point), point.x - probes.centre.x
        if rise <= probes.margin or not walls.size or rise > 0.7 * last or attempt == _CORRECTIONS:
            break
        beside = yield from together(map(probes.at, step + np.vstack([walls, -walls])))
        up, down = np.reshape([*map(probes.change, beside)], (2, -1))
        bends = np.fmax(up + down - 2 * rise, CLEAR * probes.margin)
        moves = np.nan_to_num((down - up) / 2 / bends, posinf=0.0, neginf=0.0)
        if moves**2 @ np.nan_to_num(bends) <= rise / 3:
            break
        shares = (np.abs(one / probes.steps).max() for one in (given, moves @ walls))
        step, last = step + min(1.0, np.divide(*shares)) * moves @ walls, rise
    return step, rise
