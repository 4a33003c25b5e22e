"""The size of the noise in each output, from a table of differences (Moré and Wild, 2011)."""

import math

import numpy as np

from dfo_core._arrays import Array
from dfo_core._protocol import Point, Problem, Steps, evaluate_all

# Over this share of a unit, the third differences of a smooth function are below rounding.
_SPACING = 1e-6
# Values that are rounded to few digits stand still at first; the spacing grows to this at most.
_WIDEST = 1e-2
# The line begins this far from the point, at which a run may have gathered several kinks.
_OFFSET = 1e-3
_ORDER, _POINTS = 3, 9
# Scatter below this share of a value is ordinary rounding.
_ROUNDING = 1e-12


def noise_along(problem: Problem, point: Point, direction: Array) -> Steps[Array]:
    """The noise's standard deviation in the objective and in each constraint, near `point`.

    It looks at distinct points on a short line, so it finds noise whether or not that repeats at
    the same point. A clean problem costs four evaluations and gives zeros. `direction` is about
    a unit long in each variable and leads into the bounds.
    """
    base = np.concatenate([[point.f], point.c])
    start = np.abs(np.concatenate([[problem.start.f], problem.start.c]))
    rounding = _ROUNDING * np.maximum(np.abs(base), np.minimum(start, 1.0))
    rounding[1:] = np.maximum(rounding[1:], 1e-4 * problem.feasibility_tol)
    levels, spacing = np.zeros(base.size), _SPACING
    undecided = np.ones(base.size, bool)
    while undecided.any() and spacing <= _WIDEST:
        line = [point.x + (_OFFSET + k * spacing) * direction for k in range(_POINTS)]
        times, values = _table((yield from evaluate_all(line[: _ORDER + 1])))
        if times.size <= _ORDER or _scatter(times, values, rounding)[:, undecided].any():
            times, values = _table((yield from evaluate_all(line)))
        if times.size <= _ORDER:
            break
        scatter = _scatter(times, values, rounding)
        level = np.sqrt((scatter**2).mean(axis=0))
        # Noise disturbs most differences, in both directions. A kink disturbs only the few that
        # straddle it, and those of a steep but smooth function keep their sign.
        widespread = np.median(np.abs(scatter), axis=0) > 0.05 * level
        noisy = undecided & widespread & (np.abs(scatter.mean(axis=0)) < 0.5 * level)
        levels[noisy] = level[noisy]
        still = (np.diff(values, axis=0) == 0).any(axis=0)
        undecided &= ~noisy & still & (still[0] or noisy.any() or levels.any())
        spacing *= 100
    return levels


def _table(points: list[Point]) -> tuple[Array, Array]:
    usable = [k for k, point in enumerate(points) if point.f < math.inf]
    return np.array(usable, float), np.array([[points[k].f, *points[k].c] for k in usable])


def _scatter(times: Array, values: Array, rounding: Array) -> Array:
    """Divided differences, which allow gaps, scaled to the noise; zero where merely rounding."""
    weights = np.eye(times.size)
    for order in range(1, _ORDER + 1):
        weights = np.diff(weights, axis=0) / (times[order:] - times[:-order])[:, None]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    scatter = weights @ (values - values[0])
    least = np.maximum(rounding, 1e-5 * np.ptp(values, axis=0) / times[-1])
    return np.where(np.abs(scatter) > least, scatter, 0.0)
