"""How well the data determine a fit's parameters, checked over the length of their error bars."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space

from dfo_core._engine.fits.descent import FitDescent
from dfo_core._engine.fits.measured_slopes import CLEAR, MeasuredSlopes, singular, unit_rows
from dfo_core._engine.fits.sampler import Line
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps, together
from dfo_core._numerics.arrays import Array, Mask

# A line changes the residuals by at least this multiple of their noise.
_ABOVE_NOISE = 30.0
# It is at most the first share of the variables' sizes long, and bends by the second of its change.
_LONGEST, _STRAIGHT = 0.3, 0.1
# Error bars from two lengths agree within these shares: with short differences, and otherwise.
_SAME, _SIMILAR = 0.05, 0.1
# What is left beside the slope is a cubic term if it follows that law to this share.
_CUBIC = 0.3


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance for residuals of unit variance is `root @ root.T`, where the `residuals` are.

    Each row of `blind` is a combination of parameters that has no effect, and is zero for those
    that take no part in it. The errors of the `rough` parameters depend on the length of the
    differences, and those of the `hidden` ones are lost in noise. The `held` are on a bound.
    """

    residuals: Array
    root: Array
    blind: Array
    rough: Mask
    hidden: Mask
    held: Mask
    is_constrained: bool

    def is_changed_by(self, before: Array, after: Array) -> bool:
        """Whether the error bars differ between two Jacobians of the residuals."""
        return bool(_differ(self.root, before @ self.root, after @ self.root, _SAME).any())


@dataclass(frozen=True, eq=False)
class Survey:
    """A `spread`, with its `lines` along the singular directions.

    `roughness` is the length of the residuals' error that they show, if short differences mislead.
    """

    spread: Spread
    lines: list[Line]
    roughness: float


def survey_fit(problem: Problem, descent: FitDescent) -> Steps[Survey | None]:
    """On the face of what holds the descent's `plan` back. `None` if a direction has no points."""
    slopes, plan, centre = descent.slopes, descent.plan, descent.slopes.centre
    assert plan is not None
    held = (plan.pressures != 0) | (centre.x == problem.lower) | (centre.x == problem.upper)
    held &= slopes.basis.any(axis=1)
    is_active = (problem.is_equality | (plan.multipliers != 0)) & ~problem.pinned
    residuals, normals = np.split(slopes.matrix @ slopes.basis, [slopes.count])
    walls = unit_rows(np.vstack([slopes.basis[held], normals[is_active]]))
    face = null_space(walls, 1e-6) if walls.size else np.eye(slopes.basis.shape[1])
    left, effects, ways = singular(residuals @ face)
    errors = slopes.error_along(ways @ face.T)
    moves, is_real = slopes.basis @ face @ ways.T * ~held[:, None], effects > CLEAR * errors
    # Each column changes the residuals by a unit vector, and these are orthogonal.
    root, left = moves[:, is_real] / effects[is_real], left[:, is_real]
    change = max(descent.deviation, _ABOVE_NOISE * slopes.noise)
    found = yield from together(_straight_line(slopes, change * way) for way in root.T)
    lines = [line for line in found if line is not None]
    if len(lines) < len(found):
        return None
    root, rough, roughness = yield from _checked(slopes, root, left, lines)
    blind, errors = moves[:, ~is_real].T, errors[~is_real, None]
    blind = blind * (np.abs(blind) > CLEAR * errors * norm(root, axis=1) + 1e-9 * slopes.units)
    # Noise may hide an effect that would matter within the variables' sizes.
    spans = np.abs(blind / slopes.sizes).max(axis=1, initial=0.0)
    is_hidden = (CLEAR * errors[:, 0] > descent.deviation * spans) & (slopes.measured_noise > 0)
    spread = Spread(
        np.asarray(centre.residuals),
        root,
        blind[~is_hidden],
        rough,
        blind[is_hidden].any(axis=0),
        held,
        bool(is_active.any()),
    )
    return Survey(spread, lines, roughness)


def _straight_line(slopes: MeasuredSlopes, step: Array) -> Steps[Line | None]:
    """A line of this step, or a shorter one along which the model is nearly linear."""
    step = step * min(_LONGEST / np.abs(step / slopes.sizes).max(), 1.0)
    # One point suffices where the short differences predict it.
    for time, change in (yield from slopes.sampler.changes(step, 1)):
        slope, count = slopes.matrix @ (time * step), slopes.count
        if norm((change - slope)[:count]) <= _SAME * norm(slope[:count]):
            return Line(time * step, slope, change - slope)
    line = yield from slopes.sampler.line(step)
    for _ in range(2):
        if line is None:
            break
        most = _STRAIGHT * slopes.gross_change(line) + CLEAR * slopes.noise
        if (bend := norm(line.bend[: slopes.count])) <= most:
            break
        line = (yield from slopes.sampler.line(line.step * max(most / bend / 2, 0.1))) or line
    return line


def _checked(
    slopes: MeasuredSlopes, root: Array, left: Array, lines: list[Line]
) -> Steps[tuple[Array, Mask, float]]:
    """Hold the short differences against the `lines`. Returns the root, `rough` and `roughness`.

    Where they differ, lines of half the length tell a smooth model's cubic term from roughness.
    """
    count, rough = slopes.count, np.zeros(len(root), bool)

    def column(line: Line) -> Array:
        return np.asarray(line.slope[:count] / norm(slopes.matrix[:count] @ line.step))

    long = left.copy()
    for k, line in enumerate(lines):
        if norm(slopes.matrix[:count] @ line.step) > CLEAR * slopes.noise:
            long[:, k] = column(line)
    misses = norm(long - left, axis=0)
    if not lines or not (_differ(root, long, left, _SAME).any() or misses.max() > _CUBIC):
        return root, rough, 0.0
    doubtful, half, roughness = np.flatnonzero(misses > _SAME / 2).tolist(), long.copy(), 0.0
    sampler = slopes.sampler
    shorter = yield from together(sampler.line(lines[k].step / 2) for k in doubtful)
    for k, one in zip(doubtful, shorter, strict=True):
        half[:, k] = left[:, k] if one is None else column(one)
        share = 0.0 if one is None else (norm(one.step) / norm(lines[k].step)) ** 2
        rest = long[:, k] - left[:, k]
        if norm(half[:, k] - left[:, k] - share * rest) < _CUBIC * share * misses[k]:
            long[:, k] = half[:, k] = left[:, k]
        else:
            change = norm(slopes.matrix[:count] @ lines[k].step)
            roughness = max(roughness, float(change * norm(long[:, k] - half[:, k]) / 2))
    return _root_of(root, long), _differ(root, long, half, _SIMILAR), roughness


def _root_of(moves: Array, changes: Array) -> Array:
    """The covariance's root, if the columns of `moves` bring these `changes` of the residuals."""
    _, effects, ways = singular(changes)
    return np.asarray(moves @ ways.T / effects)


def _differ(moves: Array, one: Array, other: Array, share: float) -> Mask:
    """The parameters whose errors differ by more than `share` between two sets of changes."""
    first, second = (norm(_root_of(moves, changes), axis=1) for changes in (one, other))
    return np.asarray(~(np.abs(first - second) <= share * np.minimum(first, second)))
