"""The size of the noise in each output, from a table of differences (Moré and Wild, 2011)."""

import math
from itertools import product

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate, evaluate_all
from dfo_core._numerics.arrays import Array, Mask

# Over this share of a unit, the third differences of a smooth function are below rounding.
_SPACING = 1e-6
# Under a loose `tol` it is so many finest steps, since some points are nearer than the spacing.
_APART = 10.0
# Values that are rounded to few digits stand still at first; the spacing grows to this at most.
_WIDEST = 0.11
# The line begins this far from the point, at which a run may have gathered several kinks.
_OFFSET = 1e-3
_OFFSETS = np.array([_OFFSET, 7 * _OFFSET, 1e-2 * _OFFSET])
_ORDER, _MOST_LINES = 3, 7
# Uneven, or values that are rounded to few digits could line up with the points and look smooth.
_TIMES = np.arange(12) + 0.4 * np.sin(np.arange(12) ** 2)
# Scatter is ordinary rounding below these shares: of a value, and of the terms in it.
_OWN_ROUNDING, _ROUNDING = 4e-15, 1e-12
# A value this many times farther off than most is no noise, but a stand-in for a failure.
_OUTLIER = 1e3
# Printed digits are read off so many values of nearby rows, which must span so many last digits.
_ROWS, _DISTINCT, _LEAST_SPAN = 40, 8, 30
# In standard deviations. Uniform noise reaches 1.7 of them, and their estimate is rough.
BOUND = 2.5


def noise_near(
    problem: Problem, point: Point, units: Array, barrier: Mask | None = None
) -> Steps[Array]:
    """`noise_along` a random direction that leads to where there are values."""
    direction = units * problem.rng.uniform(0.5, 1, units.size) * problem.roomier_sides(point.x)
    if problem.pinned.any():
        rows = problem.linear_jacobian()[problem.pinned[problem.linear]] * units
        direction -= units * np.linalg.lstsq(rows, rows @ (direction / units))[0]
    back = problem.start.x - point.x
    back = back / np.abs(back / units).max() if back.any() else direction
    is_inside = problem.move(point.x, -_OFFSET * direction) == point.x - _OFFSET * direction
    opposite = np.where(is_inside, -direction, direction)
    offset = max(_OFFSET, problem.finest_step)
    lengths = (30 * _OFFSET, offset) if problem.firm(barrier).any() else (offset,)
    for length, other in product(lengths, (direction, back, opposite)):
        if (yield from evaluate(point.x + length * other, barrier)).f < math.inf:
            direction = other
            break
    return (yield from noise_along(problem, point, direction, barrier))


def noise_along(
    problem: Problem, point: Point, direction: Array, barrier: Mask | None = None
) -> Steps[Array]:
    """A bound on the noise in the objective and in each constraint, near `point`.

    It looks at distinct points on a short line, so it finds noise whether or not that repeats at
    the same point. A clean problem costs four evaluations and gives zeros, and printed digits
    cost no more if the table shows them.

    `direction` is about a unit long in each variable and leads into the bounds. `barrier` is as
    in `evaluate`.
    """
    base, levels = point.values, np.zeros(point.values.size)
    gains = np.abs(problem.start.values - base)
    sizes = np.append(min(abs(base[0]), gains[0]), np.maximum(np.abs(base), gains)[1:]) / 10
    for attempt in range(_MOST_LINES):
        last = levels
        levels, distances, has_stood = yield from _measure(problem, point, direction, barrier)
        levels = np.where(has_stood & (levels == 0), last, levels)
        # Rounding grows with the values, so they must be like those at the point.
        is_far = (levels > 0) & (distances > np.maximum(sizes, 30 * levels))
        if problem.finest_step or not (is_far & ((levels < last / 3) | (attempt == 0))).any():
            break
        direction = direction / 100
    return BOUND * levels


def _measure(
    problem: Problem, point: Point, direction: Array, barrier: Mask | None
) -> Steps[tuple[Array, Array, Mask]]:
    """The noise's deviation, how far its values are from the point's, and which stood still."""
    base = point.values
    distances, has_stood = np.zeros(base.size), np.zeros(base.size, bool)
    levels, spacing = np.zeros(base.size), max(_SPACING, _APART * problem.finest_step)
    offsets = np.maximum(_OFFSETS, problem.finest_step).tolist()
    rows = problem.archive.take(problem.archive.near(point.x, _ROWS))[1]
    # An algorithm may have hidden some constraints from `problem`.
    rows = rows if rows.shape[1] == base.size else np.pad(rows[:, :1], [(0, 0), (0, base.size - 1)])
    undecided = np.ones(base.size, bool)
    while undecided.any() and spacing <= _WIDEST:
        line = [point.x + (offsets[0] + time * spacing) * direction for time in _TIMES]
        times, values = _table((yield from evaluate_all(line[: _ORDER + 1], barrier)))
        if not times.size and len(offsets) > 1:
            del offsets[0]  # The line may lie in a patch of failures.
            continue
        rounding = _rounding(problem, point, values[0] if times.size else base)
        digits = _digits(base, values.reshape(-1, base.size), rows) * undecided
        digits *= digits > rounding
        rounding = np.maximum(rounding, digits)
        if times.size <= _ORDER or _scatter(times, values, rounding)[:, undecided].any():
            times, values = _table((yield from evaluate_all(line, barrier)))
        if times.size <= _ORDER:
            break
        scatter = _scatter(times, values, rounding)
        level = np.sqrt((scatter**2).mean(axis=0))
        # Noise disturbs most differences, in both directions. A kink disturbs only the few that
        # straddle it, and those of a steep but smooth function keep their sign.
        widespread = np.median(np.abs(scatter), axis=0) > 0.05 * level
        # Where most points give no values, too few differences remain for their signs to tell.
        turns = (np.abs(scatter.mean(axis=0)) < 0.5 * level) | (len(scatter) < _ORDER)
        noisy = undecided & widespread & turns
        level = _deviation(times, values)
        for k in np.flatnonzero(undecided & has_stood).tolist():
            if digit := _last_digit(np.append(values[:, k], base[k])):
                noisy[k], level[k] = True, digit / 2 / BOUND
        levels[noisy], distances[noisy] = level[noisy], np.abs(values - base).max(axis=0)[noisy]
        is_printed = (digits > 0) & ~noisy
        levels[is_printed], noisy = digits[is_printed] / 2 / BOUND, noisy | is_printed
        still = (np.diff(values, axis=0) == 0).any(axis=0)
        has_stood |= still
        is_rounded = still & (values != base).any(axis=0)
        undecided &= ~noisy & still & (still[0] or is_rounded | (levels.any() and spacing < 1e-4))
        spacing *= 100 if spacing < 1e-3 else 10
    return levels, distances, has_stood


def _deviation(times: Array, values: Array) -> Array:
    """About a parabola. Differences overlap, so their own size is a far rougher estimate."""
    design, changes = np.vander(times, _ORDER), values - values[0]
    misses = changes - design @ (np.linalg.pinv(design) @ changes)
    deviations: Array = np.sqrt((misses**2).sum(axis=0) / (times.size - _ORDER))
    return deviations


def _digits(base: Array, line: Array, rows: Array) -> Array:
    """Each output's last digit at the values `base`, by those of a `line` and of other `rows`."""
    digits = np.zeros(base.size)
    for k, column in enumerate(np.vstack([base, line, rows]).T):
        values = np.unique(column[np.isfinite(column)])
        nearest = values[np.argsort(np.abs(values - base[k]))[:_DISTINCT]]
        if values.size >= _DISTINCT and (digit := _last_digit(np.append(nearest, line[:, k]))):
            digits[k] = digit * (np.ptp(values) >= _LEAST_SPAN * digit)
    return digits


def _last_digit(values: Array) -> float:
    """The step of which all gaps between the values are multiples, by Euclid; or zero."""
    gaps = np.sort(np.diff(np.unique(values))).tolist()
    if len(gaps) < 3:
        return 0.0
    step, finest = gaps[0], max(1e-4 * gaps[0], _ROUNDING * float(np.abs(values).max()))
    for gap in gaps[1:]:
        larger = gap
        while step > finest and (rest := abs(math.remainder(larger, step))) > 1e-4 * step:
            larger, step = step, rest
    return float(step) if step > finest else 0.0


def _rounding(problem: Problem, point: Point, nearby: Array) -> Array:
    """The scatter that is no noise: the rounding of a value, or of the terms that add up to it."""
    base = point.values
    curvature = np.abs(nearby - base) / _OFFSET**2
    terms = np.minimum(curvature, np.maximum(np.abs(base), np.abs(problem.start.values - base)))
    # Over a longer spacing, the third differences of a smooth function are larger.
    share = max(_ROUNDING, 1e3 * (_APART * problem.finest_step) ** 3)
    rounding: Array = np.maximum(_OWN_ROUNDING * np.abs(base), share * terms)
    rounding[1:] = np.maximum(rounding[1:], 1e-4 * problem.tolerances)
    return rounding


def _table(points: list[Point]) -> tuple[Array, Array]:
    """The times and the values of the points that gave some, less a few that are far off."""
    usable = [k for k, point in enumerate(points) if point.f < math.inf]
    values = np.array([points[k].values for k in usable])
    if len(usable) <= 2 * _ORDER:
        return _TIMES[usable], values
    off = np.abs(values - np.median(values, axis=0))
    typical = np.median(off, axis=0)
    kept = ~((off > _OUTLIER * typical) & (typical > 0)).any(axis=1)
    return _TIMES[usable][kept], values[kept]


def _scatter(times: Array, values: Array, rounding: Array) -> Array:
    """Divided differences, which allow gaps, scaled to the noise; zero where merely rounding."""
    weights = np.eye(times.size)
    for order in range(1, _ORDER + 1):
        weights = np.diff(weights, axis=0) / (times[order:] - times[:-order])[:, None]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    scatter = weights @ (values - values[0])
    least = np.maximum(rounding, 1e-5 * np.ptp(values, axis=0) / np.ptp(times))
    return np.where(np.abs(scatter) > least, scatter, 0.0)
