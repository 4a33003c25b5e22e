"""A problem in some of its variables, with the others held."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import null_space

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Request, Steps, evaluate_all
from dfo_core._numerics.arrays import Array, Mask

T = TypeVar("T")

# Algorithms tell points apart by identity, which is kept for so many of the latest.
_REMEMBERED = 256


class Subspace:
    """A `problem` in the `moving` variables of `whole`, with the others held as at `start`.

    No objective is used beyond the inequalities in `barrier`.
    """

    def __init__(
        self, whole: Problem, start: Point, moving: Mask, barrier: Mask | None = None
    ) -> None:
        self._held, self._moving, self._barrier = start.x, moving, barrier
        self._wholes: OrderedDict[Point, Point] = OrderedDict()
        self._start, first = start, self.narrow(start)
        self._archive = _Archive(whole, moving, first, self.place)
        free = whole.free.copy()
        free[free] = moving
        is_same = whole.curvatures is not None and start is whole.start
        self.problem = replace(
            whole,
            start=first,
            lower=whole.lower[moving],
            upper=whole.upper[moving],
            linear_jacobian=lambda: whole.linear_jacobian()[:, moving],
            grid=whole.grid and whole.grid.of(moving),
            scale=whole.scale[moving],
            free=free,
            to_user=lambda x: whole.to_user(self.place(x)),
            logarithmic=None if whole.logarithmic is None else whole.logarithmic[moving],
            archive=self._archive,
            certify=None,
            curvatures=np.asarray(whole.curvatures)[:, moving] if is_same else None,
        )

    @property
    def best(self) -> Point:
        """The best point within it, as a point of the whole problem."""
        return self.widen(self._archive.best)

    @property
    def count(self) -> int:
        """The number of distinct points that were asked for within it."""
        return self._archive.count

    def place(self, x: Array) -> Array:
        """The whole problem's variables for `x`."""
        whole = np.broadcast_to(self._held, (*x.shape[:-1], self._held.size)).copy()
        whole[..., self._moving] = x
        return whole

    def narrow(self, point: Point) -> Point:
        """`point` without the held variables."""
        narrow = replace(point, x=point.x[self._moving])
        self._wholes[narrow] = point
        if len(self._wholes) > _REMEMBERED:
            self._wholes.popitem(last=False)
        return narrow

    def widen(self, point: Point) -> Point:
        """The inverse of `narrow`."""
        if point is self.problem.start:
            return self._start
        return self._wholes.get(point) or replace(point, x=self.place(point.x))

    def widen_report(self, report: Report) -> Report:
        """The slopes along the held variables are given as zero."""

        def padded(slopes: Array | None) -> Array | None:
            return None if slopes is None else np.where(self._moving, self.place(slopes), 0.0)

        return replace(
            report,
            point=self.widen(report.point),
            gradient=padded(report.gradient),
            objective_gradient=padded(report.objective_gradient),
            residual_slopes=padded(report.residual_slopes),
        )

    def run(
        self, steps: Steps[T], is_done: Callable[[Point], bool] | None = None
    ) -> Steps[T | None]:
        """Run an algorithm for `problem`.

        `is_done` is shown each iterate in place of the driver, and can end the run with `None`.
        """
        answer: Any = None
        while True:
            try:
                message = steps.send(answer)
            except StopIteration as end:
                value: T = end.value
                return value
            answer = None
            if isinstance(message, Request):
                answer = yield from self._evaluate(message)
                continue
            assert isinstance(message, Report)
            if is_done is None:
                yield self.widen_report(message)
            elif is_done(message.point):
                return None

    def _evaluate(self, request: Request) -> Steps[list[Point]]:
        barrier = self._barrier
        if request.barrier is not None:
            barrier = request.barrier if barrier is None else barrier | request.barrier
        found = yield from evaluate_all([self.place(x) for x in request.points], barrier)
        points = [self.narrow(point) for point in found]
        for point in points:
            self._archive.add(point)
        return points


def open_directions(problem: Problem) -> Array:
    """Orthonormal columns that keep the kept equalities."""
    if not problem.pinned.any():
        return np.eye(problem.start.x.size)
    rows = problem.linear_jacobian()[problem.pinned[problem.linear]]
    rows = rows / np.fmax(np.abs(rows).max(axis=1, keepdims=True, initial=0.0), 1e-300)
    return null_space(rows, 1e-12) if rows.size else rows[:0]


class _Archive:
    """The rows of the whole archive that lie in a subspace. `count` also has points without one.

    Its first point is the whole run's start, for the sizes of the constraints there.
    """

    def __init__(
        self, whole: Problem, moving: Mask, start: Point, place: Callable[[Array], Array]
    ) -> None:
        self._whole, self._moving, self._place, self.best = whole, moving, place, start
        self._rows: dict[int | bytes, None] = {}
        self.add(start)

    @property
    def count(self) -> int:
        return len(self._rows)

    def add(self, point: Point) -> None:
        if (key := point.x.tobytes() if point.row is None else point.row) not in self._rows:
            self._rows[key], self.best = None, min(self.best, point, key=self._whole.rank)

    def values(self) -> tuple[Array, Array]:
        rows = np.vstack([self.point(0).values, self.take(self._numbers())[1]])
        return rows[:, 0], rows[:, 1:]

    def point(self, index: int) -> Point:
        if index:
            return self.at(self._numbers()[index - 1])
        return replace(self._narrow(self._whole.archive.point(0)), f=math.inf)

    def forget(self, point: Point) -> None:
        self._whole.archive.forget(replace(point, x=self._place(point.x)))

    def at(self, row: int) -> Point:
        return self._narrow(self._whole.archive.at(row))

    def take(self, rows: Sequence[int]) -> tuple[Array, Array]:
        xs, values = self._whole.archive.take(rows)
        return xs[:, self._moving], values

    def near(self, x: Array, count: int) -> list[int]:
        """The whole archive's nearest rows, less those outside the subspace."""
        return [row for row in self._whole.archive.near(self._place(x), count) if row in self._rows]

    def _numbers(self) -> list[int]:
        return [row for row in self._rows if isinstance(row, int)]

    def _narrow(self, point: Point) -> Point:
        return replace(point, x=point.x[self._moving], residuals=None)
