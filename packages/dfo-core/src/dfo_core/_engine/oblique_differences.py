"""Differences along other directions than the axes, where kept constraints block those."""

import numpy as np

from dfo_core._engine.problem import FeasibleSet
from dfo_core._engine.protocol import Point, Steps, evaluate_all
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.qp import Polyhedron, solve_qp

# A direction leans inward by this share of its length, to clear a curved boundary.
_LEAN = 0.1


def fill_in_slopes(
    problem: FeasibleSet, point: Point, slopes: Array, steps: Array, barrier: Mask | None = None
) -> Steps[Array]:
    """Replace the NaN in `slopes` from probes that the kept and the barrier constraints allow.

    Across a kept equality nothing can be probed; the slope there is taken as zero, which changes
    only that equality's multiplier. NaN stays if a probe gives no values.
    """
    if problem.pinned.any():
        # A difference so short that it passes for rounding would not match the others.
        tied = problem.linear_jacobian()[problem.pinned[problem.linear]].any(axis=0)
        slopes = np.where(np.append(True, ~problem.linear)[:, None] & tied, np.nan, slopes)
    missing = np.isnan(slopes).any(axis=0)
    kept = problem.firm(barrier)
    if not missing.any() or not kept.any():
        return slopes
    rows, high = np.nan_to_num(slopes[1:][kept]) * steps, -point.c[kept]
    is_equality = problem.pinned[kept]
    below, above = (problem.lower - point.x) / steps, (problem.upper - point.x) / steps
    lean = np.where(is_equality | problem.linear[kept], 1e-6, _LEAN) * np.abs(rows).max(axis=1)
    low, high = np.where(is_equality, 0.0, -np.inf), np.where(is_equality, 0.0, high - lean)
    identity = np.eye(steps.size)
    region = Polyhedron(below, above, rows, low, high)
    wishes = np.vstack([identity[missing], -identity[missing]])
    solutions = [solve_qp(identity, -wish, region) for wish in wishes]
    moves = [found[0] for found in solutions if found and np.abs(found[0]).max() > 1e-3]
    probes = yield from evaluate_all([point.x + steps * move for move in moves], barrier)
    if not probes or any(probe.f == np.inf for probe in probes):
        return slopes
    taken = np.array([probe.x - point.x for probe in probes])
    changes = np.array([[probe.f - point.f, *(probe.c - point.c)] for probe in probes])
    changes -= taken[:, ~missing] @ slopes[:, ~missing].T
    fitted = np.zeros_like(slopes)
    solved = np.linalg.lstsq((taken / steps)[:, missing], changes, rcond=1e-4)[0]
    fitted[:, missing] = solved.T / steps[missing]
    return np.where(np.isnan(slopes), fitted, slopes)
