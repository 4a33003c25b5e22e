"""The step that minimises the objective's model subject to the constraints' models."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyev

from dfo_core.engine import (
    Array,
    Mask,
    Polyhedron,
    Problem,
    Quadratics,
    convexify,
    elastic_step,
    minimize_in_ball,
    solve_qp,
)
from dfo_directsearch import _tuning as tuning


@dataclass(frozen=True, eq=False)
class Region:
    """The steps `axes @ u` from `centre` with `|u| <= radius`, behind the `planes`."""

    centre: Array
    axes: Array
    radius: float
    planes: tuple[Array, Array] | None
    """`normals @ u <= limits`."""
    guarded: Mask
    """The constraints that must not be violated by the least amount."""


@dataclass(frozen=True, eq=False)
class ModelStep:
    step: Array
    length: float
    multipliers: Array


def model_step(
    problem: Problem, models: Quadratics, region: Region, multipliers: Array
) -> ModelStep:
    """A few rounds of SQP on the models. Constraints that cannot be met are made elastic.

    Each QP has a box for the trust region, and a shift of its Hessian rounds that to the ball.
    While no constraint is active, the minimiser in the ball is tried first.
    """
    axes, radius, count = region.axes, region.radius, multipliers.size
    below, above = problem.lower - region.centre, problem.upper - region.centre
    if count == problem.n_ineq and not multipliers.any() and region.planes is None:
        curvatures, directions, _ = dsyev(axes.T @ models.hessians[0] @ axes)
        u = directions @ minimize_in_ball(
            curvatures, models.gradients[0] @ axes @ directions, radius
        )
        step = axes @ u
        if ((step >= below) & (step <= above)).all() and (models.at(step)[0][1:] < 0).all():
            return ModelStep(step, math.sqrt(u @ u), multipliers)
    reach = np.abs(axes).sum(axis=1) * radius
    near = ((below > -reach) | (above < reach)) & (np.abs(axes).max(axis=1) > 1e-11)
    walls, low, high = axes[near], below[near], above[near]
    if region.planes is not None:
        normals, offsets = region.planes
        walls, low = np.vstack([walls, normals]), np.append(low, np.full(offsets.size, -np.inf))
        high = np.append(high, offsets)
    pressed = np.zeros(len(walls), bool)
    firm = np.concatenate([problem.keep_feasible | region.guarded, np.ones(len(walls), bool)])
    is_equality, identity = problem.is_equality, np.eye(axes.shape[1])
    u, step, shift, length = np.zeros(axes.shape[1]), np.zeros(len(axes)), 0.0, 0.0

    def linearized(c: Array, normals: Array) -> Polyhedron:
        return Polyhedron(
            -radius - u,
            radius - u,
            np.concatenate([normals, walls]),
            np.concatenate([np.where(is_equality, -c, -np.inf), low - walls @ u]),
            np.concatenate([-c, high - walls @ u]),
        )

    for round_ in range(tuning.MODEL_ROUNDS):
        values, slopes = models.at(step)
        slopes, c = slopes @ axes, values[1:]
        pull = slopes[0] + shift * u
        if round_ < 2:
            spans = np.abs(slopes[1:]).sum(axis=1) * radius
            active = (is_equality | (multipliers != 0)) & (np.abs(c) < 0.3 * spans)
            # With a flat objective the multipliers mean nothing, and the shortest step is best.
            hessian = axes.T @ models.lagrangian_hessian(multipliers * slopes[0].any()) @ axes
            least = max(1e-10 * np.abs(hessian).max(), 1e-5 * np.abs(slopes[0]).max() / radius)
            if dpotrf(hessian - least * identity)[1]:  # Cheaper than eigenvalues, and seldom fails.
                if not round_:  # The bounds that the centre is on and is pushed against.
                    push = _pushes(models, multipliers, near, len(walls))
                    pressed = np.where(push > 0, low, high) == 0
                across = np.vstack([slopes[1:][active], walls[pressed]])
                hessian, stiffness = convexify(hessian, least or 1.0, across)
                pull += (stiffness[: active.sum()] * c[active]) @ slopes[1:][active]
        limits = linearized(c, slopes[1:])
        shifted = hessian + shift * identity
        if (solution := solve_qp(shifted, pull, limits)) is None:
            # Curvature that grew with the multipliers must not raise them further.
            damping = (
                min(1.0, tuning.STRONGEST_PULL * np.abs(slopes[0]).max() / radius / shifted.max())
                or 1.0
            )
            solution = elastic_step(
                damping * shifted, slopes[0] + damping * shift * u, limits, firm
            )
        if solution is None:
            break
        u, pressed = u + solution[0], solution[1][count:] != 0
        multipliers = _plausible(solution[1][:count], slopes)
        step, length = axes @ u, math.sqrt(u @ u)
        if length > tuning.STEP_SLACK * radius:
            shift += max(-(models.gradients[0] @ step) / length**2, shift) * (length / radius - 1)
        elif np.abs(solution[0]).max() <= tuning.SETTLED * length:
            break
    # The rounds approach a curved constraint from outside, where a kept one gives no objective.
    kept_curved = region.guarded
    for _ in range(tuning.MODEL_ROUNDS if kept_curved.any() else 0):
        values, slopes = models.at(step)
        c, normals = values[1:], slopes[1:] @ axes
        c = c + kept_curved * 1e-13 * np.abs(slopes[1:]).sum(axis=1)
        if not (c[kept_curved] > 0).any():
            break
        limits = linearized(c + 0.1 * kept_curved * np.maximum(c, 0.0), normals)
        if (solution := elastic_step(identity, 0 * u, limits, firm)) is not None:
            u = u + solution[0]
            step = axes @ u
    # Exactly on the bounds that it meets, which the change of variables blurs.
    rounding = 1e-10 * (np.abs(axes) @ np.abs(u))
    step = np.where(
        step <= below + rounding, below, np.where(step >= above - rounding, above, step)
    )
    return ModelStep(step, min(length, radius), multipliers)


def _pushes(models: Quadratics, multipliers: Array, near: Mask, count: int) -> Array:
    """The Lagrangian's slope in each of the `near` variables, padded to `count`."""
    slopes = (models.gradients[0] + multipliers @ models.gradients[1:])[near]
    return np.append(slopes, np.zeros(count - slopes.size))


def _plausible(multipliers: Array, slopes: Array) -> Array:
    """The multipliers, capped. Far from feasibility they and the curvature raise each other."""
    lengths = np.abs(slopes).max(axis=1)
    pull = float(np.abs(multipliers * lengths[1:]).max(initial=0.0))
    most = tuning.STRONGEST_PULL * lengths[0]
    return multipliers * most / pull if pull > most > 0 else multipliers
