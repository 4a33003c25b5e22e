"""Descent that no smooth model shows: along a kink, or along an edge beyond which values end."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfo_core._engine.differences import forward_differences
from dfo_core._engine.protocol import Steps, together
from dfo_core._engine.success.lines import probe_line
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.qp import Polyhedron, solve_qp

# Over a quarter of the length, the slope changes as much at a kink, and 4 times less elsewhere.
# A kink beside the point gives a share in between, which noise can give too.
_KINKED, _KINKED_IN_NOISE = 0.32, 4 / 7
_NEARLY = 30.0
# A gradient is taken over this share of the probes' length, so that it sees one smooth piece.
_SPACING = 1e-3
# The gradients around a minimum cancel to this share of their length. More is left on a long ridge.
_CANCELLED = 1e-4
# Tangent planes must promise so many margins, so that a point that gains too little corrects them.
_PROMISING = 1.2
# A step on them is damped so little that it reaches their lowest point, also along a ridge.
_DAMPING = 0.03
# Multiples of the probes' length at which points along an edge are tried.
_EDGE_DISTANCES = (3.0, 30.0, 300.0)


def is_kinked(probes: Probes, step: Array) -> Steps[bool]:
    """Whether the Lagrangian has a kink across `step`, which changes it clearly."""
    lines = yield from together(
        probe_line(probes, step, (length, length), lambda change: 1.0) for length in (1.0, 0.25)
    )
    if not all(line.is_measured and len(line.times) == 2 for line in lines):
        return False
    bends = [float(np.nan_to_num(line.derivatives()[1]) @ probes.weights) for line in lines]
    # A probe that has failed was replaced at another length.
    far, near = (bend * np.ptp(line.times) for bend, line in zip(bends, lines, strict=True))
    is_felt = bends[1] * lines[1].times[0] ** 2 > max(8 * probes.noise, probes.margin / 10)
    return bool(is_felt and near > (_KINKED_IN_NOISE if probes.noises.any() else _KINKED) * far)


class _Tangent(NamedTuple):
    """A tangent plane near the tested point. `slopes` are per probe's length, a row per output.

    `miss` is how far the Lagrangian's plane is from the value at the tested point.
    """

    slopes: Array
    miss: float


def close_in(probes: Probes, step: Array) -> Steps[tuple[Probes, Array]]:
    """Shorten the probes and `step` until the values nearly agree. Farther gradients prove less."""
    if (point := (yield from probes.at(step))).failed:
        point = yield from probes.at(-step)
    rise = abs(probes.change(point))
    if not (_NEARLY * probes.margin < rise < math.inf and _has_exact_slopes(probes)):
        return probes, step
    share = _NEARLY * probes.margin / rise
    return replace(probes, steps=share * probes.steps), share * step


def _has_exact_slopes(probes: Probes) -> bool:
    return not probes.noise > _SPACING**2 * probes.margin


def descend_along_kinks(probes: Probes, step: Array) -> Steps[bool]:
    """Gradient sampling: find a direction in which all gradients nearby fall, or rule that out.

    Returns whether either was achieved.
    """
    bundle = yield from _sample_tangent(probes, step)
    step = -step
    for _ in range(3 * step.size + 10):
        bundle += yield from _sample_tangent(probes, step)
        if not bundle or (found := _common_descent(probes, bundle)) is None:
            return False
        direction, fall = found
        enough = fall / 4
        if fall <= 0 and _has_exact_slopes(probes):
            # Gradients also cancel across a lower point between their samples. Their planes,
            # each at its own height, meet there.
            depths = [tangent.miss for tangent in bundle]
            if (found := _step_on_planes(probes, bundle, depths, _DAMPING)) is None:
                return False
            if found[1] > _PROMISING * probes.margin:
                (direction, fall), enough = found, probes.margin
        if fall <= 0:
            return True
        step = direction * probes.steps
        if probes.gain((yield from probes.feasible_at(step))) > enough:
            step = step * max(1.0, min(2 * probes.margin / fall, 1e3))
            yield from probes.pursue(step)
            # Else it has left the ridge, or failed. That rules nothing out.
            if probes.has_better:
                return True
    return False


def _sample_tangent(probes: Probes, step: Array) -> Steps[list[_Tangent]]:
    """The tangent at a random point next to `step`, or none if that point has no value."""
    blur = 0.03 * probes.steps * probes.problem.rng.uniform(-1, 1, step.size) * ~probes.held
    if not (point := (yield from probes.at(step + blur))).f < math.inf:
        return []
    spacing, barrier = _SPACING * probes.steps, probes.limits.barrier
    slopes, _ = yield from forward_differences(probes.problem, point, spacing, barrier)
    slopes = np.where(np.isnan(slopes), probes.slopes, slopes)
    miss = probes.change(point) - probes.weights @ slopes @ (point.x - probes.centre.x)
    return [_Tangent(slopes * probes.steps, abs(float(miss)))]


def _common_descent(probes: Probes, bundle: list[_Tangent]) -> tuple[Array, float] | None:
    """A step of the probes' length, and the fall that every gradient promises: zero if trifling."""
    if (found := _step_on_planes(probes, bundle, [0.0] * len(bundle), damping=1.0)) is None:
        return None
    move, fall = found
    length, steepest = float(np.abs(move).max()), np.abs([one.slopes[0] for one in bundle]).max()
    if not length or length <= _CANCELLED + 4 * probes.noise / _SPACING / steepest:
        return move, 0.0
    return move / length, fall / length


def _step_on_planes(
    probes: Probes, tangents: list[_Tangent], depths: list[float], damping: float
) -> tuple[Array, float] | None:
    """A bundle method's step, in the probes' lengths, and the fall of the highest plane along it.

    The objective's planes pass `depths` below the tested point.
    """
    problem, x, size = probes.problem, probes.centre.x, probes.steps.size
    bundle = np.array([tangent.slopes for tangent in tangents])
    steepest = float(np.abs(bundle[:, 0]).max())
    if not steepest > 0:
        return np.zeros(size), 0.0
    is_equality, c = problem.is_equality, probes.centre.c
    near = (c > -np.abs(bundle[:, 1:]).sum(axis=2).max(axis=0)) & ~is_equality
    limits = bundle[:, 1:][:, near].reshape(-1, size)
    level = bundle[:, 1:][:, is_equality].mean(axis=0)
    rows = np.vstack([bundle[:, 0] / steepest, limits, level])
    # The last variable is the largest change that a gradient of the objective predicts.
    rows = np.column_stack([rows, -1.0 * (np.arange(len(rows)) < len(bundle))])
    low = np.append(np.full(len(rows) - len(level), -np.inf), -1e-9 * np.abs(level).max(axis=1))
    below = np.append(np.where(x - problem.lower < probes.steps, 0.0, -np.inf), -np.inf)
    above = np.append(np.where(problem.upper - x < probes.steps, 0.0, np.inf), np.inf)
    high = np.append(np.divide(depths, steepest), np.zeros(len(rows) - len(bundle)))
    region = Polyhedron(below, above, rows, low, high)
    hessian = np.diag(np.append(np.full(size, damping), 1e-3))
    if (solution := solve_qp(hessian, np.eye(size + 1)[-1], region)) is None:
        return None
    return solution[0][:-1], float(-solution[0][-1] * steepest)


def descend_along_edge(probes: Probes, downhill: Array) -> Steps[None]:
    """Try points that are lower by the model, to all sides of a `downhill` step that is barred.

    If the edge is not level, about half of them lie inside it.
    """
    rng, steps = probes.problem.rng, probes.steps * ~probes.held
    slope = probes.weights @ probes.slopes * steps
    if np.count_nonzero(steps) < 2 or not slope.any():
        return
    for distance in _EDGE_DISTANCES:
        sideways = rng.normal(size=(min(steps.size, 30), steps.size)) * ~probes.held
        sideways = np.vstack([sideways, np.eye(steps.size)[~probes.held][:30]])
        sideways -= np.outer(sideways @ slope, slope / (slope @ slope))
        for move in distance * steps * np.vstack([sideways, -sideways]):
            step = downhill * math.sqrt(distance) + move
            if probes.gain((yield from probes.feasible_at(step))) > probes.margin:
                yield from probes.pursue(step)
                return
