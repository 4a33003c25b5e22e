"""The table as an algorithm sees it: points in scaled variables, with scaled outputs."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfo_core._engine.feasibility import excess
from dfo_core._engine.protocol import Point
from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.nearest import NearestPoints
from dfo_core._evaluations.output_scales import OutputScales
from dfo_core._evaluations.pair_agreement import pairs_agree
from dfo_core._evaluations.table import State, Table, column, key_of
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.variables import SearchSpace

_FAR = 1e100


class View:
    """The `Archive` of a run. `rows` lists the points that its algorithm has asked for, in order.

    `best` is the best of them by the goals `ranked_by`, which were in force when it was chosen.
    `guides` are further rows that may inform a model, and are paid for if they are asked for.
    Earlier pairs `(x, u)` are the `journal_rows` and those of the `sources`, of which the
    `contradicted` differ from today's.
    """

    def __init__(self, table: Table, space: SearchSpace, goals: Goals) -> None:
        self.table, self.space, self.rows = table, space, array("q")
        self.best = Point(space.start, math.nan, np.empty(0), math.nan, failed=True)
        self._best_rank = (math.inf, math.inf, math.inf)
        self.guides = array("q")
        self.sources: dict[str, range] = {}
        self.journal_rows: Sequence[int] = ()
        self.contradicted: set[str] = set()
        self._nearest: tuple[Array, NearestPoints] | None = None
        self.set_goals(goals)

    @property
    def goals(self) -> Goals:
        return self.scales.goals

    def set_goals(self, goals: Goals) -> None:
        """Before any point is shown. Only the values at the start tell the constraints' number."""
        self.scales, self.ranked_by = OutputScales(goals), goals
        self.table.lay_out(goals.form)

    def show(self, row: int, key: bytes) -> None:
        """Let the algorithm see a row, whose point has this `key_of`."""
        self.rows.append(row)
        self.table.index(row, key)

    def forget(self, point: Point) -> None:
        """Have the next request for `point` paid for again. Its rows stay."""
        self.table.unindex(key_of(self.space.to_user(point.x)))

    def show_earlier(self, rows: Sequence[int], retries_failed: bool) -> None:
        """Show rows of the journal to the algorithm. Those that the goals rule out are guides."""
        table, xs = self.table, self.table.points.take(rows)
        is_answer = self.goals.excesses(table, rows) < math.inf
        for row, x, may_be_answer in zip(rows, xs, is_answer.tolist(), strict=True):
            key, state = key_of(x), table.states[row]
            if state == State.VOID or table.find(key) is not None:
                continue
            if may_be_answer or (state == State.FAILED and not retries_failed):
                self.show(row, key)
            elif state != State.FAILED:
                table.states[row] = State.GUIDE
                self.guides.append(row)
        self.choose_best()

    def drop_guides(self, rows: range) -> None:
        self.guides, self._nearest = array("q", (r for r in self.guides if r not in rows)), None

    def consider(self, point: Point) -> None:
        """Make a new point the best if it is, in the order of `Goals.best`."""
        rank = excess(point.violation, self.ranked_by.tolerance), point.f, point.violation
        if point.f < math.inf and rank < self._best_rank:
            self.best, self._best_rank = point, rank

    def choose_best(self) -> None:
        """Choose `best` anew, after the scales or the tolerances have changed."""
        self.ranked_by, self._best_rank = self.goals, (math.inf, math.inf, math.inf)
        # The algorithm's points are all within the region.
        row = replace(self.goals, region=None).best(self.table, self.rows)
        self.consider(self.at(self.rows[0] if row is None else row))

    def row_at(self, scaled: Array) -> int | None:
        return self.table.find(key_of(self.space.to_user(scaled)))

    def failure_at(self, scaled: Array, row: int | None = None) -> Point:
        """A failed point without any values."""
        return Point(scaled, math.inf, np.nan * self.goals.tolerances, math.inf, True, None, row)

    def recall(self, row: int, scaled: Array) -> Point:
        """The point of a row, whose `x` is known to be `scaled`."""
        table, form = self.table, self.goals.form
        if row in table.discarded:
            return self.failure_at(scaled, row)
        outputs, state = table.outputs_at(row), table.states[row]
        c = form.rows(outputs[1:])
        if state == State.FAILED:
            return Point(scaled, math.inf, c * self.scales.factors[1:], math.inf, True, None, row)
        f = math.inf if state == State.WITHHELD or math.isnan(outputs[0]) else float(outputs[0])
        return self.with_residuals(self.scales.point(scaled, f, c, form.violation(c), row), row)

    def with_residuals(self, point: Point, row: int) -> Point:
        if point.f < math.inf and (residuals := self.table.residuals.get(row)) is not None:
            point.residuals = residuals * math.sqrt(self.scales.factors[0])
        return point

    def at(self, row: int) -> Point:
        return self.recall(row, self.space.to_scaled(self.table.points.take([row])[0]))

    def point(self, index: int) -> Point:
        return self.at(self.rows[index])

    def values(self) -> tuple[Array, Array]:
        outputs = self._outputs(self.rows)
        return outputs[:, 0], outputs[:, 1:]

    def take(self, rows: Sequence[int]) -> tuple[Array, Array]:
        return self.space.to_scaled(self.table.points.take(rows)), self._outputs(rows)

    def objectives(self, rows: Sequence[int]) -> Array:
        has_value = self._outputs(rows)[:, :1] < np.inf
        return np.where(has_value, self.table.objectives_of(rows), np.nan)

    def near(self, x: Array, count: int) -> list[int]:
        """The index is made on first use, and again when the scales have changed."""
        if self._nearest is None or self._nearest[0] is not self.space.scale:
            self._nearest = self.space.scale, NearestPoints(x.size)
        index, first = self._nearest[1], len(self.guides)
        new = self.guides[index.count :] + self.rows[max(index.count - first, 0) :]
        # A guide may be beyond the reach of a logarithm.
        index.extend(
            np.nan_to_num(
                self.space.to_scaled(self.table.points.take(new)), False, _FAR, _FAR, -_FAR
            )
        )
        return [self.guides[k] if k < first else self.rows[k - first] for k in index.find(x, count)]

    def pair(self, x: Array, u: Array) -> int | None:
        return self.table.find(key_of(self.space.to_user(self.space.clip(x)), u + 0.0))

    @property
    def output_count(self) -> int:
        return self.table.width - self.goals.form.width

    def output(self, row: int, index: int) -> float:
        table = self.table
        value = table.cells[row * table.width + (index and self.goals.form.width + index)]
        if math.isnan(value):
            return math.inf
        return value if index else value * self.scales.factors.item(0)

    def outputs(self, rows: Sequence[int], index: int) -> Array:
        # `Outputs.ineq` follows the constraints on x, and is not scaled.
        places = np.asarray(rows, int) * self.table.width
        places += index and self.goals.form.width + index
        # The cells are lent only within this line, by the thread that adds to them.
        values: Array = np.frombuffer(self.table.cells)[places]
        values[np.isnan(values)] = np.inf
        return values if index else values * self.scales.factors.item(0)

    def earlier_pairs(self) -> list[tuple[Sequence[int], Array, Array, Mask]]:
        table, found = self.table, []
        for rows in filter(None, [*self.sources.values(), self.journal_rows]):
            xs = table.points.take(rows)
            inside = np.clip(xs, self.space.user_lower, self.space.user_upper)
            us, is_inside = table.second_arguments(rows), (xs == inside).all(axis=1)
            found.append((rows, self._preimages(inside), us, is_inside))
        return found

    def _preimages(self, xs: Array) -> Array:
        """Scaled points that lead back to `xs` to the last bit, where a logarithm allows that."""
        space = self.space
        scaled = guess = space.to_scaled(xs)
        step = np.maximum(np.spacing(np.abs(guess)), np.spacing(0.25) / space.scale)
        for multiple in () if space.is_plain else (1, -1, 2, -2, 3, -3, 4, -4):
            is_exact = (space.to_user(scaled) == xs)[:, space.free]
            scaled = np.where(is_exact, scaled, guess + multiple * step)
        return scaled

    def compare(self, earlier: int, row: int) -> None:
        for name, rows in self.sources.items():
            if earlier in rows and not pairs_agree(self.table, rows, earlier, row):
                self.contradicted.add(name)

    def _outputs(self, rows: Sequence[int]) -> Array:
        outputs = self.table.outputs(rows)
        states = column(self.table.states, np.uint8, rows)
        has_value = ((states == State.WORKED) | (states == State.GUIDE)) & ~np.isnan(outputs[:, 0])
        f = np.where(has_value, outputs[:, 0], np.inf)
        values = np.column_stack([f, self.goals.form.rows(outputs[:, 1:])])
        return np.asarray(values * self.scales.factors)
