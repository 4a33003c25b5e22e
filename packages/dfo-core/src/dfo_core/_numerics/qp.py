"""Small dense quadratic programs, solved by DAQP."""

import math
from dataclasses import dataclass

import daqp
import numpy as np

from dfo_core._numerics.arrays import Array

_INFINITE = 1e30
_EQUALITY = 5


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The steps `d` with `below <= d <= above` and `low <= matrix @ d <= high`."""

    below: Array
    above: Array
    matrix: Array
    low: Array
    high: Array


def solve_qp(hessian: Array, gradient: Array, region: Polyhedron) -> tuple[Array, Array] | None:
    """Minimise `gradient @ d + d @ hessian @ d / 2` in `region`, for a positive definite Hessian.

    Returns `d` and the multipliers of the matrix's rows, positive at `high`; or `None` if the
    region is empty or the solve fails.
    """
    # DAQP's tolerances are absolute, so it gets a unit diagonal and rows of unit length.
    size, stretch = gradient.size, hessian.diagonal() ** -0.5
    matrix, slope = region.matrix * stretch, gradient * stretch
    lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    lengths[lengths == 0] = 1.0
    units = np.concatenate([stretch, lengths])
    high = np.concatenate([region.above, region.high]) / units
    low = np.concatenate([region.below, region.low]) / units
    # The step is as long as the slope or the broken rows ask, but no longer than the box.
    asked = np.maximum(low, -high)
    asked[:size] = np.minimum(np.abs(slope), np.maximum(high[:size], -low[:size]))
    unit = max(float(asked.max()), float(np.maximum(low[:size], -high[:size]).max())) or 1.0
    scaled = hessian * stretch * stretch[:, None]
    if not math.isfinite(unit + slope @ slope + units @ units + np.vdot(scaled, scaled)):
        return None
    step, cost, flag, info = daqp.solve(
        scaled,
        slope / unit,
        np.ascontiguousarray(matrix / lengths[:, None]),
        np.minimum(high / unit, _INFINITE),
        np.maximum(low / unit, -_INFINITE),
        np.multiply(low == high, _EQUALITY, dtype=np.intc),
        primal_tol=1e-11,
        iter_limit=1000 + 5 * low.size,
    )
    if flag < 1 or not math.isfinite(cost + step @ step):
        return None
    step, pressure = step * (stretch * unit), info["lam"][:size]
    step = np.where((pressure > 0) | (step > region.above), region.above, step)
    step = np.where((pressure < 0) | (step < region.below), region.below, step)
    return step, info["lam"][size:] * (unit / lengths)
