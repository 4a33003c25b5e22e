"""The mean over the first rows of a shuffled data set, as a function without noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Problem, Steps
from dfo_sqp._stochastic.data_rows import DataRows
from dfo_sqp._stochastic.estimator import Mean
from dfo_sqp._stochastic.sources import Batch, Chunks, evaluate_group

# Sums are remembered for so many points, beside those of a gradient's differences.
_REMEMBERED = 8


@dataclass(frozen=True, eq=False)
class _Sum:
    """A sum over the first `count` rows. `error` is the standard error of their mean."""

    count: int
    total: Array
    error: float


class SubsetMean:
    """A source whose only sample is the mean of `size` rows, plus `slope @ (x - anchor)`.

    That term corrects the gradient at the anchor to the one of more rows. The sums cannot come
    from the table of evaluations, which holds neither gradients nor the spread of a batch.
    """

    def __init__(self, problem: Problem, data: DataRows, chunks: Chunks, size: int) -> None:
        self._data, self._chunks, self.size, self.count = data, chunks, size, data.count
        self._order = problem.rng.permutation(data.count)
        self.anchor, self.slope = problem.start.x, np.zeros(problem.start.x.size)
        self._sums: dict[tuple[bytes, bool], list[_Sum]] = {}
        self._memory = _REMEMBERED + 4 * (problem.start.x.size + 1)
        self._error = math.nan

    @property
    def cost(self) -> int:
        return self.size

    @property
    def standard_error(self) -> float:
        """The standard error of the last value, against the mean of all rows."""
        return (
            0.0 if self.size == self.count else self._error * math.sqrt(1 - self.size / self.count)
        )

    def draw(self, count: int) -> Iterator[list[Batch]]:
        yield [Batch(None, 1)]

    def evaluate(
        self, xs: Sequence[Array], group: list[Batch], gradient: bool = False
    ) -> Steps[list[Array | None]]:
        sums: list[_Sum | None] = [self._known(x, gradient) for x in xs]
        for first in sorted({known.count for known in sums if known} - {self.size}):
            chosen = [i for i, known in enumerate(sums) if known and known.count == first]
            means = yield from self._means([xs[i] for i in chosen], first, gradient)
            for i, mean in zip(chosen, means, strict=True):
                sums[i] = None if mean is None else self._extend(xs[i], gradient, mean)
        found: list[Array | None] = []
        for x, known in zip(xs, sums, strict=True):
            correction = self.slope if gradient else self.slope @ (x - self.anchor)
            mean_row = None if known is None else known.total / self.size + correction
            found.append(mean_row[None] if gradient and mean_row is not None else mean_row)
            self._error = known.error if known and not gradient else self._error
        return found

    def _means(self, xs: list[Array], first: int, gradient: bool) -> Steps[list[Mean | None]]:
        """The means of the rows from `first` on; `None` where one has failed."""
        means = {i: Mean(x.size if gradient else 1) for i, x in enumerate(xs)}
        for spans in self._chunks(first, self.size):
            group = [Batch(self._data.take(self._order[s.start : s.stop]), len(s)) for s in spans]
            found = yield from evaluate_group([xs[i] for i in means], group, gradient)
            for i, rows in zip(list(means), found, strict=True):
                if rows is None:
                    del means[i]
                else:
                    means[i].add(rows.reshape(len(rows), -1))
            if not means:
                break
        return [means.get(i) for i in range(len(xs))]

    def _known(self, x: Array, gradient: bool) -> _Sum:
        """The longest sum that has been paid for, and that is part of the present one."""
        stored = self._sums.get((x.tobytes(), gradient), [])
        sums = [each for each in stored if each.count <= self.size]
        return max(sums, key=lambda each: each.count, default=_Sum(0, np.zeros(1), math.nan))

    def _extend(self, x: Array, gradient: bool, rest: Mean) -> _Sum:
        known, key = self._known(x, gradient), (x.tobytes(), gradient)
        error = float(rest.standard_error[0]) * math.sqrt(rest.count / self.size)
        new = _Sum(self.size, known.total + rest.count * rest.value, error)
        self._sums[key] = [*self._sums.pop(key, []), new]
        if len(self._sums) > self._memory:
            del self._sums[next(iter(self._sums))]
        return new
