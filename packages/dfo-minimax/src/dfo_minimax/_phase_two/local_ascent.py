"""Local ascent in `u` at a fixed design: a trust-region method on quadratic models."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfo_core.engine import Array, Quadratics, Steps
from dfo_minimax._models.stencil import AlongU, poise, resolution
from dfo_minimax._phase_two.model_maximum import maximise_model
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable

_MOST_STEPS, _MOST_FAILURES = 30, 2
# The bounds on the stencil's radius, and how many times as far old points may lie.
_FINEST, _COARSEST, _WINDOW = 1e-5, 0.1, 5.0
# A rough ascent ends when a step promises less than this share of what it has gained.
_ROUGH = 0.03


@dataclass(frozen=True, eq=False)
class Peak:
    """Where an ascent starts or ends, with the Hessian in `u` if one is known."""

    u: Array
    u_hessian: Array | None = None


@dataclass(frozen=True)
class Effort:
    """`accuracy` is the gain worth an evaluation, and `spread` the range of values over `u`.

    A rough ascent does not confirm its peak, and neither does one that ends far below the worst.
    """

    accuracy: float
    spread: float
    is_rough: bool


def ascend(
    table: ValueTable, design: Design, start: Peak, radius: float, effort: Effort
) -> Steps[Peak]:
    domain, u = table.domain, design.proxy(start.u)
    u_hessian = np.zeros((u.size, u.size)) if start.u_hessian is None else start.u_hessian
    # A one-sided stencil misplaces a peak by half its radius in each variable.
    wanted = math.sqrt(effort.accuracy / (u.size * effort.spread)) if effort.spread else _COARSEST
    stencil = max(min(wanted, _COARSEST), _FINEST, 1e3 * resolution(u, domain.unit))
    is_careful, failures = True, 0
    for _ in range(_MOST_STEPS):
        piece, value = AlongU(table, design, u), design.value(u)
        near = min(stencil, radius)
        if not is_careful:
            nearby = piece.nearby()
        else:
            (nearby,) = yield from poise(table, [piece], near, _WINDOW)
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
        rough = _ROUGH * (gain if effort.is_rough else min(gain, design.worst - value - gain / 2))
        if promise <= max(effort.accuracy, rough, _ROUGH * (design.worst - value)):
            if is_careful or promise < rough:
                break
            is_careful = True
            continue
        (new_value,) = yield from table.values_at(design, [target])
        ratio = (new_value - value) / promise if new_value < math.inf else -1.0
        u = design.proxy(target) if ratio > 0 else u
        failures += new_value == math.inf
        if failures > _MOST_FAILURES:
            break
        if ratio >= 0.1:
            radius = max(radius, 3 * length) if ratio >= 0.7 else max(length, radius / 2)
        elif is_careful or new_value == math.inf:
            radius = length / 2
        is_careful = ratio < 0.1
    return Peak(u, u_hessian)


def _value_and_slope(model: Quadratics, step: Array) -> tuple[float, Array]:
    values, gradients = model.at(step)
    return float(values[0]), gradients[0]
