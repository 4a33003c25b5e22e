"""Small dense quadratic programs, solved by DAQP."""

from dataclasses import dataclass

import daqp
import numpy as np

from dfo_core._arrays import Array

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
    stretch = 1.0 / np.sqrt(hessian.diagonal())
    matrix = region.matrix * stretch
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    lengths[lengths == 0] = 1.0
    high = np.concatenate([region.above / stretch, region.high / lengths])
    low = np.concatenate([region.below / stretch, region.low / lengths])
    slope = gradient * stretch
    # The step is as long as the slope or the broken rows ask, but no longer than the box.
    reach = np.maximum(high[: slope.size], -low[: slope.size])
    unit = max(np.minimum(np.abs(slope), reach).max(), low.max(), -high.min()) or 1.0
    if not np.isfinite(unit + slope.sum() + lengths.sum() + hessian.sum()):
        return None
    step, _, flag, info = daqp.solve(
        hessian * stretch * stretch[:, None],
        slope / unit,
        np.ascontiguousarray(matrix / lengths[:, None]),
        np.minimum(high / unit, _INFINITE),
        np.maximum(low / unit, -_INFINITE),
        np.where(low == high, _EQUALITY, 0).astype(np.intc),
        primal_tol=1e-11,
        iter_limit=1000 + 5 * low.size,
    )
    if flag < 1 or not np.isfinite(step).all():
        return None
    step = np.minimum(np.maximum(step * stretch * unit, region.below), region.above)
    pressure = info["lam"][: slope.size]
    step = np.where(pressure > 0, region.above, np.where(pressure < 0, region.below, step))
    return step, info["lam"][slope.size :] * unit / lengths
