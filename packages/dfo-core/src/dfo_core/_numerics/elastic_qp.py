"""The step of an SQP method, also where the linearised constraints contradict each other."""

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.qp import Polyhedron, solve_qp

# The price of a violation, as a multiple of what the objective can gain over the same distance.
_PRICE = 10.0
# The curvature counts in that gain only for a flat objective: it grows with the price.
_CURVATURE_SHARE = 1e-6
_STEERING, _LEAST_WEIGHT = 0.3, 1e-4


def elastic_step(
    hessian: Array, gradient: Array, region: Polyhedron, firm: Mask
) -> tuple[Array, Array] | None:
    """Solve the QP; if that fails, let the rows outside `firm` be violated at a high price.

    The region's box must be finite. A firm row that excludes the zero step is relaxed up to it.
    Returns what `solve_qp` does.
    """
    if (solution := solve_qp(hessian, gradient, region)) is not None:
        return solution
    size, reach = gradient.size, np.maximum(region.above, -region.below)
    gaps = np.maximum(np.maximum(region.low, -region.high), 0.0)
    # Only rows that the zero step violates need a slack: it then satisfies all the others.
    soft = np.flatnonzero(gaps > 0)
    if not soft.size:
        return None
    spans = np.maximum(np.abs(region.matrix[soft]) @ reach, 1e-3 * gaps[soft])
    gain = np.abs(gradient) @ reach + _CURVATURE_SHARE * hessian.diagonal() @ reach**2
    prices = _PRICE * gain / spans * np.where(firm[soft], 100.0, 1.0)
    columns = np.zeros((gaps.size, soft.size))
    columns[soft, np.arange(soft.size)] = np.where(region.low[soft] > 0, 1.0, -1.0)
    wider = Polyhedron(
        np.concatenate([region.below, np.zeros(soft.size)]),
        np.concatenate([region.above, np.where(firm[soft], 1.0, 2.0) * gaps[soft]]),
        np.hstack([region.matrix, columns]),
        region.low,
        region.high,
    )
    # The QP solver needs some curvature in the slacks too.
    extended = np.diag(np.append(np.zeros(size), 0.1 * prices / np.maximum(gaps[soft], spans)))

    def relaxed(weight: float) -> tuple[float, tuple[Array, Array] | None]:
        """The violation that is removed when the objective has this weight, and the step."""
        extended[:size, :size] = weight * hessian
        found = solve_qp(extended, np.concatenate([weight * gradient, prices]), wider)
        if found is None:
            return -np.inf, None
        return float(prices @ (gaps[soft] - found[0][size:])), (found[0][:size], found[1] / weight)

    # Steering (Byrd, Nocedal and Waltz): the price must buy a share of what can be removed.
    removed, solution = relaxed(1.0)
    if removed < _STEERING * (prices @ gaps[soft]):
        most, boldest = relaxed(_LEAST_WEIGHT)
        if most > 0 and removed < _STEERING * most:
            removed, solution = relaxed(_LEAST_WEIGHT**0.25)
            return solution if removed >= _STEERING * most else boldest
    return solution
