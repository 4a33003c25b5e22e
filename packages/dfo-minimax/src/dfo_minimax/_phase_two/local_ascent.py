"""Local ascent in `u` at a fixed design: a trust-region method on quadratic models."""

import math
from functools import partial

import numpy as np

from dfo_core.engine import Array, Quadratics, Steps
from dfo_minimax._models.radius import POOR, next_radius
from dfo_minimax._models.stencil import AlongU, add_points, resolution
from dfo_minimax._phase_two.model_maximum import maximise_model
from dfo_minimax._phase_two.request import SearchRequest
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario

_MOST_STEPS = 30
# The factor by which the radius grows and shrinks.
_EXPANSION = 2.0
# The bounds on the stencil's radius, and how many times as far old points may lie.
_FINEST, _COARSEST, _WINDOW = 1e-5, 0.1, 5.0
# A rough ascent ends when a step promises less than this share of what it has gained.
_ROUGH = 0.03
# The share of the range of values that the search at `x0` resolves.
_FIRST_ACCURACY = 0.01


def ascend(
    pool: DesignPool, request: SearchRequest, start: Scenario, radius: float
) -> Steps[Scenario]:
    """The local maximum above `start`, with the Hessian in `u` there.

    Only a thorough search confirms it by a fully linear model, and only if it is near the worst.
    """
    domain, design, u_hessian = pool.domain, request.design, start.u_hessian
    u = design.substitute(start.u)
    spread = max(design.spread, 0.0 if u_hessian is None else float(np.abs(u_hessian).max()))
    accuracy = request.accuracy if request.number else _FIRST_ACCURACY * spread
    # A one-sided stencil misplaces a peak by half its radius in each variable.
    wanted = math.sqrt(accuracy / (u.size * spread)) if spread else _COARSEST
    stencil = max(min(wanted, _COARSEST), _FINEST, 1e3 * resolution(u, domain.unit))
    is_sound = True
    for _ in range(_MOST_STEPS):
        piece, value = AlongU(pool, design, u), design.value(u)
        near = min(stencil, radius)
        if not is_sound:
            nearby = piece.nearby()
        else:
            (nearby,) = yield from add_points(pool, [piece], near, _WINDOW)
            if domain.is_users and near < 1 and not nearby.spanning(near, _WINDOW).size:
                # The set is discrete, and its nearest members are farther away.
                stencil, radius = _WINDOW * near, max(radius, _WINDOW * near)
                continue
        model = nearby.quadratic(u_hessian, near)
        u_hessian = model.hessians[0]
        target = maximise_model(partial(_value_and_slope, model), u, radius, domain)
        step = (target - u) / domain.unit
        promise, length = model.at(step)[0][0], float(np.abs(step).max())
        gain = value - design.value(start.u)
        rough = _ROUGH * min(gain, design.worst - value - gain / 2 if request.is_thorough else gain)
        if promise <= max(accuracy, rough, _ROUGH * (design.worst - value)):
            if is_sound or promise < rough:
                break
            is_sound = True
            continue
        (new_value,) = yield from pool.values_at(design, [target])
        ratio = (new_value - value) / promise if new_value < math.inf else -1.0
        u = design.substitute(target) if ratio > 0 else u
        radius = next_radius(radius, length, ratio, _EXPANSION, is_sound or new_value == math.inf)
        is_sound = ratio < POOR
    return Scenario(u, u_hessian=u_hessian)


def _value_and_slope(model: Quadratics, step: Array) -> tuple[float, Array]:
    values, gradients = model.at(step)
    return float(values[0]), gradients[0]
