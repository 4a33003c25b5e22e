"""How well the data determine the parameters of a fit, measured at its minimum."""

from dataclasses import dataclass

import numpy as np

from dfo_core._engine.fits.jacobian import slopes_along_axes
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate_all
from dfo_core._numerics.arrays import Array, Mask

# Multiples of a step, tried in turn until a variable has two points.
_ATTEMPTS = ((1.0, -1.0), (2.0, -2.0), (0.4, -0.4), (0.02, -0.02))
# A combination of parameters has no effect below the first share of the largest. Below the second
# its effect is measured again, over longer steps, and must agree to within a factor.
_NO_EFFECT, _DOUBTFUL, _LONGER, _AGREEMENT = 1e-11, 0.03, 4.0, 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The Jacobian at `x`, with NaN for a variable on the grid or one that could not be moved.

    `inverse` is that of `slopes.T @ slopes` in the continuous variables. It is infinite if they are
    not identifiable, and `None` if a column is missing.
    """

    x: Array
    slopes: Array
    inverse: Array | None


def measure_fit(problem: Problem, centre: Point, steps: Array, barrier: Mask) -> Steps[Fit]:
    """`steps` are those of the test for success, whose points then cost nothing more."""
    is_open = np.ones(steps.size, bool) if problem.grid is None else ~problem.grid.mask
    points: list[Point] = []
    counts = np.where(is_open, 0, 2)
    for multiples in _ATTEMPTS:
        xs = [centre.x + k * step for step in np.diag(steps)[counts < 2] for k in multiples]
        xs = [x for x in xs if ((x >= problem.lower) & (x <= problem.upper)).all()]
        for point in (yield from evaluate_all(xs, barrier)):
            if point.residuals is not None:
                points.append(point)
                counts += point.x != centre.x
    slopes = slopes_along_axes(centre, points)
    columns = slopes[:, is_open]
    if np.isnan(columns).any():
        return Fit(centre.x, slopes, None)
    lengths, size = np.linalg.norm(columns, axis=0), columns.shape[1]
    inverse = np.full((size, size), np.inf)
    if size and lengths.all() and len(columns) >= size:
        left, effects, right = np.linalg.svd(columns / lengths, full_matrices=False)
        is_real = effects[-1] > _NO_EFFECT * effects[0]
        if is_real and effects[-1] < _DOUBTFUL * effects[0]:
            way = np.zeros(steps.size)
            way[is_open] = right[-1] / lengths
            seen = yield from _slope_along(problem, centre, way, steps, barrier)
            if seen is not None:
                own = np.linalg.norm(seen - left[:, :-1] @ (left[:, :-1].T @ seen))
                is_real = effects[-1] / _AGREEMENT < own < _AGREEMENT * effects[-1]
        if is_real:
            inverse = (right.T / effects**2) @ right / np.outer(lengths, lengths)
    return Fit(centre.x, slopes, inverse)


def _slope_along(
    problem: Problem, centre: Point, way: Array, steps: Array, barrier: Mask
) -> Steps[Array | None]:
    """An effect that comes only from the error of differences changes with their length."""
    time = _LONGER / np.abs(way / steps).max()
    xs = [centre.x + time * way, centre.x - time * way]
    if any((x < problem.lower).any() or (x > problem.upper).any() for x in xs):
        return None
    ahead, behind = yield from evaluate_all(xs, barrier)
    if ahead.residuals is None or behind.residuals is None:
        return None
    slope: Array = (ahead.residuals - behind.residuals) / (2 * time)
    return slope
