"""Gradients from differences that are safe, and wide enough to rise above rounding and noise."""

import math
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Polyhedron, Steps, solve_qp
from dfo_qcqp._safety.proven_bounds import Gradients, ProvenBound, lengths_of
from dfo_qcqp._safety.safe_sampler import SafeSampler

# A difference uses at most this share of the slack. The first ones use the second share, since
# rounding that they have yet to show may have doubled it.
_SHARE, _FIRST_SHARE = 0.9, 0.45
# The widest difference, in units of `x_scale`, and the narrowest, in units of the last place.
_WIDEST = 0.1 * math.sqrt(2)
_NARROWEST = 16
# Noise may call for a wider one, up to this many times `x_scale`.
_WIDEST_IN_NOISE = 3 * math.sqrt(2)
# Differences are moved inward if they would be narrower than this share of the best width.
_TOO_NARROW = 0.3
# The slack that differences need, in multiples of the values' error.
_LEAST_SLACK = 2.0
# After a failed point, the other side is tried, and then other widths.
_RETRIES = (-1.0, 0.7, -0.7, 0.3, -0.3)


def best_width(sampler: SafeSampler, bound: ProvenBound, weights: Array) -> float:
    """The ν that minimises the weighted errors `M ν / 2 + 2 δ / ν`."""
    smoothness, value_error = weights @ bound.constants.smoothness, weights @ bound.value_error
    width = 2 * math.sqrt(value_error / smoothness) if smoothness else math.inf
    # At the origin a value can seem exact, until differences show its rounding.
    widest = _WIDEST * float(sampler.sizes.max())
    if smoothness:
        widest = max(widest, _WIDEST_IN_NOISE * float(sampler.stretch.max()))
    return min(max(width, 1e-10 * float(sampler.sizes.min())), widest)


def needed_slack(bound: ProvenBound, length: float) -> Array:
    """The slack that is needed to measure the gradients after a step of `length`.

    After a long step the old gradients no longer show the way inward. The Lipschitz constant
    alone must then allow differences that are well above the noise.
    """
    constants, matrix = bound.constants, bound.gradients.matrix
    slopes = lengths_of(matrix)
    lost = np.fmin(2 * constants.smoothness * length / slopes, 1.0) ** 2
    times = 10 * math.sqrt(matrix.shape[1]) * np.fmin(constants.lipschitz / slopes, 100.0)
    needed: Array = (_LEAST_SLACK + lost * times) * bound.value_error
    return needed


def measure_gradients(
    sampler: SafeSampler, bound: ProvenBound, weights: Array, width: float, may_repeat: bool = True
) -> Steps[ProvenBound]:
    """Measure the gradients, over `width` or as much of it as is safe, with one sample a variable.

    `weights` say how much the error of each gradient matters.
    """
    below, above = sampler.box(bound.point)
    x = bound.point.x * sampler.stretch
    best = best_width(sampler, bound, weights)
    widest = _WIDEST * np.maximum(sampler.sizes, 1e-3 * np.abs(x))
    widest = np.maximum(widest, np.minimum(best, _WIDEST_IN_NOISE * sampler.stretch))
    widest = np.minimum(widest, (above - below) / 2)
    narrowest = _NARROWEST * np.spacing(np.maximum(np.abs(x), sampler.sizes))
    wanted = np.maximum(np.minimum(max(width, best), widest), narrowest)
    centre, room = bound, _room(sampler, bound, wanted)
    needed = np.maximum(np.minimum(best, widest), narrowest)
    least = _TOO_NARROW * np.minimum(needed, above - below)
    if (room.max(axis=0) < least).any():
        centre = (yield from _step_inward(sampler, bound, float(needed.max()))) or bound
        wanted = needed
        room = _room(sampler, centre, wanted)
    gradients = yield from _differences(sampler, centre, room)
    offset = (centre.point.x - bound.point.x) * sampler.stretch
    value_error = sampler.value_error(bound.point)
    # The differences may have shown more rounding than was known.
    has_grown = (sampler.rounding.last_digit(bound.values) > 2 * bound.value_error).any()
    ceiling = bound.ceiling + np.maximum(value_error - bound.value_error, 0)
    bound = replace(bound, value_error=value_error, ceiling=ceiling)
    new = replace(bound, gradients=gradients, drift=math.sqrt(offset @ offset), chord=None)
    _compare(sampler, bound, new)
    is_blurred = new.error()[0] > lengths_of(gradients.matrix)[0]
    is_cramped = is_blurred and (room.max(axis=0) < least).any()
    if may_repeat and is_cramped and (new.error() < bound.error() / 4)[1:].any():
        # These were too narrow for the objective, but have shown the way inward.
        new = yield from measure_gradients(sampler, new, weights, width, may_repeat=False)
    # Narrow differences may say less than the old ones still do.
    is_worse = bound.gradients.widths.all() and weights @ new.error() > 2 * weights @ bound.error()
    # Unless those were taken before the rounding had shown.
    return bound if is_worse and not has_grown else new


def _room(sampler: SafeSampler, bound: ProvenBound, wanted: Array) -> Array:
    """The safe widths up to `wanted`: a row forward and a row backward."""
    below, above = sampler.box(bound.point)
    share = _SHARE if sampler.rounding.has_learnt else _FIRST_SHARE
    room, allowed = np.minimum(wanted, [above, -below]), share * bound.slack
    if (bound.constants.lipschitz[1:] * wanted.max() > allowed[1:]).any():
        axes = np.eye(wanted.size)
        room = np.minimum(room, bound.reach(np.vstack([axes, -axes]), allowed).reshape(2, -1))
    return room


def _step_inward(
    sampler: SafeSampler, bound: ProvenBound, width: float
) -> Steps[ProvenBound | None]:
    """The nearest point at which every constraint leaves room for a difference of `width`."""
    rows, error, slack = bound.gradients.matrix[1:], bound.error()[1:], bound.slack[1:]
    steepest = np.minimum(np.abs(rows).max(axis=1) + error, bound.constants.lipschitz[1:])
    # No way inward is known for these, so they must leave room as they are.
    unknown = (error >= lengths_of(rows)) & (steepest > 0)
    width = min(width, float((slack / (4 * steepest))[unknown].min(initial=np.inf)))
    size, (below, above) = rows.shape[1], sampler.box(bound.point)
    for _ in range(8):
        spare = slack - 1.5 * width * steepest
        region = Polyhedron(below, above, rows, np.full(slack.size, -np.inf), spare)
        if (solved := solve_qp(np.eye(size), np.zeros(size), region)) is not None:
            share = float(bound.reach(solved[0][None], _SHARE * bound.slack)[0])
            if share > 0.5:
                for factor in (1.0, 0.9, 0.8):
                    moved = yield from sampler.move(bound, factor * min(share, 1.0) * solved[0])
                    if moved is not None:
                        return moved
                return None
        width /= 4
    return None


def _differences(sampler: SafeSampler, centre: ProvenBound, room: Array) -> Steps[Gradients]:
    """Formula (5), toward the roomier side. An entry that cannot be measured stays unknown."""
    size, constants = room.shape[1], centre.constants
    sides = np.where(room[0] >= room[1], 1.0, -1.0)
    samples, widths = np.tile(centre.values, (size, 1)), np.zeros(size)
    missing = np.arange(size)
    for factor in (1.0, *_RETRIES):
        signs = factor * sides[missing]
        wanted = np.zeros((missing.size, size))
        wanted[np.arange(missing.size), missing] = signs * room[(signs < 0).astype(int), missing]
        points, steps, _ = yield from sampler.sample(centre, wanted)
        for j, point, step in zip(missing, points, steps, strict=True):
            if point is not None:
                samples[j, 0], samples[j, 1:], widths[j] = point.f, point.c, step[j]
        if not (missing := np.flatnonzero(widths == 0)).size:
            break
    inverse = np.where(widths == 0, 0.0, 1 / widths)
    matrix = (samples - centre.values).T * inverse
    lipschitz, x = constants.lipschitz, centre.point.x * sampler.stretch
    slopes = np.minimum(np.where(widths == 0, np.inf, np.abs(matrix)), lipschitz[:, None])
    sampler.rounding.learn(np.vstack([centre.values, samples]), x, room.max(), slopes, lipschitz)
    errors = sampler.rounding.error(samples, np.abs(x) + np.abs(widths)) + constants.noise
    noise_error = (errors + sampler.value_error(centre.point)).T * np.abs(inverse)
    # Where a difference says less than the Lipschitz constant does, that is its error.
    useless = (noise_error > lipschitz[:, None]) | (widths == 0)
    matrix = np.where(useless, 0.0, matrix)
    noise_error = np.where(useless, lipschitz[:, None], noise_error)
    return sampler.with_linear(Gradients(matrix, np.abs(widths), noise_error))


def _compare(sampler: SafeSampler, old: ProvenBound, new: ProvenBound) -> None:
    """Check the constants against the length of the new gradients, and against their change."""
    constants = new.constants
    inflation = np.where(new.value_error > 0, sampler.inflated_error(new) / new.value_error, np.inf)
    spans = [math.sqrt(b.gradients.widths @ b.gradients.widths) / 2 + b.drift for b in (old, new)]
    noise_errors = [inflation * lengths_of(b.gradients.noise_error) for b in (old, new)]
    steepness = lengths_of(new.gradients.matrix) - noise_errors[1] - constants.smoothness * spans[1]
    before = constants.lipschitz
    constants.require("lipschitz", steepness)
    new.gradients.follow(before, constants.lipschitz)
    if np.array_equal(before, constants.lipschitz) and old.gradients.widths.any():
        change = lengths_of(new.gradients.matrix - old.gradients.matrix)
        curvatures = (change - noise_errors[0] - noise_errors[1]) / (spans[0] + spans[1])
        constants.require("smoothness", curvatures)
        sampler.rounding.saw_curvatures(curvatures)
