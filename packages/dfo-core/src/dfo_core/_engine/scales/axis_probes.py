"""How each output responds to a move of one variable from the start."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Sample, Steps, evaluate, evaluate_samples, together
from dfo_core._engine.scales.variable_scales import DIFFERENCE_STEP
from dfo_core._numerics.arrays import Array, Mask

# Multiples of a step whose point gives no objective.
_RETRIES = (-1.0, 0.3, -0.3, 0.03, -0.03, 1e-3, -1e-3)
_NOTHING, _NOISE_BOUND = 1e-13, 5.0


@dataclass(frozen=True, eq=False)
class Chords:
    """The `slopes` of all outputs, a row each, over the signed `steps`. NaN where unknown."""

    steps: Array
    slopes: Array
    is_broken: Mask | bool = False
    """Whether a longer step has failed, so that the chord may span a jump."""

    def updated(self, other: "Chords", which: Mask) -> "Chords":
        return Chords(
            np.where(which, other.steps, self.steps),
            np.where(which, other.slopes, self.slopes),
            np.where(which, other.is_broken, self.is_broken),
        )


class AxisProbes:
    """Probes each variable from the start, whose outputs are `values` once `begin` has run."""

    def __init__(self, problem: Problem, method: Traits) -> None:
        self._problem = problem
        self._barrier = ((problem.start.c < 0) | method.yes_no)[: problem.n_ineq] & method.barrier
        self._used = np.append(True, problem.linear | (not method.yes_no))
        self._typical = method.typical_sample(problem) if method.typical_sample else None
        self.values = problem.start.values
        self.short_step = max(DIFFERENCE_STEP, problem.finest_step)

    def begin(self) -> Steps[None]:
        self.values = yield from self._outputs(self._problem.start.x)

    def chords(self, lengths: Array) -> Steps[Chords]:
        """Probe each variable whose length is not zero: upward, unless a bound is in the way."""
        grid = self._problem.grid
        which = np.flatnonzero(lengths if grid is None else lengths * ~grid.nominal)
        parts = [self._chord(i, float(lengths[i])) for i in which.tolist()]
        found = []
        if self._typical:  # Requests for samples cannot be merged.
            for part in parts:
                found.append((yield from part))
        else:
            found = yield from together(parts)
        steps, slopes = np.zeros(lengths.size), np.full((self.values.size, lengths.size), np.nan)
        is_broken = np.zeros(lengths.size, bool)
        for i, chord in zip(which, found, strict=True):
            steps[i], slopes[:, i], is_broken[i] = chord
        return Chords(steps, slopes, is_broken)

    def change(self, step: Array) -> Steps[Array]:
        """The outputs' change over `step`, less its variables on a grid; zero if unknown."""
        problem = self._problem
        step = step if problem.grid is None else step * ~problem.grid.mask
        changes = (yield from self._outputs(problem.start.x + step)) - self.values
        return np.where(np.isfinite(changes), changes, 0.0)

    def noise(self, weakest: Array) -> Steps[Array]:
        """A rough bound for each output, from two points that are next to nothing away.

        Where a loose `tol` forbids that, they lie along `weakest`, a step that changes little.
        """
        problem, x = self._problem, self._problem.start.x
        step = np.maximum(_NOTHING * np.maximum(np.abs(x), 1.0), problem.finest_step * weakest)
        step *= problem.roomier_sides(x)
        first = yield from self._outputs(x + step)
        second = yield from self._outputs(x + 2 * step)
        changes = np.abs([first - self.values, second - self.values, second - first])
        bounds: Array = _NOISE_BOUND * np.where(np.isfinite(changes), changes, 0.0).max(axis=0)
        return bounds

    def _chord(self, i: int, length: float) -> Steps[tuple[float, Array, bool]]:
        problem, start = self._problem, self._problem.start.x
        up, down = problem.upper[i] - start[i], start[i] - problem.lower[i]
        side = 1.0 if min(up, length) >= 0.7 * min(down, length) else -1.0
        step, known = side * length, np.full(self.values.size, np.nan)
        is_broken, least = False, 0.0 if problem.grid is None else problem.grid.spacing(start)[i]
        for multiple in (1.0, *_RETRIES):
            x = start.copy()
            x[i] += math.copysign(max(abs(multiple) * length, least), side * multiple)
            x[i] = min(max(x[i], problem.lower[i]), problem.upper[i])
            x = x if problem.grid is None else problem.grid.nearest(x)
            if x[i] != start[i]:
                step = x[i] - start[i]
                slopes = ((yield from self._outputs(x)) - self.values) / step
                known = np.where(np.isfinite(slopes), slopes, known)
                if math.isfinite(slopes[0]):
                    break
                is_broken |= not np.isfinite(slopes[self._used]).any()
        return step, known, is_broken

    def _outputs(self, x: Array) -> Steps[Array]:
        point = yield from evaluate(x, self._barrier)
        values = point.values
        if self._typical and point.f < math.inf:
            (samples,) = yield from evaluate_samples([Sample(x, *self._typical)])
            samples = np.array([math.inf]) if samples is None else samples
            values[0] = (samples[:, 0] if samples.ndim > 1 else samples).mean()
        return np.where(self._used, values, 0.0)
