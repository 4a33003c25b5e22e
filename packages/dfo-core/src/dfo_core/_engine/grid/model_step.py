"""A step on the grid by quadratic models, which see a valley that no single move follows."""

import math
from dataclasses import replace

import numpy as np

from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.linear import binds_grid, nearest_better
from dfo_core._engine.grid.steps import descend_by_moves, solve_grid_qp
from dfo_core._engine.problem import FeasibleSet
from dfo_core._engine.protocol import Point, Steps, evaluate, evaluate_all
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.convexify import convexify
from dfo_core._numerics.qp import Polyhedron
from dfo_core._numerics.quadratic_fit import FitWeights, Quadratics, fit_quadratics

# A step goes so many times as far as the points that the models are fitted to; failing that, the
# second number.
_REACHES = 10.0, 2.0
# The mixed terms cost a point for each pair, and are measured up to the second number of variables.
_MOST_VARIABLES, _MOST_MIXED = 60, 12
_LONGEST_PROBE, _PRICE, _ROUNDS = 0.3, 1e3, 4


def model_step(follower: Follower, centre: Point, counts: Array | float = 1.0) -> Steps[Point]:
    """A better point, or else `centre`. The models are fitted over `counts` steps of the grid."""
    problem, grid = follower.problem, follower.grid
    units = grid.spacing(centre.x)
    units[grid.mask] *= counts
    units[~grid.mask] = min(float(np.median(units[grid.mask])), _LONGEST_PROBE)
    units = np.minimum(units, problem.widths)
    points = yield from _survey(follower, centre, counts, units)
    best = centre
    for point in points:
        if (point.x != centre.x)[grid.mask].any() and follower.is_better(point, best):
            best = point
    models = _fit(problem, centre, points, units) if units.size <= _MOST_VARIABLES else None
    for reach in _REACHES if models else ():
        assert models is not None
        x = _minimize(problem, centre.x, models, reach * np.sqrt(units * units.max()))
        if (x == centre.x)[grid.mask].all():
            break
        trial = yield from evaluate(x, follower.barrier)
        is_refused = trial.f == math.inf and not trial.failed
        if is_refused or trial.f < best.f or trial.violation < best.violation:
            trial = yield from follower.follow(trial, centre)
        if follower.is_better(trial, best):
            return trial
    # Under an equality, the nearest feasible points may lie far beyond that reach.
    is_sparse = best is centre and binds_grid(problem, problem.is_equality)
    if is_sparse and models and (end := nearest_better(problem, centre, models)) is not None:
        trial = yield from follower.follow((yield from evaluate(end, follower.barrier)), centre)
        return trial if follower.is_better(trial, centre) else centre
    return best if best is centre else (yield from follower.follow(best, centre))


def _survey(
    follower: Follower, centre: Point, counts: Array | float, units: Array
) -> Steps[list[Point]]:
    """Two points along each variable and one for each pair, on the sides that give values."""
    grid, size = follower.grid, centre.x.size

    def at(multiples: Array) -> Steps[list[Point]]:
        xs = grid.moved(centre.x, multiples[:, grid.mask] * counts) + multiples * units * ~grid.mask
        return evaluate_all(xs, follower.barrier)

    axes = yield from at(np.vstack([np.eye(size), -np.eye(size)]))
    f = np.array([p.f if (p.x != centre.x).any() else math.inf for p in axes]).reshape(2, size)
    sides = np.diag(np.where(f[0] <= f[1], 1.0, -1.0))
    first, second = np.triu_indices(size if size <= _MOST_MIXED else 0, 1)
    others = np.vstack([2 * sides[f.max(axis=0) == math.inf], sides[first] + sides[second]])
    return axes + ((yield from at(others)) if others.size else [])


def _fit(
    problem: FeasibleSet, centre: Point, points: list[Point], units: Array
) -> Quadratics | None:
    """The constraints have values at more points than the objective, and are fitted apart."""
    points = list({p.x.tobytes(): p for p in points if (p.x != centre.x).any()}.values())
    if not points:
        return None
    steps = np.array([point.x for point in points]) - centre.x
    changes = np.array([point.values for point in points]) - centre.values
    shape = changes.shape[1], units.size
    models = Quadratics(centre.values, np.zeros(shape), np.zeros((*shape, units.size)))
    weights = FitWeights(np.diag(1 / units), rest=1e-9)
    is_known = np.isfinite(changes)
    for rows in np.unique(is_known, axis=1).T:
        which = (is_known == rows[:, None]).all(axis=0)
        if not rows.any():
            continue
        prior = Quadratics(models.values[which], models.gradients[which], models.hessians[which])
        if (found := fit_quadratics(steps[rows], changes[rows][:, which], prior, weights)) is None:
            return None
        models.gradients[which], models.hessians[which] = found[0].gradients, found[0].hessians
    models.gradients[1:][problem.linear] = problem.linear_jacobian()
    models.hessians[1:][problem.linear] = 0.0
    return models


def _minimize(problem: FeasibleSet, x: Array, models: Quadratics, reach: Array) -> Array:
    assert problem.grid is not None
    grid, low = problem.grid, np.maximum(problem.lower, x - reach)
    high = np.minimum(problem.upper, x + reach)
    slopes, squares = models.gradients, np.outer(reach, reach)
    span = float(np.abs(slopes[0]) @ reach + np.abs(models.hessians[0] * squares).sum()) or 1.0

    def cost(xs: Array) -> Array:
        values = models.values_at(xs - x)
        excess = np.maximum(problem.violations(values[:, 1:]) - problem.tolerances, 0.0)
        shares = excess / (np.abs(slopes[1:]) @ reach + problem.tolerances)
        costs = values[:, 0] + span * (excess.any(axis=1) + _PRICE * shares.sum(axis=1))
        return np.where(((xs >= low) & (xs <= high)).all(axis=1), costs, np.inf)

    def linearized(at: Array) -> Polyhedron:
        values, normals = (part[1:] for part in models.at(at - x))
        limits = normals @ (at - x) - values
        slack = problem.tolerances / 2 * ~normals[:, ~grid.mask].any(axis=1)
        floors = np.where(problem.is_equality, limits - slack, -np.inf)
        return Polyhedron(low - x, high - x, normals, floors, limits + slack)

    hessian = convexify(models.hessians[0] * squares, 1e-6 * span)[0] / squares
    region, found = linearized(x), x
    # Each round adds the inequalities as they run at the last one's end.
    for _ in range(_ROUNDS if (~problem.linear).any() else 1):
        end = solve_grid_qp(hessian, slopes[0], region, grid, x)
        found = found if end is None else end
        new, is_kept = linearized(found), region.low == -np.inf
        region = replace(
            new,
            matrix=np.vstack([new.matrix, region.matrix[is_kept]]),
            low=np.append(new.low, region.low[is_kept]),
            high=np.append(new.high, region.high[is_kept]),
        )
    if not grid.mask.all():  # The continuous variables will mend what is left of a violation.
        return found
    return descend_by_moves(cost, grid, min([x, found], key=lambda one: cost(one[None])[0]))
