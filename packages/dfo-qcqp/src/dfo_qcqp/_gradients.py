"""Gradients from differences that are safe, and wide enough to rise above rounding and noise."""

import math
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Polyhedron, Steps, solve_qp
from dfo_qcqp._safety.proven_bounds import Bound, Gradients, lengths_of
from dfo_qcqp._safety.safe_sampler import Guard

# A difference uses at most this share of the slack.
_SHARE = 0.9
# The widest difference, in units of `x_scale`, and the narrowest, in units of the last place.
_WIDEST = 0.1 * math.sqrt(2)
_NARROWEST = 16
# Differences are moved inward if they would be narrower than this share of the best width.
_CRAMPED = 0.3
# In multiples of the doubt.
_LEAST_SLACK = 2.0
# After a failed point, the other side is tried, and then other widths.
_RETRIES = (-1.0, 0.7, -0.7, 0.3, -0.3)


def best_width(guard: Guard, bound: Bound, weights: Array) -> float:
    """The ν that minimises the weighted errors `M ν / 2 + 2 δ / ν`."""
    smoothness, doubt = weights @ bound.constants.smoothness, weights @ bound.doubt
    width = 2 * math.sqrt(doubt / smoothness) if smoothness else math.inf
    # At the origin a value can seem exact, until differences show its rounding.
    return min(max(width, 1e-10 * float(guard.sizes.min())), _WIDEST * float(guard.sizes.max()))


def needed_slack(bound: Bound, length: float) -> Array:
    """The slack that lets a survey succeed after a step of `length`.

    After a long step the old gradients no longer show the way inward. The Lipschitz constant
    alone must then allow differences that are well above the noise.
    """
    constants, matrix = bound.constants, bound.gradients.matrix
    slopes = lengths_of(matrix)
    lost = np.fmin(2 * constants.smoothness * length / slopes, 1.0) ** 2
    times = 10 * math.sqrt(matrix.shape[1]) * np.fmin(constants.lipschitz / slopes, 100.0)
    needed: Array = (_LEAST_SLACK + lost * times) * bound.doubt
    return needed


def survey(guard: Guard, bound: Bound, weights: Array, width: float) -> Steps[Bound]:
    """Measure the gradients, over `width` or as much of it as is safe, with one sample a variable.

    `weights` say how much the error of each gradient matters.
    """
    below, above = guard.box(bound.point)
    x = bound.point.x * guard.stretch
    best = best_width(guard, bound, weights)
    widest = np.minimum(_WIDEST * np.maximum(guard.sizes, 1e-3 * np.abs(x)), (above - below) / 2)
    narrowest = _NARROWEST * np.spacing(np.maximum(np.abs(x), guard.sizes))
    wanted = np.maximum(np.minimum(max(width, best), widest), narrowest)
    centre, room = bound, _room(guard, bound, wanted)
    needed = np.maximum(np.minimum(best, widest), narrowest)
    if (room.max(axis=0) < _CRAMPED * np.minimum(needed, above - below)).any():
        centre = (yield from _step_inward(guard, bound, float(needed.max()))) or bound
        wanted = needed
        room = _room(guard, centre, wanted)
    gradients = yield from _differences(guard, centre, room)
    offset = (centre.point.x - bound.point.x) * guard.stretch
    doubt = guard.doubt(bound.point)
    # The differences may have shown more rounding than was known.
    bound = replace(bound, doubt=doubt, ceiling=bound.ceiling + np.maximum(doubt - bound.doubt, 0))
    new = replace(bound, gradients=gradients, drift=math.sqrt(offset @ offset), chord=None)
    _compare(guard, bound, new)
    # Cramped differences may say less than the old ones still do.
    is_worse = bound.gradients.widths.all() and weights @ new.error() > 2 * weights @ bound.error()
    return bound if is_worse else new


def _room(guard: Guard, bound: Bound, wanted: Array) -> Array:
    """The safe widths up to `wanted`: a row forward and a row backward."""
    below, above = guard.box(bound.point)
    room, allowed = np.minimum(wanted, [above, -below]), _SHARE * bound.slack
    if (bound.constants.lipschitz[1:] * wanted.max() > allowed[1:]).any():
        axes = np.eye(wanted.size)
        room = np.minimum(room, bound.reach(np.vstack([axes, -axes]), allowed).reshape(2, -1))
    return room


def _step_inward(guard: Guard, bound: Bound, width: float) -> Steps[Bound | None]:
    """The nearest point at which every constraint leaves room for a difference of `width`."""
    rows, error, slack = bound.gradients.matrix[1:], bound.error()[1:], bound.slack[1:]
    steepest = np.minimum(np.abs(rows).max(axis=1) + error, bound.constants.lipschitz[1:])
    # No way inward is known for these, so they must leave room as they are.
    blind = (error >= lengths_of(rows)) & (steepest > 0)
    width = min(width, float((slack / (4 * steepest))[blind].min(initial=np.inf)))
    size, (below, above) = rows.shape[1], guard.box(bound.point)
    for _ in range(8):
        spare = slack - 1.5 * width * steepest
        region = Polyhedron(below, above, rows, np.full(slack.size, -np.inf), spare)
        if (solved := solve_qp(np.eye(size), np.zeros(size), region)) is not None:
            share = float(bound.reach(solved[0][None], _SHARE * bound.slack)[0])
            if share > 0.5:
                for factor in (1.0, 0.9, 0.8):
                    moved = yield from guard.hop(bound, factor * min(share, 1.0) * solved[0])
                    if moved is not None:
                        return moved
                return None
        width /= 4
    return None


def _differences(guard: Guard, centre: Bound, room: Array) -> Steps[Gradients]:
    """Formula (5), toward the roomier side. An entry that cannot be measured stays unknown."""
    size, constants = room.shape[1], centre.constants
    sides = np.where(room[0] >= room[1], 1.0, -1.0)
    samples, widths = np.tile(centre.values, (size, 1)), np.zeros(size)
    missing = np.arange(size)
    for factor in (1.0, *_RETRIES):
        signs = factor * sides[missing]
        wanted = np.zeros((missing.size, size))
        wanted[np.arange(missing.size), missing] = signs * room[(signs < 0).astype(int), missing]
        points, steps, _ = yield from guard.sample(centre, wanted)
        for j, point, step in zip(missing, points, steps, strict=True):
            if point is not None:
                samples[j, 0], samples[j, 1:], widths[j] = point.f, point.c, step[j]
        if not (missing := np.flatnonzero(widths == 0)).size:
            break
    inverse = np.where(widths == 0, 0.0, 1 / widths)
    matrix = (samples - centre.values).T * inverse
    lipschitz, x = constants.lipschitz, centre.point.x * guard.stretch
    slopes = np.where(
        widths == 0, lipschitz[:, None], np.minimum(np.abs(matrix), lipschitz[:, None])
    )
    guard.rounding.learn(np.vstack([centre.values, samples]), x, room.max(), slopes, lipschitz)
    doubts = guard.rounding.error(samples, np.abs(x) + np.abs(widths)) + constants.noise
    blur = (doubts + guard.doubt(centre.point)).T * np.abs(inverse)
    # Where a difference says less than the Lipschitz constant does, that stands in for it.
    useless = (blur > lipschitz[:, None]) | (widths == 0)
    matrix, blur = np.where(useless, 0.0, matrix), np.where(useless, lipschitz[:, None], blur)
    return guard.with_linear(Gradients(matrix, np.abs(widths), blur))


def _compare(guard: Guard, old: Bound, new: Bound) -> None:
    """Hold the constants against the length of the new gradients, and against their change."""
    constants = new.constants
    leniency = np.where(new.doubt > 0, guard.generous_doubt(new) / new.doubt, np.inf)
    arms = [math.sqrt(b.gradients.widths @ b.gradients.widths) / 2 + b.drift for b in (old, new)]
    blurs = [leniency * lengths_of(b.gradients.blur) for b in (old, new)]
    steepness = lengths_of(new.gradients.matrix) - blurs[1] - constants.smoothness * arms[1]
    before = constants.lipschitz
    constants.require("lipschitz", steepness)
    new.gradients.follow(before, constants.lipschitz)
    if np.array_equal(before, constants.lipschitz) and old.gradients.widths.any():
        change = lengths_of(new.gradients.matrix - old.gradients.matrix)
        curvatures = (change - blurs[0] - blurs[1]) / (arms[0] + arms[1])
        constants.require("smoothness", curvatures)
        guard.rounding.saw_curvatures(curvatures)
