"""Reads the keyword `reuse`: journals, results and pairs of points and values."""

import math
import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dfo_core._checks.arrays import as_floats
from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.sources import Source
from dfo_core._evaluations.table import State
from dfo_core._journal.lines import Lines
from dfo_core._journal.reader import is_journal
from dfo_core._journal.records import OBJECTIVES, Contents, read_entries
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.oracle import Reading, read_value
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._problem.starts import Starts
from dfo_core._results.history import History
from dfo_core._results.result import Result

Readings: TypeAlias = Iterator[tuple[Array, Array | None, Reading]]


@dataclass(eq=False)
class ReuseReader:
    """Checks each entry against today's problem, whose `objective` is a key of `OBJECTIVES`.

    A `fun` with a method `_dfo_reuse` reads paths by itself. If it `is_paired`, a value may come
    with its gradient. `starts` gets the points that come without values.
    """

    fun: Any
    is_paired: bool
    objective: str
    size: int
    constraints: Sequence[Constraint]
    journal: Any
    starts: list[Array] = field(default_factory=list)

    def read(self, given: Any, goals: Goals) -> list[Source]:
        is_one = not isinstance(given, list | tuple) or _is_pair(given, self.size)
        named = [("reuse", given)] if is_one else [(f"reuse[{i}]", e) for i, e in enumerate(given)]
        self.starts += [x for _, entry in named if isinstance(entry, Starts) for x in entry.points]
        sources = [
            Source(name + _file_name(entry), self._checked(name, entry), self.constraints, goals)
            for name, entry in named
            if not isinstance(entry, Starts)
        ]
        return [source for source in sources if source.count]

    def _checked(self, name: str, entry: Any) -> Readings:
        if isinstance(entry, str | os.PathLike):
            readings = self._of_path(name, Path(entry).expanduser())
        elif isinstance(entry, Result | History):
            readings = self._of_history(
                name, entry if isinstance(entry, History) else entry.history
            )
        elif _is_pair(entry, self.size):
            readings = self._of_pair(name, *entry)
        else:
            raise TypeError(
                f"{name} must be a journal's path, a Result or a pair (X, values), not "
                f"{reprlib.repr(entry)}"
            )
        for x, u, reading in readings:
            if x.size != self.size:
                raise ValueError(f"{name} has {x.size} variables, but x0 has {self.size}")
            yield x + 0.0, u, reading

    def _of_path(self, name: str, path: Path) -> Readings:
        with suppress(OSError, TypeError):
            if path.samefile(os.path.expanduser(self.journal)):
                raise ValueError(f"{name} is the run's own journal, which is used without it")
        # A journal keeps no names with scenarios.
        if hasattr(self.fun, "_dfo_reuse") and (self.objective == "x" or not is_journal(path)):
            yield from self._of_pair(name, *self.fun._dfo_reuse(path))
            return
        contents, lines = Contents(), Lines(str(path))
        try:
            with FileIO(path) as file:
                # Only the end of a journal tells which of its records are void.
                for _ in read_entries(lines.read(file), lines, contents):
                    pass
                header = contents.header or {"objective": self.objective, "constraints": []}
                self._check_objective(name, header["objective"])
                is_linear = [kind != "function" for kind in header["constraints"]]
                lines = Lines(str(path))
                for number, entry in read_entries(lines.read(file), lines, Contents()):
                    if entry.cost and entry.kind != "gradients" and number not in contents.void:
                        shown, blocks = entry.evaluation, entry.reading.blocks
                        if shown.u is not None:
                            blocks = [None] * len(is_linear) + blocks[1:]
                        blocks = self._aligned(name, blocks, is_linear)
                        reading = Reading(blocks, shown.fun, shown.failure)
                        reading.objectives = entry.reading.objectives
                        yield shown.x, shown.u, reading
        except OSError as error:
            raise ValueError(f"{name}: {path} cannot be read: {error.strerror}") from None
        except ValueError as error:
            if contents.header is not None:
                raise
            advice = "A CSV file needs a Study as fun; otherwise give its columns as (X, values)."
            raise ValueError(f"{name}: {path} is no journal that can be read. {advice}") from error

    def _of_history(self, name: str, history: History) -> Readings:
        table, form = history._table, history._goals.form
        self._check_objective(
            name, "u" if table.arguments else "samples" if table.is_sampled else "x"
        )
        if form.is_plain and self.constraints:
            raise ValueError(
                f"{name} is from a release that kept the constraints' values only with their "
                "limits subtracted. Give its journal, or a pair (X, values)."
            )
        is_linear = [] if form.is_plain else form.are_linear
        for number in history._rows:
            if table.states[number] == State.VOID:
                continue
            row = table.row(number)
            blocks: list[Array | None] = [*form.split(row.values)]
            if row.u is not None:  # The constraints on x cost nothing, and are not always there.
                blocks[: len(is_linear)] = [None] * len(is_linear)
            failure = row.failure or table.discarded.get(number)
            objective = row.objective if failure is None else math.nan
            blocks = self._aligned(name, blocks, is_linear)
            yield row.x, row.u, Reading(blocks, objective, failure, objectives=row.objectives)

    def _of_pair(self, name: str, points: Any, values: Any) -> Readings:
        xs = as_floats(points, f"the points of {name}")
        xs = xs[:, None] if xs.ndim == 1 and self.size == 1 else xs
        if xs.size and xs.ndim != 2:
            raise ValueError(f"the points of {name} must be rows, but have shape {xs.shape}")
        if not np.isfinite(xs).all():
            row = int(np.isfinite(xs).all(axis=1).argmin())
            raise ValueError(f"the points of {name} must be finite, but row {row} is {xs[row]}")
        if isinstance(values, Mapping | Set):
            raise TypeError(
                f"the values of {name} must be in the order of its points, not in a "
                f"{type(values).__name__}"
            )
        values = (
            list(getattr(values, "to_numpy", lambda: values)()) if np.iterable(values) else [values]
        )
        if len(values) != len(xs):
            raise ValueError(f"{name} has {len(xs)} points, but {len(values)} values")
        if xs.size and self.objective == "u" and xs.shape[1] <= self.size:
            raise ValueError(f"each row of the points of {name} must be x followed by u")
        for number, (x, value) in enumerate(zip(xs, values, strict=True)):
            reading = Reading([None] * len(self.constraints))
            try:
                if isinstance(value, EvaluationFailed):
                    raise value
                has_gradient = self.is_paired and isinstance(value, tuple | list) and value
                read_value(value[0] if has_gradient else value, reading)
            except EvaluationFailed as failure:
                reading.failure = str(failure)
            except (TypeError, ValueError) as error:
                raise type(error)(
                    f"row {number} of {name} is not what fun returns: {error}"
                ) from None
            yield (
                (x[: self.size], x[self.size :] + 0.0, reading)
                if self.objective == "u"
                else (x, None, reading)
            )

    def _check_objective(self, name: str, objective: str) -> None:
        if objective != self.objective:
            calls = OBJECTIVES[objective], OBJECTIVES[self.objective]
            raise ValueError(f"{name} has values of {calls[0]}, but this solver calls {calls[1]}")

    def _aligned(
        self, name: str, blocks: list[Array | None], is_linear: list[bool]
    ) -> list[Array | None]:
        """The blocks for today's constraints. Only the functions must be the same, in order."""
        functions = [block for block, linear in zip(blocks, is_linear, strict=False) if not linear]
        was, now = is_linear.count(False), sum(one.matrix is None for one in self.constraints)
        if was != now and self.objective == "x":
            raise ValueError(
                f"{name} has another count of outputs: the values of {was} constraint functions, "
                f"where constraints has {now}"
            )
        found = iter(functions)
        own = [next(found, None) if one.matrix is None else None for one in self.constraints]
        return own + blocks[len(is_linear) :]


def _file_name(entry: Any) -> str:
    return f" ({Path(entry).name})" if isinstance(entry, str | os.PathLike) else ""


def _is_pair(entry: Any, size: int) -> bool:
    """Whether it is `(X, values)`, and not two entries of `reuse`."""
    if not (isinstance(entry, list | tuple) and len(entry) == 2):
        return False
    is_nested = all(
        isinstance(e, list | tuple) and len(e) == 2 and np.iterable(e[0]) for e in entry
    )
    # A pair begins with all its points, and an X of two rows with one point.
    is_nested = is_nested and (size == 1 or np.array(entry[0][0], object).shape != (size,))
    is_named = any(isinstance(e, str | os.PathLike | Result | History | Starts) for e in entry)
    return not (is_nested or is_named)
