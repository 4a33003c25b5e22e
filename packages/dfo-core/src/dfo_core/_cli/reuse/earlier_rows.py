"""The rows of a file that a study reuses, as the study's function would return them."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dfo_core._cli.reuse.columns import Columns
from dfo_core._cli.reuse.named_journal import read_named_journal
from dfo_core._cli.reuse.spreadsheet import read_spreadsheet
from dfo_core._cli.studies.input_files import MOST_TABLE_BYTES, read_bytes
from dfo_core._cli.studies.setup import Setup
from dfo_core._journal.reader import is_journal
from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Variable
from dfo_core._problem.outputs import EvaluationFailed, Outputs
from dfo_core._problem.study_values import Counts, completed, for_solver, gathered, inputs_at
from dfo_core._programs.number_formats import decode_text

Pair: TypeAlias = tuple[Array, list[float | Outputs | EvaluationFailed]]
_ALL_FINITE = np.vectorize(lambda cell: np.isfinite(cell).all(), otypes=[bool])
_WORKBOOKS = (".xls", ".xlsx", ".xlsm", ".ods", ".numbers")


def read_earlier(path: Path, setup: Setup, counts: Counts) -> Pair:
    """Read a journal, a CSV file or the setup's cache file. A row that lacks an output has failed.

    Raises `ValueError`, with a message that continues the file's name.
    """
    description, columns = setup.description, Columns(setup.description)
    if setup.cache is not None and path == setup.cache[0]:
        rows = setup.cache[1]()
    elif is_journal(path):
        rows = _match_journal(path, columns)
    elif path.suffix.lower() in _WORKBOOKS:
        raise ValueError("is a workbook. Save its sheet as CSV.")
    else:
        # Any character may occur: a report's CSV quotes what a failing program has printed.
        rows = read_spreadsheet(decode_text(read_bytes(path, MOST_TABLE_BYTES)), columns)
    x, outputs = np.hsplit(rows, [len(description.variables)])
    x, names = x.astype(float), [one.name for one in description.outputs]
    is_finite = np.isfinite if outputs.dtype == float else _ALL_FINITE
    has_value: Any = is_finite(outputs)
    needed = description.needed - description.formulas.keys()
    is_read = [one.base in needed for one in description.outputs]
    for name, is_needed, column in zip(names, is_read, has_value.T, strict=True):
        if is_needed and has_value.any() and not column.any():
            raise ValueError(f"has no value of {name} in any row.")
    values: list[float | Outputs | EvaluationFailed] = []
    for point, cells, has_worked in zip(
        x, outputs.tolist(), has_value[:, is_read].all(1), strict=True
    ):
        try:
            if not has_worked:
                raise EvaluationFailed(f"it has no values in {path.name}")
            known = gathered(names, cells)
            read = inputs_at(description, point) | {k: known[k] for k in description.read_names}
            values.append(for_solver(description, completed(description, read), counts))
        except EvaluationFailed as failure:
            values.append(failure.with_traceback(None))
    return x, values


def _match_journal(path: Path, columns: Columns) -> Array:
    """The journal's rows, with a column for each of the study's names."""
    old, found = read_named_journal(path)
    rows = np.full((len(found), len(columns.names)), np.nan, found.dtype)
    if not len(found):
        return rows
    places = columns.places(Columns(old).names)
    used = {place for i, place in places.items() if i < len(columns.was)}
    for place, variable in enumerate(old.variables):
        if place not in used and np.ptp(found[:, place]):
            raise ValueError(
                f"varies {variable.name}, which is no variable of the study. Add it, with equal "
                "lower and upper if it is now fixed."
            )
    rows[:, : len(columns.was)] = np.array(columns.was, float)
    rows[:, list(places)] = found[:, list(places.values())]
    for i, new in enumerate(columns.variables):
        if i in places and places[i] < len(old.variables):
            rows[:, i] = _renumbered(rows[:, i].astype(float), old.variables[places[i]], new)
    return np.asarray(rows[~np.isnan(rows[:, : len(columns.was)].astype(float)).any(axis=1)])


def _renumbered(values: Array, old: Variable, new: Variable) -> Array:
    """Options are matched by name. One that is gone, or has other properties, gives NaN."""
    if bool(old.options) != bool(new.options):
        raise ValueError(f"has {'names' if old.options else 'numbers'} for {new.name}.")
    if not old.options:
        return values
    places = np.full(len(old.options), np.nan)
    for k, name in enumerate(old.options):
        place = new.options.index(name) if name in new.options else None
        shared = old.properties.keys() & new.properties.keys()
        if place is not None and all(
            old.properties[p][k] == new.properties[p][place] for p in shared
        ):
            places[k] = place
    return np.asarray(places[values.astype(int)])
