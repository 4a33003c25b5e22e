"""How a worst case moves with `x`, by a quadratic model in both `x` and `u`.

At a smooth peak inside the set, moving adds the curvature `-f_xu f_uu⁻¹ f_ux`, which a fixed
scenario cannot show. Without it the method is one of cutting planes, and converges slowly.
"""

from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array
from dfo_minimax._uncertainty.domain import Domain

# Over the trust region, a peak moves at most so many of its widths.
_FURTHEST = 4.0
# Shifts that make the model more concave in `u`, as shares of its size, are tried in this order.
_SHIFTS = np.append(0.0, 1e-3 * 3.0 ** np.arange(12))
# The step for the derivative of the projection, in widths.
_DIFFERENCE = 1e-7


@dataclass(frozen=True, eq=False)
class MovingPeak:
    """The model's peak is at `u`, `gain` above the scenario, and moves by `motion @ d`.

    `slope` and `hessian` are what following it adds to the model in `x`.
    """

    u: Array
    gain: float
    motion: Array
    slope: Array
    hessian: Array


def follow_peak(
    domain: Domain,
    u: Array,
    widths: Array,
    model: tuple[Array, Array, Array],
    reach: float,
    radius: float,
) -> MovingPeak | None:
    """One Newton step on `u = project(u + t f_u)`, which holds at a peak on the boundary too.

    `model` is `f_u`, `f_uu` and `f_xu`, for steps in `u` of these `widths`. The peak lies within
    `reach` of them, and `x` within `radius`.
    """
    (slope, hessian, mixed), unit = model, widths * domain.unit
    size = float(np.linalg.norm(hessian, 2) + np.linalg.norm(slope) / reach)
    if not 0 < size < np.inf:
        return None
    metric = (unit.min() / unit) ** 2 if domain.is_users else np.ones(u.size)
    t, identity = metric / size, np.eye(u.size)
    starts = t * slope + np.vstack([0 * u, _DIFFERENCE * identity])
    ends = (np.array([domain.project(u + step * unit) for step in starts]) - u) / unit
    jacobian = (ends[1:] - ends[0]).T / _DIFFERENCE
    jacobian[np.abs(jacobian - identity) < 1e-5] = identity[np.abs(jacobian - identity) < 1e-5]
    for shift in _SHIFTS * (size + radius * np.linalg.norm(mixed)):
        system = identity - jacobian - (jacobian * t) @ (hessian - shift * identity)
        if not np.isfinite(system).all() or np.linalg.eigvals(system).real.min() < 1e-9:
            continue
        solved = np.linalg.solve(system, np.column_stack([ends[0], (jacobian * t) @ mixed.T]))
        step, motion = solved[:, 0], solved[:, 1:]
        if np.abs(step).max() <= reach and radius * np.linalg.norm(motion, 2) <= _FURTHEST:
            peak = domain.project(u + step * unit)
            step = (peak - u) / unit
            if (gain := float((slope + hessian @ step / 2) @ step)) <= 0:
                peak, step, gain = u, 0 * step, 0.0
            added = mixed @ motion + shift * motion.T @ motion
            motion = motion * unit[:, None]
            return MovingPeak(peak, gain, motion, mixed @ step, (added + added.T) / 2)
    return None
