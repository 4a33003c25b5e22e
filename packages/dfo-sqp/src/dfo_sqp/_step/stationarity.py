"""Whether the Lagrangian's slope is small. A short step alone may just mean a large Hessian."""

import numpy as np

from dfo_core.engine import Array
from dfo_sqp._step.derivatives import Tangent
from dfo_sqp._step.state import Parts

# At a solution the constraints cancel all but this share of the objective's slope.
_UNCANCELLED = 1e-4


def free_slopes(parts: Parts, tangent: Tangent, multipliers: Array) -> tuple[Array, Array]:
    """The objective's slopes without those that a bound holds, and what each variable can gain."""
    problem, x, slope = parts.problem, tangent.point.x, tangent.lagrangian(multipliers)
    room = np.where(slope > 0, x - problem.lower, problem.upper - x)
    gains = np.abs(slope) * np.minimum(room, parts.ruler.units(x))
    # A held variable counts as far as the constraints push back on it.
    held = np.minimum(np.abs(tangent.slopes[0]), np.abs(slope - tangent.slopes[0]))
    return np.where(room > parts.ruler.resolution(x), np.abs(tangent.slopes[0]), held), gains


def is_balanced(
    parts: Parts,
    tangent: Tangent,
    multipliers: Array,
    leniency: float = 1.0,
    errors: Array | float = 0.0,
) -> bool:
    """`errors` is the part of each slope that may be sampling error."""
    problem, point = parts.problem, tangent.point
    slopes, gains = free_slopes(parts, tangent, multipliers)
    sizes = parts.ruler.units(point.x)
    value = min(max(abs(point.f), 1.0), abs(problem.start.f - point.f))
    share = leniency * _UNCANCELLED + min(100 * problem.tol, 0.1)
    allowed = share * (slopes @ sizes + 0.1 * value) + 1e-9 * leniency * abs(point.f)
    # A long step's multipliers may belong to constraints that are still far away.
    slacks = np.maximum(-point.c - tangent.margins, 0.0)[: problem.n_ineq]
    gain = np.maximum(gains - errors * sizes, 0).sum() + multipliers[: problem.n_ineq] @ slacks
    return bool(gain <= allowed) or not tangent.slopes[0].any()
