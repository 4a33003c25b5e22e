"""A journal's evaluations by name, with the best point and which points are feasible."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dfo_core._cli.reports.ending import Ending, read_ending
from dfo_core._cli.reports.failures import plain_reason
from dfo_core._cli.studies.description import Description, Output, Variable, read_description
from dfo_core._journal.records import Iterate, read_with_names
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._results.history import History

# A solver's default tolerance: the first, or the second times the size of a small constraint.
_TOLERANCE, _OF_SIZE = 1e-6, 3e-6


class Best(NamedTuple):
    """`evaluation` counts from 0, and is `None` for an estimate from many."""

    evaluation: int | None
    x: Array
    outputs: Array
    objective: float
    is_feasible: bool


@dataclass(frozen=True, eq=False)
class RunRecord:
    """The arrays have a row for each evaluation. `objective` has the user's sign.

    A journal that no study wrote is not `is_named`, and has the names of `History.table`. One
    whose objective had a second argument `is_sampled`, and its best point is its last `iterate`.
    """

    path: Path
    description: Description
    x: Array
    outputs: Array
    objective: Array
    maxcv: Array
    failures: dict[int, str]
    ending: Ending | None
    is_named: bool = True
    is_sampled: bool = False
    iterate: Iterate | None = None

    @property
    def count(self) -> int:
        return len(self.x)

    @cached_property
    def violations(self) -> Array:
        """A column for each of the description's limits. It is negative within an inequality."""
        columns = np.empty((self.count, len(limits := list(self.description.limits()))))
        for column, limit in zip(columns.T, limits, strict=True):
            excess = limit.sign * (self.outputs[:, limit.output] - limit.value)
            column[:] = np.abs(excess) if limit.is_equality else excess
        return columns

    @cached_property
    def sizes(self) -> Array:
        """Of each limit's constraint: its largest value in the first steps along each variable."""
        rows = self.violations[np.isfinite(self.violations).all(axis=1)]
        return np.asarray(np.abs(rows[: 2 * self.x.shape[1] + 1]).max(axis=0, initial=0.0))

    @cached_property
    def tolerances(self) -> Array:
        """The run's own if it has ended, and otherwise as a solver would choose them."""
        if self.ending is not None and len(self.ending.tolerances) == self.sizes.size:
            return np.array(self.ending.tolerances)
        if self.description.feasibility_tol is not None:
            return np.full(self.sizes.size, self.description.feasibility_tol)
        return np.minimum(_TOLERANCE, _OF_SIZE * self.sizes)

    @cached_property
    def feasible(self) -> Mask:
        is_within = (self.violations <= self.tolerances).all(axis=1)
        return np.asarray(is_within & np.isfinite(self.objective))

    @cached_property
    def best(self) -> Best | None:
        """The point that the run returned; or the best so far, within the study's bounds."""
        sign, unknown = self.description.sign, np.full(self.outputs.shape[1], np.nan)
        if self.is_sampled:
            if (last := self.iterate) is None:
                return None
            return Best(
                None, last.x, np.append(last.fun, unknown[1:]), last.fun, last.maxcv <= _TOLERANCE
            )
        if (ending := self.ending) is not None and math.isfinite(ending.fun):
            index = self.find(ending.x, sign * ending.fun)
            outputs = unknown if index is None else self.outputs[index]
            return Best(index, np.array(ending.x), outputs, sign * ending.fun, ending.feasible)
        bounds = np.array([(one.lower, one.upper) for one in self.description.variables])
        lower, upper = bounds.reshape(-1, 2).T
        is_inside = ((self.x >= lower) & (self.x <= upper)).all(axis=1)
        if not (rows := np.flatnonzero(np.isfinite(self.objective) & is_inside)).size:
            return None
        excess = np.where(self.feasible, 0.0, self.maxcv)
        index = int(rows[np.lexsort((sign * self.objective[rows], excess[rows]))[0]])
        value, is_feasible = float(self.objective[index]), bool(self.feasible[index])
        return Best(index, self.x[index], self.outputs[index], value, is_feasible)

    def find(self, x: Sequence[float], objective: float | None = None) -> int | None:
        """The first evaluation that worked at `x`, and had that `objective` if one is given."""
        is_same = np.isfinite(self.objective) if objective is None else self.objective == objective
        found = np.flatnonzero((self.x == x).all(axis=1) & is_same)
        return int(found[0]) if found.size else None

    def columns(self) -> dict[str, Sequence[object]]:
        """The table of all evaluations. A value that was not obtained is `None`."""
        description = self.description
        numbers = dict(zip((one.name for one in description.variables), self.x.T, strict=True))
        numbers |= zip((one.name for one in description.outputs), self.outputs.T, strict=True)
        if description.goal is None:
            numbers["sum_of_squares"] = self.objective
        numbers["maxcv"] = self.maxcv
        integers = {one.name for one in description.variables if one.integer}
        return {
            "evaluation": range(1, self.count + 1),
            **{
                name: [
                    None if math.isnan(v) else int(v) if name in integers and v.is_integer() else v
                    for v in column.tolist()
                ]
                for name, column in numbers.items()
            },
            "feasible": self.feasible.tolist(),
            "failure": [self.failures.get(i, "") for i in range(self.count)],
        }


def read_record(path: Path, ending: Ending | None = None) -> RunRecord:
    """A given `ending` takes the place of the journal's."""
    history, named, contents = read_with_names(path)
    try:
        description = None if contents.study is None else read_description(contents.study)
        if ending is None and contents.result is not None:
            ending = read_ending(contents.result)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"the journal {path} has no valid record of its study ({error!r})"
        ) from None
    if description is not None and not history.is_sampled:
        widths = {
            len(row) for row, fun in zip(named, history.fun, strict=True) if not math.isnan(fun)
        }
        # From Python a study can get further constraints, or some of its variables as `args`.
        header = contents.header or {}
        is_whole = not header["constraints"] and header["variables"] == len(description.variables)
        if is_whole and widths <= {len(description.outputs)}:
            return make_record(path, history, description, named, ending)
    iterate = contents.iterates[max(contents.iterates)] if contents.iterates else None
    return replace(_unnamed(path, history), ending=ending, iterate=iterate)


def make_record(
    path: Path,
    history: History,
    description: Description,
    named: Sequence[Sequence[float]],
    ending: Ending | None,
) -> RunRecord:
    outputs = np.full((len(history), len(description.outputs)), np.nan)
    is_failed = history.failed
    for i, row in enumerate(named):
        if len(row) == outputs.shape[1] and not is_failed[i]:
            outputs[i] = row
    failures = {
        i: plain_reason(history[i].failure or "") for i in np.flatnonzero(is_failed).tolist()
    }
    objective = description.sign * history.fun
    return RunRecord(
        path, description, history.x, outputs, objective, history.maxcv, failures, ending
    )


def _unnamed(path: Path, history: History) -> RunRecord:
    u = np.empty((len(history), 0)) if history.u is None else history.u
    outputs = (
        Output("fun", goal="minimize"),
        *(Output(f"ineq_{i}", upper=0.0) for i in range(history.ineq.shape[1])),
        *(Output(f"eq_{i}", equals=0.0) for i in range(history.eq.shape[1])),
        *(Output(f"u_{i}") for i in range(u.shape[1])),
    )
    variables = tuple(Variable(f"x_{i}", math.nan) for i in range(history.x.shape[1]))
    record = make_record(path, history, Description(variables, outputs), [], None)
    values = np.column_stack([history.fun, history.ineq, history.eq, u])
    return replace(record, outputs=values, is_named=False, is_sampled=history.is_sampled)
