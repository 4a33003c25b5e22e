"""Leaving a saddle, to which first derivatives lead from a symmetric start."""

import numpy as np

from dfo_core.engine import Array, LinearModel, Point, Steps, evaluate
from dfo_sqp._step.state import SqpState

# How far the suspect variables are moved, relative to their size: without noise, and with it.
_NUDGE, _NOISY_NUDGE = 0.02, 0.3
_NOTHING = 1e-5


def leave_saddle(state: SqpState, model: LinearModel, multipliers: Array) -> Steps[Point | None]:
    """Move the variables that nothing has pushed, if that lowers the Lagrangian."""
    problem, point, differentiator = state.problem, model.point, state.differentiator
    sizes = state.scales.sizes(point.x)
    relevant = np.append(True, multipliers != 0)
    slopes = np.abs(model.slopes * sizes)[relevant]
    if differentiator.is_noisy and differentiator.curvatures is not None:
        assert model.errors is not None
        limits = 10 * (model.errors * sizes)[relevant]
        is_level = (slopes <= limits).all(axis=0)
        is_concave = differentiator.curvatures[0] + multipliers @ differentiator.curvatures[1:] < 0
        move = _NOISY_NUDGE * (is_concave & is_level)
    else:
        hidden_by_noise = (slopes <= _NOTHING * slopes.max(axis=1, keepdims=True)).all(axis=0)
        hidden_by_noise |= slopes[0].max() < _NOTHING * abs(problem.start.f - point.f)
        move = _NUDGE * (hidden_by_noise & (np.abs(point.x - problem.start.x) <= _NOTHING * sizes))
    if not move.any():
        return None
    trial = yield from nudge(state, point, move)
    doubt = 2 * np.append(1.0, np.abs(multipliers)) @ differentiator.noise[0]
    gain = point.f - trial.f + multipliers @ (point.c - trial.c)
    return trial if gain > doubt + 1e-8 * (abs(point.f) + slopes[0].max()) else None


def nudge(state: SqpState, point: Point, shares: Array) -> Steps[Point]:
    """Move each variable by a share of its size, to its roomier side."""
    sides = np.where(state.problem.upper - point.x >= point.x - state.problem.lower, 1.0, -1.0)
    return (yield from evaluate(point.x + shares * sides * state.scales.sizes(point.x)))
