"""Means over samples, drawn in chunks so that memory stays bounded."""

import math
from collections.abc import Sequence

import numpy as np

from dfo_core.engine import Array, Problem, Steps, evaluate_all
from dfo_sqp._stochastic.difference_steps import DifferenceSteps
from dfo_sqp._stochastic.sources import Batch, Source

# Multiples of a difference step, tried in turn for a variable whose point fails.
_ATTEMPTS = (1.0, -1.0, 0.3, -0.3, 0.03)


class Mean:
    """A running mean of rows, with its error.

    `scatter` has the distribution of that error: it is the mean with every other row's sign
    reversed. Unlike the variances, it carries the correlations between the columns.
    """

    def __init__(self, width: int) -> None:
        self.count = 0
        self.value, self._squares, self._alternating = np.zeros((3, width))

    def add(self, rows: Array) -> None:
        count, mean = len(rows), rows.mean(axis=0)
        shift, total = mean - self.value, self.count + count
        self._squares += ((rows - mean) ** 2).sum(axis=0) + shift**2 * (self.count * count / total)
        self._alternating += (rows[: count - 1 : 2] - rows[1::2]).sum(axis=0)
        self.value, self.count = self.value + shift * (count / total), total

    @property
    def standard_error(self) -> Array:
        if self.count < 2:
            return np.full(self.value.size, math.nan)
        return np.sqrt(self._squares / (self.count - 1) / self.count)

    @property
    def scatter(self) -> Array:
        return self._alternating / self.count


class Estimator:
    """Obtains the values and gradients of samples from a `source`."""

    def __init__(self, problem: Problem, steps: DifferenceSteps, source: Source) -> None:
        self._problem, self.steps, self.source = problem, steps, source

    @property
    def gradient_cost(self) -> int:
        """What one sample of a gradient adds to `nfev`."""
        central = self.steps.is_central
        points = 1 if self._problem.has_gradient else 1 + central.size + int(central.sum())
        return points * self.source.cost

    def add_values(self, mean: Mean, xs: Sequence[Array], count: int) -> Steps[bool]:
        """Add the values at `xs` on common samples, then the first less the last.

        Returns whether none failed.
        """
        for group in self.source.draw(count):
            found = yield from self.source.evaluate(xs, group)
            columns = [values for values in found if values is not None]
            if len(columns) < len(xs):
                return False
            mean.add(np.column_stack([*columns, columns[0] - columns[-1]]))
        return True

    def compare(self, x: Array, other: Array, most: int) -> Steps[Mean | None]:
        """`add_values` for up to `most` samples; `None` if one fails, or the budget allows none."""
        both, count = Mean(3), min(most, self._problem.remaining() // (2 * self.source.cost))
        return both if count > 0 and (yield from self.add_values(both, [x, other], count)) else None

    def add_gradients(self, mean: Mean, x: Array, count: int) -> Steps[bool]:
        for group in self.source.draw(count):
            if (rows := (yield from self.gradients(x, group))) is None:
                return False
            mean.add(rows)
        return True

    def gradients(self, x: Array, group: list[Batch]) -> Steps[Array | None]:
        """A row for each sample: from `jac`, or from differences on the same sample."""
        problem = self._problem
        if problem.has_gradient:
            return (yield from self.source.evaluate([x], group, gradient=True))[0]
        steps = self.steps.at(x)
        steps = np.where(problem.upper - x >= np.minimum(steps, x - problem.lower), steps, -steps)
        rows, spans = np.empty((sum(batch.size for batch in group), x.size)), np.zeros(x.size)
        base, missing = None, list(range(x.size))
        for multiple in _ATTEMPTS:
            ends = np.clip(x + multiple * steps, problem.lower, problem.upper)
            xs = yield from self._axis_points(x, ends, missing)
            found = yield from self.source.evaluate([x] * (base is None) + [*xs.values()], group)
            if base is None and (base := found.pop(0)) is None:
                return None
            for i, values in zip(xs, found, strict=True):
                if values is not None:
                    spans[i] = ends[i] - x[i]
                    rows[:, i] = (values - base) / spans[i]
                    missing.remove(i)
            if not missing:
                yield from self._centre(x, group, base, rows, spans)
                self.steps.watch(base, rows, spans)
                return rows
        return None

    def _centre(
        self, x: Array, group: list[Batch], base: Array, rows: Array, spans: Array
    ) -> Steps[None]:
        """Correct the one-sided `rows` of long steps for curvature, by a parabola."""
        problem = self._problem
        has_room = (problem.lower <= x - spans) & (x - spans <= problem.upper)
        ends = x + np.where(has_room, -spans, spans / 2)
        xs = yield from self._axis_points(x, ends, np.flatnonzero(self.steps.is_central).tolist())
        found = (yield from self.source.evaluate([*xs.values()], group)) if xs else []
        for i, values in zip(xs, found, strict=True):
            if values is not None and (other := ends[i] - x[i]) != spans[i]:
                expected = rows[:, i] * other
                self.steps.watch_jumps(i, values - base - expected, expected)
                rows[:, i] += ((values - base) / other - rows[:, i]) * spans[i] / (spans[i] - other)

    def _axis_points(self, x: Array, ends: Array, which: list[int]) -> Steps[dict[int, Array]]:
        """`x` with one entry from `ends`, unless that breaks a kept constraint."""
        xs = {i: np.where(np.arange(x.size) == i, ends, x) for i in which if ends[i] != x[i]}
        if not (xs and self._problem.keep_feasible.any()):
            return xs
        points = yield from evaluate_all(list(xs.values()))
        return {i: p.x for i, p in zip(xs, points, strict=True) if p.f < math.inf}
