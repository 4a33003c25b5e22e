"""The generalised Cauchy step (Algorithm 3), which secures the paper's least decrease (13)."""

import math
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Polyhedron, solve_qp
from dfo_minimax._phase_one.subproblem import Step, Subproblem

# κ_ubs, κ_lbs, κ_frd and κ_epp, which the paper leaves open within these ranges.
_ENOUGH, _TOO_MUCH, _LONG_ENOUGH, _FLAT_ENOUGH = 0.1, 0.9, 0.5, 0.25
FRACTION = min(_ENOUGH * _LONG_ENOUGH / 2, 2 * _ENOUGH * (1 - _TOO_MUCH))
_MOST_TRIALS = 60


def required_decrease(criticality: float, curvature: float, radius: float) -> float:
    """The right side of (13), for a bound `curvature` on the Hessian's norm."""
    return FRACTION * criticality * min(criticality / (curvature or math.ulp(0.0)), radius, 1.0)


def safeguarded(subproblem: Subproblem, step: Step, radius: float) -> Step:
    """`step` if it achieves (13), and otherwise the Cauchy step."""
    curvature = float(np.linalg.norm(subproblem.hessian))
    bound = subproblem.criticality_bound(step.weights)
    if step.decrease >= required_decrease(bound, curvature, radius):
        return step
    if step.decrease >= required_decrease(subproblem.criticality(), curvature, radius):
        return step
    d = cauchy_step(subproblem, radius)
    decrease = subproblem.decrease(d)
    return Step(d, decrease, step.weights) if decrease > step.decrease else step


def cauchy_step(subproblem: Subproblem, radius: float) -> Array:
    """A Goldstein search along the projection of `(d, z) = (0, -r)` on the constraints of (P)."""
    # The arc mixes d and z, so values are measured in units of the steepest slope.
    unit = float(np.linalg.norm(subproblem.slopes, axis=1).max()) or 1.0
    rows, size = np.hstack([subproblem.slopes / unit, -subproblem.groups]), subproblem.below.size
    levels = np.full(len(subproblem.starts), np.inf)
    feasible = Polyhedron(
        np.append(subproblem.below, -levels),
        np.append(subproblem.above, levels),
        rows,
        np.full(len(rows), -np.inf),
        subproblem.gaps / unit,
    )
    short, long, r, best = 0.0, math.inf, radius, np.zeros(subproblem.below.size)
    for _ in range(_MOST_TRIALS):
        point = _descend(feasible, r, size)
        d, z = point[:size], point[size:].sum()
        length, value = np.linalg.norm(d), z + 0.5 * d @ subproblem.hessian @ d / unit
        if length > radius or value > _ENOUGH * z:
            long = r
        elif (
            length < _LONG_ENOUGH * radius
            and value < _TOO_MUCH * z
            and np.linalg.norm(_descend(_tangent_cone(feasible, point), 1.0, size))
            > _FLAT_ENOUGH * abs(z) / radius
        ):
            short, best = r, d
        else:
            return d
        r = 2 * r if long == math.inf else (short + long) / 2
    return best


def _descend(region: Polyhedron, r: float, size: int) -> Array:
    """The projection of `(0, -r)` on a region that holds the origin; `d` has this `size`."""
    slope = np.where(np.arange(region.below.size) >= size, r, 0.0)
    solution = solve_qp(np.eye(slope.size), slope, region)
    return 0 * slope if solution is None else solution[0]


def _tangent_cone(region: Polyhedron, point: Array) -> Polyhedron:
    active = region.high - region.matrix @ point <= 1e-9 * np.linalg.norm(point)
    return replace(
        region,
        below=np.where(point <= region.below, 0.0, -np.inf),
        above=np.where(point >= region.above, 0.0, np.inf),
        high=np.where(active, 0.0, np.inf),
    )
