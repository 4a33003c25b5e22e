"""Descent that no smooth model shows: along a kink, or along an edge beyond which values end."""

import math

import numpy as np

from dfo_core._engine.differences import forward_differences
from dfo_core._engine.protocol import Steps, together
from dfo_core._engine.success.lines import probe_line
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.qp import Polyhedron, solve_qp

# Over a quarter of the length, a second difference falls 4-fold at a kink and 16-fold elsewhere.
_KINKED = 1 / 7
_NEARLY = 30.0
# A gradient is taken over this share of the probes' length, so that it sees one smooth piece.
_SPACING = 1e-3
# The gradients around a minimum cancel to this share of their length.
_CANCELLED = 1e-3
# Multiples of the probes' length at which points along an edge are tried.
_EDGE_DISTANCES = (3.0, 30.0, 300.0)


def is_kinked(probes: Probes, step: Array) -> Steps[bool]:
    """Whether the Lagrangian has a kink across `step`, which changes it clearly."""
    lines = yield from together(
        probe_line(probes, step, (length, length), lambda change: 1.0) for length in (1.0, 0.25)
    )
    if not all(line.is_measured and len(line.times) == 2 for line in lines):
        return False
    far, near = (
        float(np.nan_to_num(line.derivatives()[1]) @ probes.weights) * line.times[0] ** 2
        for line in lines
    )
    return near > max(_KINKED * far, 8 * probes.noise, probes.margin / 10)


def descend_along_kinks(probes: Probes, step: Array) -> Steps[bool]:
    """Gradient sampling: find a direction in which all gradients nearby fall, or rule that out.

    Returns whether either was achieved.
    """
    problem, size = probes.problem, step.size
    # The gradients must come from where the values are nearly the same, or they prove nothing.
    rise = abs(probes.change((yield from probes.at(step))))
    if _NEARLY * probes.margin < rise < math.inf and not probes.noise > _SPACING**2 * probes.margin:
        share = _NEARLY * probes.margin / rise
        probes.steps, step = share * probes.steps, share * step
    bundle: list[Array] = []
    offsets = [step, -step]
    for _ in range(3 * size + 10):
        for offset in offsets:
            blur = 0.03 * probes.steps * problem.rng.uniform(-1, 1, size) * ~probes.held
            if (point := (yield from probes.at(offset + blur))).f < math.inf:
                spacing = _SPACING * probes.steps
                slopes, _ = yield from forward_differences(problem, point, spacing, probes.barrier)
                bundle.append(np.where(np.isnan(slopes), probes.slopes, slopes) * probes.steps)
        if not bundle or (found := _common_descent(probes, np.array(bundle))) is None:
            return False
        direction, fall = found
        if fall <= 0:
            return True
        step = direction * probes.steps
        if probes.gain((yield from probes.feasible_at(step))) > fall / 4:
            yield from probes.pursue(step * max(1.0, min(2 * probes.margin / fall, 1e3)))
            return True
        offsets = [step]
    return False


def _common_descent(probes: Probes, bundle: Array) -> tuple[Array, float] | None:
    """A step of the probes' length, and the fall that every gradient promises: zero if trifling."""
    problem, x, size = probes.problem, probes.centre.x, probes.steps.size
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
    region = Polyhedron(below, above, rows, low, np.zeros(len(rows)))
    hessian = np.diag(np.append(np.ones(size), 1e-3))
    if (solution := solve_qp(hessian, np.eye(size + 1)[-1], region)) is None:
        return None
    move, length = solution[0][:-1], float(np.abs(solution[0][:-1]).max())
    error = 4 * probes.noise / _SPACING / steepest
    if length <= _CANCELLED + error:
        return move, 0.0
    return move / length, float(-solution[0][-1] * steepest / length)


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
