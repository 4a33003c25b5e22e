"""Leaving a saddle, to which first derivatives lead from a symmetric start."""

import numpy as np

from dfo_core.engine import Array, Point, Steps, evaluate
from dfo_sqp._step.derivatives import Tangent
from dfo_sqp._step.state import Parts

# How far the suspect variables are moved, relative to their size: without noise, and with it.
_NUDGE, _NOISY_NUDGE = 0.02, 0.3
_NOTHING = 1e-5


def leave_saddle(parts: Parts, tangent: Tangent, multipliers: Array) -> Steps[Point | None]:
    """Move the variables that nothing has pushed, if that lowers the Lagrangian."""
    problem, point, differentiator = parts.problem, tangent.point, parts.differentiator
    sizes = parts.ruler.sizes(point.x)
    relevant = np.append(True, multipliers != 0)
    slopes = np.abs(tangent.slopes * sizes)[relevant]
    if differentiator.is_noisy and differentiator.bends is not None:
        assert tangent.errors is not None
        limits = 10 * (tangent.errors * sizes)[relevant]
        is_level = (slopes <= limits).all(axis=0)
        is_concave = differentiator.bends[0] + multipliers @ differentiator.bends[1:] < 0
        move = _NOISY_NUDGE * (is_concave & is_level)
    else:
        unfelt = (slopes <= _NOTHING * slopes.max(axis=1, keepdims=True)).all(axis=0)
        unfelt |= slopes[0].max() < _NOTHING * abs(problem.start.f - point.f)
        move = _NUDGE * (unfelt & (np.abs(point.x - problem.start.x) <= _NOTHING * sizes))
    if not move.any():
        return None
    trial = yield from nudge(parts, point, move)
    doubt = 2 * np.append(1.0, np.abs(multipliers)) @ differentiator.noise[0]
    gain = point.f - trial.f + multipliers @ (point.c - trial.c)
    return trial if gain > doubt + 1e-8 * (abs(point.f) + slopes[0].max()) else None


def nudge(parts: Parts, point: Point, shares: Array) -> Steps[Point]:
    """Move each variable by a share of its size, to its roomier side."""
    sides = np.where(parts.problem.upper - point.x >= point.x - parts.problem.lower, 1.0, -1.0)
    return (yield from evaluate(point.x + shares * sides * parts.ruler.sizes(point.x)))
