"""Makes all evaluations: proves each point safe first, and checks the constants afterwards."""

import math
from typing import Any

import numpy as np

from dfo_core.engine import Array, Mask, Point, Problem, Steps, evaluate_all, warn_caller
from dfo_qcqp._safety.constants import Constants
from dfo_qcqp._safety.printed_digits import first_steps
from dfo_qcqp._safety.proven_bounds import Chord, Forecast, Gradients, ProvenBound, lengths_of
from dfo_qcqp._safety.rounding import ROUNDING, Rounding

# The share of the slack that no sample may use. It dwarfs the rounding of the bound itself.
RESERVE = 1e-3
# Steps turn inward from a linear constraint by this angle, which outweighs the QP's tolerance.
_INWARD_ANGLE = 1e-9
# Shorter steps underflow when they are squared.
_SHORTEST = 1e-150
# The samples must exceed this many times the expected rounding to contradict a constant.
_ROUNDING_MARGIN = 8.0
# A value this many times beyond anything plausible is a simulator's code for failure.
_FAILURE_CODE = 1e12


class SafeSampler:
    """Samples safe points. A step is in the constants' units: `stretch` times the driver's."""

    def __init__(self, problem: Problem, constants: Constants, units: Array, paper: bool) -> None:
        self.problem, self.constants, self._paper = problem, constants, paper
        self.stretch = problem.scale / units
        self.linear = np.append(False, problem.linear)
        self.unknown = np.append(False, ~problem.linear)
        self._exempt, self._unchecked = ~self.unknown, np.where(self.linear, np.inf, 0.0)
        self.normals = problem.linear_jacobian() / self.stretch
        constants.lipschitz[self.linear] = lengths_of(self.normals)
        turns = constants.lipschitz / constants.smoothness
        turn = min((turn for turn in turns if 0 < turn < np.inf), default=np.inf)
        self.sizes = self._typical_sizes(turn)
        # A start at zero hides the terms of a function that was written about another origin.
        extent = np.minimum(self.sizes, turn)
        self.rounding = Rounding(constants.lipschitz, self.sizes, extent, ~self.linear)
        self._unsafe_count = self.failure_count = 0

    def summary(self, point: Point) -> dict[str, Any]:
        """The fields of the result, if it is `point`."""
        return {
            "unsafe_count": self._unsafe_count,
            "lipschitz": self.problem.to_outputs(self.constants.lipschitz),
            "smoothness": self.problem.to_outputs(self.constants.smoothness),
            "rounding": self.problem.to_outputs(self.rounding.last_digit(point.values)),
        }

    def first_bound(self) -> ProvenBound:
        """The bound at the start, where only L is known of each gradient."""
        start = self.problem.start
        errors = np.repeat(self.constants.lipschitz[:, None], start.x.size, axis=1)
        gradients = Gradients(np.zeros(errors.shape), np.zeros(start.x.size), errors)
        gradients = self.with_linear(gradients)
        return ProvenBound(self.constants, start, start.values, self.value_error(start), gradients)

    def with_linear(self, gradients: Gradients) -> Gradients:
        """Put in the gradients that are known."""
        if self.normals.size:
            gradients.matrix[self.linear] = self.normals
            gradients.noise_error[self.linear] = _INWARD_ANGLE * np.abs(self.normals)
        return gradients

    def value_error(self, point: Point) -> Array:
        """A bound on the error of each value. The driver checks the linear ones exactly."""
        error = self.constants.noise + self.rounding.error(point.values, point.x * self.stretch)
        return np.where(self.linear, 0.0, error)

    def arithmetic_error(self, point: Point) -> Array:
        """The part of `value_error` that is not declared."""
        return np.where(self.linear, 0.0, self.value_error(point) - self.constants.noise)

    def repeat(self, bound: ProvenBound, steps: Array) -> Steps[list[Point]]:
        """Sample at steps so short that they are the bound's own point in all but name."""
        return evaluate_all(bound.point.x + steps / self.stretch)

    def box(self, point: Point) -> tuple[Array, Array]:
        """The bounds on a step from `point`."""
        problem = self.problem
        return (problem.lower - point.x) * self.stretch, (problem.upper - point.x) * self.stretch

    def sample(
        self, bound: ProvenBound, wanted: Array
    ) -> Steps[tuple[list[Point | None], Array, Array]]:
        """The points at the `wanted` steps, the steps as rounded, and the bounds on the rises.

        A point is `None` if it could not be proved safe, failed, or proved unsafe.
        """
        problem, x = self.problem, bound.point.x
        xs = x + wanted / self.stretch
        below, above = self.box(bound.point)
        xs = np.where(wanted <= below, problem.lower, np.maximum(xs, problem.lower))
        xs = np.where(wanted >= above, problem.upper, np.minimum(xs, problem.upper))
        steps = (xs - x) * self.stretch
        f = bound.forecast(steps)
        rises = np.minimum(f.high + f.curved, f.straight)
        is_proved = ((rises <= (1 - RESERVE / 2) * bound.slack) | self._exempt).all(axis=1)
        chosen = np.flatnonzero(is_proved & (f.lengths[:, 0] > _SHORTEST)).tolist()
        answers: list[Point | None] = [None] * len(steps)
        if not chosen:
            return answers, steps, rises
        points = yield from evaluate_all(xs[chosen])
        values = np.full(rises.shape, np.nan)
        for i, point in zip(chosen, points, strict=True):
            answers[i], values[i, 0], values[i, 1:] = point, point.f, point.c
        changes, allowance = values - bound.values, 2 * bound.value_error + self._unchecked
        falls = np.minimum(f.curved - f.low, f.straight)
        is_expected = np.maximum(changes - rises, -changes - falls) <= allowance
        if not (is_expected & ((values <= 0) | self._exempt)).all():
            self.failure_count += sum(point.failed for point in points)
            usable = self._check_constants(bound, f, values)
            answers = [point if good else None for point, good in zip(answers, usable, strict=True)]
        return answers, steps, rises

    def move(self, bound: ProvenBound, step: Array) -> Steps[ProvenBound | None]:
        """Sample one point, and return the bound around it."""
        constants, changes = self.constants, self.constants.changes
        (point,), (step,), (rise,) = yield from self.sample(bound, step[None])
        if point is None:
            return None
        values, error, length = point.values, self.value_error(point), math.sqrt(step @ step)
        slopes = (values - bound.values) / length
        chord = Chord(step / length, length, slopes, (error + bound.value_error) / length)
        ceiling = bound.ceiling + np.where(
            self.unknown & (constants.changes == changes), rise, np.inf
        )
        drift = bound.drift + length
        return ProvenBound(constants, point, values, error, bound.gradients, drift, chord, ceiling)

    def inflated_error(self, bound: ProvenBound) -> Array:
        """The error allowed before a constant is blamed: rounding can only be estimated."""
        noise = self.constants.noise
        reach = math.hypot(*np.maximum(np.abs(bound.point.x * self.stretch), self.sizes))
        rounding = bound.value_error - noise + ROUNDING * self.constants.lipschitz * reach
        return np.where(self.linear, np.inf, noise + _ROUNDING_MARGIN * rounding)

    def _typical_sizes(self, turn: float) -> Array:
        """A tiny `x0` may stand for zero, and trial steps to find out would not be safe.

        `turn` is L / M, the way over which a gradient can turn around: a length of the problem.
        """
        least = 0.1 * turn if turn < np.inf else 0.0
        below, above = self.box(self.problem.start)
        return np.minimum(np.maximum(self.stretch, least), above - below)

    def _check_constants(self, bound: ProvenBound, forecast: Forecast, values: Array) -> list[bool]:
        """Check the constants against samples outside their forecast. Returns which can be used."""
        constants, lengths = self.constants, forecast.lengths
        unsafe = (values > constants.noise) & self.unknown
        changes = values - bound.values
        plausible = np.abs(bound.values) + constants.lipschitz * (1 + lengths)
        plausible[plausible == 0] = np.inf
        changes[~(np.abs(changes) < _FAILURE_CODE * plausible)] = np.nan
        is_usable = ~np.isnan(changes).any(axis=1)
        if len(values) == 1 and changes[0, 0] > 0:
            # The objective's constants need hold only where it is no higher than at the iterate.
            changes[0, 0] = np.nan
        value_error = self.inflated_error(bound)
        if not self.rounding.has_learnt:
            # A value that has just flipped its last digit says nothing of the slope.
            value_error = value_error + first_steps(np.vstack([bound.values, values]))
        allowance = 2 * value_error + _ROUNDING_MARGIN * ROUNDING * np.abs(changes)
        before = constants.lipschitz
        constants.require("lipschitz", _most((np.abs(changes) - allowance) / lengths))
        # The forecast rests on L too, so it says nothing about M where L was wrong.
        is_fair = (bound.value_error > 0) & (constants.lipschitz == before)
        inflation = np.where(is_fair, value_error / bound.value_error, np.inf)
        for estimate, noise_error, span in forecast.estimates:
            surprise = np.abs(changes - estimate) - allowance - inflation * noise_error
            constants.require("smoothness", _most(surprise / (span + lengths**2 / 2)))
        is_unsafe = unsafe.any(axis=1)
        if is_unsafe.any():
            self.count_unsafe(int(is_unsafe.sum()), unsafe.any(axis=0))
        bound.gradients.follow(before, constants.lipschitz)
        usable: list[bool] = (~is_unsafe & is_usable).tolist()
        return usable

    def count_unsafe(self, count: int, rows: Mask) -> None:
        """Note samples that have violated the marked constraints."""
        is_first, self._unsafe_count = not self._unsafe_count, self._unsafe_count + count
        self.constants.enlarge(~self.linear if self._paper else rows)
        if is_first:
            warn_caller(
                "a sample was unsafe, so lipschitz, smoothness or noise is too small. The run "
                "goes on from the last safe point, with larger constants."
            )


def _most(values: Array) -> Array:
    most: Array = np.fmax.reduce(values, axis=0)
    return most
