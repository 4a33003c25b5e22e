"""Evaluations from before a run, which enter its table as guides."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dfo_core._evaluations.goals import Goals, best_of
from dfo_core._evaluations.stand_ins import RepeatedValue, are_unrelated, stands_in
from dfo_core._evaluations.table import Origin, Row, State, Table
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.oracle import Reading


class Source:
    """One entry of `reuse`, judged by today's `goals`. `best_row` counts within it.

    Each reading has a block for each of today's constraints, which is `None` where it has no
    values. `rows` are its numbers in the run's table, once the run knows its own shape.
    """

    def __init__(
        self,
        name: str,
        readings: Iterable[tuple[Array, Array | None, Reading]],
        constraints: Sequence[Constraint],
        goals: Goals,
    ) -> None:
        assert goals.region is not None
        self.name, self._constraints, self.rows = name, constraints, range(0)
        self.table = table = Table(goals.region.lower.size)
        # The length of each block in the first row that worked; `None` for one that it lacks.
        self._sizes: list[int | None] | None = None
        self.form = NormalForm([], [])
        repeats, lowest = RepeatedValue(), (math.inf, 0)

        def is_apart(other: int) -> bool:
            xs = table.points.take([table.count - 1, other, lowest[1]])
            return are_unrelated(xs[0], xs[1], 0.0, xs[2])

        for x, u, reading in readings:
            self._add(goals.region.multiples.snap(x), u, reading)
            if u is None and reading.failure is None and not math.isnan(reading.objective):
                lowest = min(lowest, (value := reading.objective, table.count - 1))
                for row in repeats.stand_ins(value, table.count - 1, is_apart):
                    table.failures[row], table.states[row] = stands_in("fun", value), State.FAILED
        self.count = table.count
        self.best_row = best_of(table, replace(goals, form=self.form), range(table.count))

    @property
    def best(self) -> Array | None:
        return None if self.best_row is None else self.table.points.take([self.best_row])[0]

    def find(self, x: Array) -> int | None:
        """The first row at a point, counted within the source."""
        is_same = (self.table.points.take(range(self.count)) == x).all(axis=1)
        return int(is_same.argmax()) if is_same.any() else None

    def enter(self, table: Table, form: NormalForm) -> None:
        """Copy the rows into the run's table. `form` is today's."""
        own, sizes, today = self.table, self._sizes, self._trimmed(form.sizes)
        if sizes is not None:
            is_same = len(sizes) == len(today) or table.is_sampled
            if not is_same or any(a not in (None, b) for a, b in zip(sizes, today, strict=False)):
                raise self._other_count(f"they have {_counts(sizes)}", f"fun has {_counts(today)}")
        first = table.count
        for number in range(own.count):
            row = own.row(number)
            blocks = self.form.split(row.values)
            further = blocks[len(form.sizes) :]  # A scenario's own inequalities.
            row.values, row.cost = np.concatenate([form.padded(blocks), *further]), 0
            if row.objectives is not None and row.objectives.size != table.objective_count:
                row.objectives = None
            if table.states[table.add(row, Origin.REUSED)] == State.WORKED:
                table.states[-1] = State.GUIDE
        self.rows = range(first, table.count)
        table.reused.extend(self.rows)

    def _add(self, x: Array, u: Array | None, reading: Reading) -> None:
        blocks = reading.blocks
        for i, constraint in enumerate(self._constraints):
            blocks[i] = blocks[i] if constraint.matrix is None else constraint.matrix @ x
        if not math.isnan(reading.objective):
            sizes = self._trimmed([None if block is None else block.size for block in blocks])
            if self._sizes is None:
                self._open(sizes)
            elif sizes != self._sizes:
                later = f"row {self.table.count} has {_counts(sizes)}"
                raise self._other_count(f"the first has {_counts(self._sizes)}", later)
        is_read = reading.failure is None and self._sizes is not None
        row = Row(x, reading.objective, self.form.padded(blocks), reading.failure, 0, is_read, u)
        row.blocks, row.pieces = blocks if self._sizes is None else (), reading.pieces
        row.objectives = reading.objectives
        self.table.add(row, Origin.REUSED)

    def _open(self, sizes: list[int | None]) -> None:
        self._sizes, constraints = sizes, self._constraints
        lengths = [constraints[i].lower.size if n is None else n for i, n in enumerate(sizes)]
        try:
            self.form = NormalForm(constraints, lengths)
        except ValueError as error:
            raise ValueError(f"{self.name} has another count of outputs: {error}") from None
        self.table.lay_out(self.form)

    def _trimmed(self, sizes: Sequence[int | None]) -> list[int | None]:
        """`Outputs` without constraints, such as a fit's, have the outputs of a plain number."""
        given = len(self._constraints)
        return [*(sizes if any(sizes[given:]) else sizes[:given])]

    def _other_count(self, one: str, other: str) -> ValueError:
        return ValueError(
            f"the rows of {self.name} have another count of outputs. Beside the objective, {one}, "
            f"and {other}. Each constraint counts by itself, then Outputs.ineq and Outputs.eq."
        )


@dataclass(eq=False)
class Earlier:
    """What a run has besides `x0`: `sources` of reused rows, and further `starts` without values.

    `counted` are the rows of its own journal that it goes on from, without replaying them.
    """

    sources: list[Source] = field(default_factory=list)
    starts: list[Array] = field(default_factory=list)
    counted: Sequence[int] = ()

    @property
    def count(self) -> int:
        """Of the reused rows."""
        return sum(source.count for source in self.sources)

    @property
    def is_any(self) -> bool:
        return bool(self.sources or self.starts or self.counted)

    def unknown_starts(self, x0: Array) -> list[Array]:
        """The starts to evaluate. An `x0` that a source has competes by its value there."""
        is_known = any(one.best is not None and one.find(x0) is not None for one in self.sources)
        return self.starts if is_known else [x0, *self.starts]

    def first_points(self, x0: Array) -> list[Array]:
        """The points to try until one works."""
        best = [x for source in self.sources if (x := source.best) is not None]
        points = [*self.unknown_starts(x0), *best]
        return points if points[0] is x0 else [*points, x0]


def _counts(sizes: Sequence[int | None]) -> str:
    return " + ".join("unknown" if n is None else str(n) for n in sizes) or "none"
