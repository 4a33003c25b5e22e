"""What can be proved about the functions around an evaluated point.

The manual has the proof. Row 0 is the objective, and the others are the inequalities.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfo_core.engine import Array, Point
from dfo_qcqp._safety.constants import Constants
from dfo_qcqp._subproblem import largest_root


@dataclass(frozen=True, eq=False)
class Gradients:
    """Differences over `widths`. Noise and rounding move an entry by `noise_error` at most."""

    matrix: Array
    widths: Array
    noise_error: Array

    def follow(self, before: Array, after: Array) -> None:
        """Where L is the error of an entry that was not measured, let it grow as L did."""
        is_unmeasured = (self.noise_error >= before[:, None]) & (self.matrix == 0)
        np.copyto(self.noise_error, after[:, None], where=is_unmeasured)


@dataclass(slots=True, eq=False)
class Chord:
    """The mean `slopes` along the unit `direction`, over the `length` that ends at the point."""

    direction: Array
    length: float
    slopes: Array
    noise_error: Array


@dataclass(slots=True, eq=False)
class Forecast:
    """For some steps, a row each: the true `gradient @ step` lies from `low` to `high`.

    A true value changes by that, give or take `curved`, and by no more than `straight`. Each of
    the `estimates` is a value, a `noise_error` and a `span`, a product of two lengths.
    Its error is at most `noise_error + smoothness * span`.
    """

    lengths: Array
    estimates: list[tuple[Array, Array, Any]]
    low: Array
    high: Array
    curved: Array
    straight: Array


@dataclass(slots=True, eq=False)
class ProvenBound:
    """The `values` at `point` are within `value_error` of the truth, which is at most `ceiling`.

    The `slack` is what a constraint may rise by, so that even its measured value stays negative.
    The gradients were measured at the end of a safe path of length `drift`. Errors are computed
    from the constants at each use, so they grow with them.
    """

    constants: Constants
    point: Point
    values: Array
    value_error: Array
    gradients: Gradients
    drift: float = 0.0
    chord: Chord | None = None
    ceiling: Array | float = math.inf
    slack: Array = field(init=False)

    def __post_init__(self) -> None:
        self.ceiling = np.minimum(self.ceiling, self.values + self.value_error)
        self.slack = np.maximum(-self.ceiling - self.value_error, 0.0)

    def error(self) -> Array:
        """A bound on the length of each gradient's error: Lemma 1, with noise and drift."""
        smoothness = self.constants.smoothness
        entries = self.gradients.noise_error + smoothness[:, None] * (self.gradients.widths / 2)
        return lengths_of(entries) + smoothness * self.drift

    def forecast(self, steps: Array) -> "Forecast":
        """Bound the change over each of the `steps`, by the differences and by the chord."""
        g, sizes, lengths = self.gradients, np.abs(steps), lengths_of(steps)[:, None]
        span = (sizes @ g.widths)[:, None] / 2 + self.drift * lengths
        estimates: list[tuple[Array, Array, Any]]
        estimates = [(steps @ g.matrix.T, sizes @ g.noise_error.T, span)]
        if (chord := self.chord) is not None and len(steps) == 1:
            along = float(steps[0] @ chord.direction)
            aside = steps[0] - along * chord.direction
            sideways = math.sqrt(aside @ aside) * self.constants.lipschitz
            noise_error = abs(along) * chord.noise_error + sideways
            estimates.append((along * chord.slopes, noise_error, abs(along) * chord.length / 2))
        smoothness, low, high = self.constants.smoothness, np.array(-np.inf), np.array(np.inf)
        for middle, noise_error, span in estimates:
            spread = noise_error + smoothness * span
            low, high = np.maximum(low, middle - spread), np.minimum(high, middle + spread)
        curved, straight = smoothness * (lengths * lengths / 2), self.constants.lipschitz * lengths
        return Forecast(lengths, estimates, low, high, curved, straight)

    def reach(self, steps: Array, allowed: Array) -> Array:
        """The largest multiple of each step by which no constraint rises more than `allowed`."""
        f = self.forecast(steps)
        each = np.fmax(largest_root(allowed, f.high, f.curved), allowed / f.straight)
        reach: Array = each[:, 1:].min(axis=1, initial=np.inf)
        return reach


def lengths_of(steps: Array) -> Array:
    lengths: Array = np.sqrt(np.einsum("ij,ij->i", steps, steps))
    return lengths
