"""The size of the noise in each output, from a table of differences (Moré and Wild, 2011)."""

import math

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate, evaluate_all
from dfo_core._numerics.arrays import Array

# Over this share of a unit, the third differences of a smooth function are below rounding.
_SPACING = 1e-6
# Values that are rounded to few digits stand still at first; the spacing grows to this at most.
_WIDEST = 1e-2
# The line begins this far from the point, at which a run may have gathered several kinks.
_OFFSET = 1e-3
_ORDER = 3
# Uneven, or values that are rounded to few digits could line up with the points and look smooth.
_TIMES = np.arange(12) + 0.4 * np.sin(np.arange(12) ** 2)
# Scatter below this share of a value is ordinary rounding.
_ROUNDING = 1e-12
# In standard deviations. Uniform noise reaches 1.7 of them, and their estimate is rough.
_BOUND = 2.5


def noise_near(problem: Problem, point: Point, units: Array) -> Steps[Array]:
    """`noise_along` a random direction that leads into the bounds and the kept constraints."""
    direction = units * problem.rng.uniform(0.5, 1, units.size)
    direction *= np.where(problem.upper - point.x >= point.x - problem.lower, 1.0, -1.0)
    if problem.keep_feasible.any():
        first = yield from evaluate(point.x + _OFFSET * direction)
        if first.f == math.inf and not first.failed:
            back = problem.start.x - point.x
            direction = back / np.abs(back / units).max() if back.any() else -direction
    return (yield from noise_along(problem, point, direction))


def noise_along(problem: Problem, point: Point, direction: Array) -> Steps[Array]:
    """A bound on the noise in the objective and in each constraint, near `point`.

    It looks at distinct points on a short line, so it finds noise whether or not that repeats at
    the same point. A clean problem costs four evaluations and gives zeros. `direction` is about
    a unit long in each variable and leads into the bounds.
    """
    base = point.values
    start = np.abs(problem.start.values)
    rounding = _ROUNDING * np.maximum(np.abs(base), np.minimum(start, 1.0))
    rounding[1:] = np.maximum(rounding[1:], 1e-4 * problem.feasibility_tol)
    levels, spacing = np.zeros(base.size), _SPACING
    undecided = np.ones(base.size, bool)
    while undecided.any() and spacing <= _WIDEST:
        line = [point.x + (_OFFSET + time * spacing) * direction for time in _TIMES]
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
    return _BOUND * levels


def _table(points: list[Point]) -> tuple[Array, Array]:
    usable = [k for k, point in enumerate(points) if point.f < math.inf]
    return _TIMES[usable], np.array([[points[k].f, *points[k].c] for k in usable])


def _scatter(times: Array, values: Array, rounding: Array) -> Array:
    """Divided differences, which allow gaps, scaled to the noise; zero where merely rounding."""
    weights = np.eye(times.size)
    for order in range(1, _ORDER + 1):
        weights = np.diff(weights, axis=0) / (times[order:] - times[:-order])[:, None]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    scatter = weights @ (values - values[0])
    least = np.maximum(rounding, 1e-5 * np.ptp(values, axis=0) / np.ptp(times))
    return np.where(np.abs(scatter) > least, scatter, 0.0)
