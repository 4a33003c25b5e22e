"""The step that minimises the objective's model in a box, subject to the constraints' models."""

from collections.abc import Iterator

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.convexify import convexify
from dfo_core._numerics.elastic_qp import elastic_step
from dfo_core._numerics.qp import Polyhedron
from dfo_core._numerics.quadratic_fit import Quadratics

_ROUNDS = 10
# A multiplier is at most, and a price at least, this multiple of what would balance the objective.
_STRONGEST_PULL, _LEAST_PRICE = 30.0, 1e-2
# In the choice among steps, a violation counts so many times its price.
_FEASIBLE_FIRST = 1e3
# A round that moves less than this share of the step is the last. It is also the least curvature,
# as a share of the slope over the box.
_NEGLIGIBLE = 1e-6


def model_step(
    problem: Problem, models: Quadratics, box: tuple[Array, Array], firm: Mask
) -> tuple[Array, Array] | None:
    """The step, and prices of the constraints' violations at which it is a gain.

    Constraints outside `firm` may remain violated. Returns `None` if no QP can be solved.
    """
    if not (found := [*_iterates(problem, models, 0 * box[0], box, firm)]):
        return None
    step, multipliers = found[-1]
    prices = np.maximum(2 * np.abs(multipliers), _LEAST_PRICE * _balancing(models.gradients))
    # SQP cannot leave a saddle, so it also starts down the most negative curvature.
    c = models.at(step)[0][1:]
    pull = _FEASIBLE_FIRST * prices * np.sign(c) * (problem.violations(c) > problem.tolerances)
    curvatures, directions = np.linalg.eigh(models.lagrangian_hessian(multipliers + pull))
    way = np.abs(box).max() * directions[:, 0] / np.abs(directions[:, 0]).max()
    for start in (step + way, step - way) if curvatures[0] < 0 else ():
        found += _iterates(problem, models, np.clip(start, *box), box, firm)
    steps = np.array([step for step, _ in found])
    values = models.values_at(steps)
    penalties = problem.violations(values[:, 1:]) @ prices
    best = (values[:, 0] + _FEASIBLE_FIRST * penalties).argmin()
    removed = problem.violations(models.values[1:]) @ prices - penalties[best]
    rise = values[best, 0] - models.values[0]
    return steps[best], prices * (2 * rise / removed if 0 < removed < 2 * rise else 1.0)


def _iterates(
    problem: Problem, models: Quadratics, step: Array, box: tuple[Array, Array], firm: Mask
) -> Iterator[tuple[Array, Array]]:
    """The steps and multipliers of SQP on the models, from `step`."""
    multipliers, is_equality = np.zeros(firm.size), problem.is_equality
    for _ in range(_ROUNDS):
        values, slopes = models.at(step)
        c, normals, is_active = values[1:], slopes[1:], multipliers != 0
        least = _NEGLIGIBLE * (np.abs(slopes[0]).max() or 1.0) / (box[1] - box[0]).max()
        hessian = models.lagrangian_hessian(multipliers)
        if not np.isfinite(hessian.sum() + least):
            return
        hessian, stiffness = convexify(hessian, least, normals[is_active])
        low = np.where(is_equality, -c, -np.inf)
        region = Polyhedron(box[0] - step, box[1] - step, normals, low, -c)
        if (found := elastic_step(hessian, slopes[0], region, firm)) is None:
            return
        move, multipliers = found
        multipliers[is_active] += stiffness * (normals[is_active] @ move)
        most = _STRONGEST_PULL * _balancing(slopes)
        step, multipliers = step + move, np.clip(multipliers, -most * is_equality, most)
        yield step, multipliers
        if np.abs(move).max() <= _NEGLIGIBLE * np.abs(step).max():
            return


def _balancing(slopes: Array) -> Array:
    """What each constraint's multiplier would be if it alone balanced the objective."""
    lengths = np.linalg.norm(slopes, axis=1)
    return np.where(lengths[1:] > 0, (lengths[0] or 1.0) / lengths[1:], 0.0)
