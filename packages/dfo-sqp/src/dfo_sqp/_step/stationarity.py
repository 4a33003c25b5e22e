"""Whether the Lagrangian's slope is small. A short step alone may just mean a large Hessian."""

import numpy as np

from dfo_core.engine import Array
from dfo_sqp._step.derivatives import LinearModel
from dfo_sqp._step.state import SqpState

# At a solution the constraints cancel all but this share of the objective's slope.
_UNCANCELLED = 1e-4


def free_slopes(state: SqpState, model: LinearModel, multipliers: Array) -> tuple[Array, Array]:
    """The objective's slopes without those that a bound holds, and what each variable can gain."""
    problem, x, slope = state.problem, model.point.x, model.lagrangian(multipliers)
    room = np.where(slope > 0, x - problem.lower, problem.upper - x)
    gains = np.abs(slope) * np.minimum(room, state.scales.units(x))
    # A held variable counts as far as the constraints push back on it.
    held = np.minimum(np.abs(model.slopes[0]), np.abs(slope - model.slopes[0]))
    return np.where(room > state.scales.resolution(x), np.abs(model.slopes[0]), held), gains


def is_stationary(
    state: SqpState,
    model: LinearModel,
    multipliers: Array,
    leniency: float = 1.0,
    errors: Array | float = 0.0,
) -> bool:
    """`errors` is the part of each slope that may be sampling error."""
    problem, point = state.problem, model.point
    slopes, gains = free_slopes(state, model, multipliers)
    sizes = state.scales.units(point.x)
    value = min(max(abs(point.f), 1.0), abs(problem.start.f - point.f))
    share = leniency * _UNCANCELLED + min(100 * problem.tol, 0.1)
    allowed = share * (slopes @ sizes + 0.1 * value) + 1e-9 * leniency * abs(point.f)
    # A long step's multipliers may belong to constraints that are still far away.
    slacks = np.maximum(-point.c - model.margins, 0.0)[: problem.n_ineq]
    gain = np.maximum(gains - errors * sizes, 0).sum() + multipliers[: problem.n_ineq] @ slacks
    return bool(gain <= allowed) or not model.slopes[0].any()
