"""Points on the grid that meet the linear constraints, which cost no evaluation to find."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.quadratic_fit import Quadratics

# A limit on the time would make a run depend on the machine.
_MOST_NODES = 20_000
_MOST_CUTS = 12
# A gain counts from this share of what a step on the grid changes.
_LEAST_GAIN = 1e-4


def binds_grid(problem: Problem, rows: np.ndarray) -> bool:
    """Whether any of these constraints is linear, and involves a variable on the grid."""
    assert problem.grid is not None
    return bool(problem.linear_jacobian()[rows[problem.linear]][:, problem.grid.mask].any())


def nearest_feasible(problem: Problem, point: Point, cuts: Array | None = None) -> Array | None:
    """The `x` nearest to `point` that meets the linear constraints, if one is found.

    The step to it also has `cut[:-1] @ step <= cut[-1]` for each row of `cuts`.
    """
    assert problem.grid is not None
    x, size, is_stepped = point.x, point.x.size, problem.grid.mask
    cuts = np.zeros((0, size + 1)) if cuts is None else cuts
    units = np.where(is_stepped, problem.grid.spacing(x), 1.0)
    rows = np.vstack([problem.linear_jacobian(), cuts[:, :-1]]) * units
    high = np.append(-point.c[problem.linear], cuts[:, -1])
    is_level = np.append(problem.is_equality[problem.linear], np.zeros(len(cuts), bool))
    norms = np.fmax(np.abs(rows).max(axis=1), 1e-300)
    room = np.array([x - problem.lower, problem.upper - x]) / units
    room[:, is_stepped] = np.floor(room[:, is_stepped] + 1e-6)
    is_curved = False if problem.logarithmic is None else problem.logarithmic
    room[:, problem.grid.is_uneven | is_curved] = 0.0
    # The unknowns are the step and its absolute values. With the step split into its upward and
    # downward parts, HiGHS meets errors of rounding and prints them.
    zeros, eye = np.zeros(size), np.eye(size)
    limits = np.where(is_level, high, -np.inf) / norms, high / norms
    found = milp(
        np.append(zeros, units / units.max() + 1e-3),
        constraints=[
            LinearConstraint(np.hstack([rows / norms[:, None], 0 * rows]), *limits),
            LinearConstraint(np.block([[eye, eye], [-eye, eye]]), 0.0),
        ],
        integrality=np.append(is_stepped, zeros),
        bounds=Bounds(np.append(-room[0], zeros), np.append(room[1], zeros + np.inf)),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.1},
    )
    return None if found.x is None else problem.grid.nearest(x + units * found.x[:size])


def nearest_better(problem: Problem, point: Point, models: Quadratics) -> Array | None:
    """The nearest `x` that meets the linear constraints and is better by the `models`.

    Each point that the models reject adds their tangent planes there, as in Kelley's method.
    """
    assert problem.grid is not None
    step, is_curved = 0 * point.x, ~problem.linear & ~problem.is_equality
    least = _LEAST_GAIN * float(np.abs(models.gradients[0] * problem.grid.spacing(point.x)).max())
    most = np.append(point.f - least, np.where(is_curved, 0.0, np.inf))
    cuts = np.zeros((0, step.size + 1))
    for attempt in range(_MOST_CUTS if least > 0 else 0):
        values, slopes = models.at(step)
        is_cut = values > most if attempt else most < np.inf
        if not is_cut.any():
            return point.x + step
        limits = slopes @ step + most - values - np.append(least, 0 * point.c)
        cuts = np.vstack([cuts, np.column_stack([slopes, limits])[is_cut]])
        if (x := nearest_feasible(problem, point, cuts)) is None:
            break
        step = x - point.x
    return None
