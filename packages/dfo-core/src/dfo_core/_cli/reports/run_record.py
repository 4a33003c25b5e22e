"""A journal's evaluations by name, with the best point and which points are feasible."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dfo_core._cli.reports.python_run import describe, limit_rows
from dfo_core._evaluations.front import FrontRows
from dfo_core._evaluations.goals import Goals
from dfo_core._journal.file import is_in_use
from dfo_core._journal.reader import Recorded, read_recorded
from dfo_core._journal.run_notes import Ending, Standing
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.dominance import knee
from dfo_core._problem.description import Description, Variable, read_description
from dfo_core._problem.failures import FailureGroup, FailureGroups, plain
from dfo_core._problem.outputs import Cell
from dfo_core._problem.study_values import Counts, limit_sizes
from dfo_core._problem.variable_kinds.multiples import Multiples
from dfo_core._problem.variables import Region
from dfo_core._results.history import History


class Best(NamedTuple):
    """The point to report. `evaluation` counts from 0, and is `None` for an estimate from many."""

    evaluation: int | None
    x: Array
    outputs: Array
    objective: float
    is_feasible: bool


@dataclass(frozen=True, eq=False)
class RunRecord:
    """A run as its report shows it. The arrays have a row for each evaluation.

    `named` has a study's outputs by the table's row. A journal that no study wrote is not
    `is_named`, and `describe` names its parts. `budget` is the last run's `maxfev`, and `written`
    the time of the journal's last change, in seconds since the epoch.
    """

    path: Path
    description: Description
    history: History
    named: dict[int, tuple[Cell, ...]]
    standing: Standing
    is_named: bool = True
    is_running: bool = False
    budget: int | None = None
    counts: Counts = field(default_factory=dict)
    written: float = 0.0

    @property
    def count(self) -> int:
        return len(self.history)

    @cached_property
    def spent(self) -> int:
        """What the rows count in `nfev`."""
        return int(self.history.cost.sum())

    @property
    def ending(self) -> Ending | None:
        return self.standing if isinstance(self.standing, Ending) and not self.is_running else None

    @cached_property
    def x(self) -> Array:
        return self.history.x

    @cached_property
    def objective(self) -> Array:
        """With the user's sign. Of several, the first."""
        return self.description.sign * self.history._first_objective

    @cached_property
    def outputs(self) -> Array:
        """A list stands here by its `Output.critical` entry."""
        history = self.history
        if not self.is_named:
            u = np.empty((self.count, 0)) if history.u is None else history.u
            values = history._table.outputs(history._rows)[:, 1:]
            return np.column_stack([history.fun, values, u])
        outputs = np.full((self.count, len(self.description.outputs)), np.nan)
        own = self.description.outputs
        for i in range(self.count):
            if cells := self.cells(i):
                pairs = zip(own, cells, strict=True)
                outputs[i] = [c if isinstance(c, float) else o.critical(c) for o, c in pairs]
        return outputs

    @property
    def best_cells(self) -> Sequence[Cell]:
        """The outputs at the best point, with whole lists."""
        if (best := self.best) is None:
            return [math.nan] * len(self.description.outputs)
        cells = self.is_named and best.evaluation is not None and self.cells(best.evaluation)
        return cells or best.outputs.tolist()

    @cached_property
    def limit_spans(self) -> list[slice]:
        """Where the constraints of each of the description's limits are among all."""
        if not self.is_named:
            return [slice(row, row + 1) for row in limit_rows(self.history)]
        ends = np.cumsum([0, *limit_sizes(self.description, self.counts)]).tolist()
        return [*map(slice, ends, ends[1:])]

    def cells(self, index: int) -> Sequence[Cell]:
        cells = self.named.get(self.history._rows[index], ())
        is_whole = len(cells) == len(self.description.outputs)
        return cells if is_whole and index not in self.failures else ()

    @cached_property
    def failures(self) -> dict[int, str]:
        reasons, rows = self.history._table.failures, self.history._rows
        return {i: plain(reasons[row]) for i, row in enumerate(rows) if row in reasons}

    @cached_property
    def failure_groups(self) -> list[FailureGroup]:
        groups = FailureGroups()
        for index, text in self.failures.items():
            groups.add(index, text)
        return groups.commonest_first()

    @cached_property
    def goals(self) -> Goals:
        """An earlier release has left the bounds in the description alone."""
        sides = np.array([(one.lower, one.upper) for one in self.description.variables])
        lower, upper = sides.reshape(-1, 2).T
        goals = self.history._goals
        return replace(
            goals, region=goals.region or Region(lower, upper, Multiples(0, 0, lower.size))
        )

    @cached_property
    def feasible(self) -> Mask:
        return self._meets_known_limits & ~self.unchecked

    @cached_property
    def unchecked(self) -> Mask:
        """The rows that miss no known limit, but lack a constraint, as a difference's may."""
        is_lacking = np.isnan(self.history._constraints()).any(axis=1)
        return np.asarray(self._meets_known_limits & is_lacking)

    @cached_property
    def _meets_known_limits(self) -> Mask:
        return self.goals.feasible(self.history._table, self.history._rows)

    @property
    def seeks_front(self) -> bool:
        return self.history._table.objective_count > 1

    @cached_property
    def front(self) -> list[int]:
        """The evaluations on the front of several goals, by the first; or none."""
        table, rows = self.history._table, self.history._rows
        places = {row: i for i, row in enumerate(rows)} if self.seeks_front else {}
        return [places[row] for row in FrontRows(table).find(self.goals, [*places])]

    @cached_property
    def knee(self) -> int:
        return self.front[knee(self.history.fun[self.front])]

    @cached_property
    def best(self) -> Best | None:
        """The point that the run has returned or chosen, or a front's knee; or else the best."""
        if self.front:
            i = self.knee
            return Best(i, self.x[i], self.outputs[i], float(self.objective[i]), True)
        chosen, sign = self.standing, self.description.sign
        if math.isfinite(chosen.fun) and (self.ending or not isinstance(chosen, Ending)):
            index = None if self.history.is_sampled else self.find(chosen.x, sign * chosen.fun)
            is_estimate = index is None and not self.history.is_sampled
            index = self.find(chosen.x) if is_estimate else index
            outputs = np.full(self.outputs.shape[1], np.nan)
            outputs[: not self.is_named] = chosen.fun
            outputs = outputs if index is None else self.outputs[index]
            return Best(index, np.array(chosen.x), outputs, sign * chosen.fun, chosen.feasible)
        rows = self.history._rows
        if self.history.is_sampled or (row := self.goals.best(self.history._table, rows)) is None:
            return None
        i = rows.index(row)
        return Best(i, self.x[i], self.outputs[i], float(self.objective[i]), bool(self.feasible[i]))

    def best_by_option(self) -> Iterator[tuple[Variable, str, Best]]:
        """For each variable with options, the best point of each that was tried, the best first."""
        for i, option, x, fun in [] if self.ending is None else self.ending.options:
            if (index := self.find(x)) is not None:
                one, value = self.description.variables[i], self.description.sign * fun
                best = Best(
                    index, self.x[index], self.outputs[index], value, bool(self.feasible[index])
                )
                yield one, str(one.shown(float(option))), best

    def by_names(self, message: str) -> str:
        """A result's message, with the variables' names for `x[i]`."""
        names = {f"x[{i}]": one.name for i, one in enumerate(self.description.variables)}
        return re.sub(r"\bx\[\d+\]", lambda found: names.get(found[0], found[0]), message)

    def find(self, x: Sequence[float], objective: float | None = None) -> int | None:
        """The first evaluation that worked at `x`, and had that `objective` if one is given."""
        is_same = np.isfinite(self.objective) if objective is None else self.objective == objective
        found = np.flatnonzero((self.x == x).all(axis=1) & is_same)
        return int(found[0]) if found.size else None

    @cached_property
    def minima(self) -> list[int]:
        """The evaluations at the other local minima that a global search has found."""
        points = [] if self.ending is None else self.ending.minima[1:]
        return [index for index in map(self.find, points) if index is not None]


def study_of(found: Recorded, path: Path) -> Description | None:
    """The study that last wrote the journal at `path`, if any has."""
    try:
        return None if found.contents.study is None else read_description(found.contents.study)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"the journal {path} has no valid record of its study ({error!r})"
        ) from None


def read_record(path: Path, ending: Ending | None = None) -> RunRecord:
    """Read a journal. A given `ending` takes the place of its own."""
    # First, or a run that ends meanwhile would seem to be killed.
    is_running = ending is None and path.is_file() and is_in_use(path)
    found = read_recorded(path)
    contents, history, standing = found.contents, found.history, ending or found.standing
    if contents.iterates and contents.run is None:  # of an earlier release
        last = contents.iterates[max(contents.iterates)]
        standing = Standing(
            [], last.x.tolist(), last.fun, last.maxcv, last.maxcv <= Goals.tolerance
        )
    description = study_of(found, path)
    # From Python a study can get further constraints, or some of its variables as `args`.
    header, budget = contents.header or {}, (contents.run or {}).get("maxfev")
    is_named = (
        description is not None
        and not (history.is_sampled or header["constraints"])
        and header["variables"] == len(description.variables)
        and all(
            len(found.named.get(row, ())) == len(description.outputs) or math.isnan(fun)
            for row, fun in zip(found.rows, history._first_objective.tolist(), strict=True)
        )
    )
    description = description if description and is_named else describe(history)
    return RunRecord(
        path,
        description,
        history,
        found.named,
        standing,
        is_named,
        is_running,
        budget,
        found.counts,
        path.stat().st_mtime,
    )
