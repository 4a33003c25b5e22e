"""The units of the variables with which a run begins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Steps, calibrate_function
from dfo_minimax._values.axis_changes import axis_changes, largest
from dfo_minimax._values.design import Design
from dfo_minimax._values.design_pool import DesignPool

# A variable is felt if a step changes the value by this share of what the others do.
_FELT = 0.02
_GROWTH = 8.0
# Below this size a start may stand for zero, so it must also be felt against the value itself.
_DOUBTFUL = 1e-3
# A trust region soon corrects a unit that is a few times too large, and long first steps may
# find a better basin.
_WORTH_SHRINKING = 1 / 32


def calibrate_units(pool: DesignPool, start: Design, u: Array) -> Steps[None]:
    """Fit the variables' units to the scenario `u`. The points serve the first model too.

    A variable may have next to no effect in one scenario, so a distant one must confirm a change.
    """
    factors = yield from _unit_factors(pool, start.x, u)
    tried = pool.along_u(pool.best)[0] if pool.merit.robust_count else u[None]
    distances = pool.domain.distances(tried, u)
    if (factors != 1).any() and distances.max(initial=0.0) > 0 and not pool.least_units().any():
        second = yield from _unit_factors(pool, start.x, tried[distances.argmax()])
        factors = np.median([factors, second, np.ones(factors.size)], axis=0)
    pool.unit = pool.unit * factors


def _unit_factors(pool: DesignPool, x0: Array, u: Array) -> Steps[Array]:
    problem, unit = pool.problem, pool.unit

    def values(xs: Sequence[Array] | Array) -> Steps[list[Array]]:
        designs = [pool.design(x * unit) for x in xs]
        yield from pool.evaluate([(design, u) for design in designs])
        return [design.all_values(u) for design in designs]

    start = replace(problem.start, x=x0 / unit)
    lower, upper, scale = problem.lower / unit, problem.upper / unit, problem.scale * unit
    in_units = replace(problem, start=start, lower=lower, upper=upper, scale=scale)
    factors = yield from calibrate_function(in_units, values)
    return np.where(factors > _WORTH_SHRINKING, np.maximum(factors, 1.0), factors)


def measure_sizes(pool: DesignPool, u: Array, radius: float) -> Steps[float]:
    """The first sizes of the objective and the constraints, which set the first prices.

    Returns the objective's least change over the unit of a variable, since some may be too large.
    """
    start, changes = pool.best, []
    sides = pool.problem.roomier_sides(start.x)
    for step in (radius, -radius):
        designs = [pool.design(start.x + move) for move in np.diag(step * sides * pool.unit)]
        yield from pool.evaluate([(design, u) for design in designs])
        changes += [d.all_values(u) - start.all_values(u) for d in designs if d.value(u) < np.inf]
        if len(changes) == len(designs):
            break
    values = np.abs(start.all_values(u))
    sizes = np.linalg.norm(np.reshape(changes, (-1, values.size)), axis=0) / radius
    spreads = np.append([other.spread for other in start.outputs], 0 * start.c)
    sizes = np.maximum(sizes, spreads)
    pool.merit.measure(np.where(sizes > 0, sizes, values), 0 * sizes)
    return min((abs(float(change[0])) / radius for change in changes if change[0]), default=0.0)


def first_stencil(pool: DesignPool, start: Design, us: list[Array], radius: float) -> Steps[Array]:
    """The paper preset's first model, in the scenario `us[0]`. Returns each variable's change.

    A variable that starts small and is not felt in any of the scenarios gets a larger unit, up to
    1 in the user's terms.
    """
    problem = pool.problem
    most = np.minimum(1 / problem.scale, problem.widths / 2)
    changes = yield from axis_changes(pool, start, us[:1], radius * pool.unit)
    while problem.guesses_scale:
        is_doubtful = problem.scale * pool.unit < _DOUBTFUL
        felt = _FELT * np.maximum(largest(changes), is_doubtful * abs(start.worst))
        unfelt = (changes <= felt) & (2 * pool.unit <= most)
        if us[1:]:
            unfelt &= (
                yield from axis_changes(pool, start, us[1:], unfelt * radius * pool.unit)
            ) <= felt
        if not unfelt.any():
            break
        # The change grows at most with the square of the step, if the function is smooth.
        growth = np.clip(np.nan_to_num(np.sqrt(felt / changes), nan=1e3), _GROWTH, 1e3)
        pool.unit[unfelt] = np.minimum(pool.unit * growth, most)[unfelt]
        again = yield from axis_changes(pool, start, us[:1], unfelt * radius * pool.unit)
        changes[unfelt] = again[unfelt]
    return changes
