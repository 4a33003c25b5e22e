"""The table `[outputs]` of a study."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dfo_core._cli.studies.formulas import read_formulas
from dfo_core._cli.studies.input_files import MOST_TABLE_BYTES, read_text
from dfo_core._cli.studies.tables import Table, is_list
from dfo_core._cli.studies.variables import named_table, read_range
from dfo_core._problem.description import MOST_OUTPUTS, Output
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT
from dfo_core._programs.output_column import OutputColumn
from dfo_core._programs.output_pattern import OutputPattern
from dfo_core._programs.output_reader import OutputReader
from dfo_core._programs.searches import Search

_READING = ("pattern", "file", "stream", "column", "all", "after", "before")
_ASKING = ("goal", "lower", "upper", "equals", "tolerance", "measured", "sigma")
_GOALS = ("minimize", "maximize")
_STREAMS = {"stdout": STDOUT, "stderr": STDERR}
_CONFLICTS = {
    "equals": ("lower", "upper", "goal"),
    "measured": ("goal",),
    "formula": _READING,
    "column": ("pattern",),
    "stream": ("file",),
}
_LONGEST_PATTERN = 1000


class OutputTables(NamedTuple):
    """`data` are the files that hold measured values."""

    outputs: tuple[Output, ...]
    readers: list[OutputReader]
    formulas: dict[str, str]
    data: list[Path]


def read_outputs(
    table: Table, inputs: Collection[str], lists: set[str], folder: Path
) -> OutputTables:
    """`lists` names those of the `inputs` that are lists, and gains the outputs that are.

    A list of measured values gives an output for each.
    """
    if len(table.entries) > MOST_OUTPUTS:
        raise _too_many()
    entries = {
        name: named_table(table, name, (*_READING, "formula", *_ASKING)) for name in table.entries
    }
    asked, readers, data = {}, [], list[Path]()
    for name, entry in entries.items():
        if name in inputs:
            raise table.error(name, "a variable has that name too. Choose another.")
        asked[name] = _read_output(name, entry, folder, data)
        if "formula" not in entry:
            readers.append(_read_reader(name, entry, len(asked[name]) * _is_series(entry) or None))
    lists |= {one.name for one in readers if one.finder.takes_all}
    computed = {name: entry for name, entry in entries.items() if "formula" in entry}
    formulas = read_formulas(computed, {*inputs, *entries}, lists)
    outputs = [
        one for name in entries for one in _shaped(asked[name], entries[name], name in lists)
    ]
    if len(outputs) > MOST_OUTPUTS:
        raise _too_many()
    _check_objective(outputs)
    return OutputTables(tuple(outputs), readers, formulas, data)


def scratch_name(table: Table, key: str, name: str) -> str:
    """Of a file in the scratch folder."""
    path = Path(os.path.normpath(name))
    if path.anchor or not path.parts or os.pardir in path.parts:
        raise table.error(key, f"{name!r} must be a relative path within the program's folder.")
    if str(path) in (STDIN, STDOUT, STDERR):
        raise table.error(key, f"{name!r} is the name of one of the program's streams.")
    return str(path)


def _too_many() -> ValueError:
    return ValueError(f"outputs: there are more values than the limit of {MOST_OUTPUTS}.")


def _is_series(table: Table) -> bool:
    measured = table.entries.get("measured")
    return bool(is_list(measured) or isinstance(measured, Mapping))


def _shaped(outputs: list[Output], table: Table, gives_list: bool) -> list[Output]:
    if gives_list and "goal" in table:
        raise table.error("goal", "needs one number. Give a formula, such as max(...) of the list.")
    if "measured" in table and gives_list != _is_series(table):
        advice = "a list too, with a value for each entry" if gives_list else "one number too"
        raise table.error("measured", f"must be {advice}.")
    if _is_series(table):
        return [replace(one, name=f"{one.name}[{i}]") for i, one in enumerate(outputs)]
    return [replace(outputs[0], is_list=gives_list)]


def _read_output(name: str, table: Table, folder: Path, data: list[Path]) -> list[Output]:
    goal, (lower, upper) = None, read_range(table)
    if "goal" in table:
        goal = table.text("goal").replace("mise", "mize")
        goal = goal if goal in _GOALS else table.choice("goal", _GOALS)
    for key, others in _CONFLICTS.items():
        for other in others:
            if key in table and other in table:
                raise table.error(key, f"cannot go with {other}.")
    equals = table.number("equals") if "equals" in table else None
    output = Output(name, goal, lower, upper, equals)
    if lower == upper:
        output = Output(name, goal, equals=lower)
    if "tolerance" in table:
        if equals is None and math.isinf(lower) and math.isinf(upper):
            raise table.error("tolerance", "needs a limit: lower, upper or equals.")
        output = replace(output, tolerance=table.positive("tolerance", 0.0))
    if "measured" not in table:
        if "sigma" in table:
            raise table.error("sigma", "is the error of measured, which is missing.")
        return [output]
    measured = _read_numbers(table, "measured", folder, data)
    sigmas = _read_numbers(table, "sigma", folder, data) if "sigma" in table else [1.0]
    if len(sigmas) not in (1, len(measured)) or min(sigmas) <= 0:
        raise table.error("sigma", "must be one positive number, or one for each measured value.")
    if len(measured) > MOST_OUTPUTS:
        raise _too_many()
    pairs = zip(measured, sigmas * (len(measured) // len(sigmas)), strict=True)
    return [replace(output, measured=value, sigma=sigma) for value, sigma in pairs]


def _read_numbers(owner: Table, key: str, folder: Path, data: list[Path]) -> list[float]:
    """Given in place, or as the column of a file beside the study."""
    if not isinstance(owner.entries[key], Mapping):
        return owner.numbers(key)
    table = Table(owner.key(key), owner.entries[key], ("file", "column", "after", "before"))
    name = table.text("file")
    reader = OutputReader("", name, _read_column(table), None, *_read_markers(table))
    with table.about("file", name):
        text = read_text(path := folder / Path(name).expanduser(), MOST_TABLE_BYTES)
    try:
        values = [one.value for one in reader.read(text, name, Search())]
    except EvaluationFailed as failure:
        raise table.error("file", f"{name}: {str(failure).partition(': ')[2]}") from None
    if lacking := [i + 1 for i, value in enumerate(values) if not math.isfinite(value)]:
        raise table.error("file", f"{name}: row {lacking[0]} has no finite value.")
    data.append(path)
    return values


def _read_reader(name: str, table: Table, count: int | None) -> OutputReader:
    source = _STREAMS[table.choice("stream", _STREAMS)] if "stream" in table else STDOUT
    if "file" in table:
        source = scratch_name(table, "file", table.text("file"))
    if "column" in table:
        return OutputReader(name, source, _read_column(table), count, *_read_markers(table))
    if "pattern" not in table:
        raise table.error("pattern", "is missing. Give it, or a column or a formula.")
    pattern, takes_all = _read_expression(table, "pattern"), table.flag("all") or count is not None
    with table.about("pattern"):
        finder = OutputPattern(pattern, takes_all)
    return OutputReader(name, source, finder, count, *_read_markers(table))


def _read_column(table: Table) -> OutputColumn:
    column = table.entries.get("column")
    if type(column) is int and column < 1:
        raise table.error("column", f"counts from 1, so it cannot be {column}.")
    return OutputColumn(column if type(column) is int else _read_expression(table, "column"))


def _read_markers(table: Table) -> list[str | None]:
    return [_read_expression(table, key) if key in table else None for key in ("after", "before")]


def _read_expression(table: Table, key: str) -> str:
    if len(text := table.text(key)) > _LONGEST_PATTERN:
        raise table.error(key, f"is longer than the limit of {_LONGEST_PATTERN} characters.")
    if not text and key != "pattern":
        raise table.error(key, "is empty.")
    return text


def _check_objective(outputs: list[Output]) -> None:
    goals = [output.name for output in outputs if output.goal]
    fitted = [output.name for output in outputs if output.measured is not None]
    if goals and fitted:
        raise ValueError(
            f"outputs.{goals[0]}.goal: {fitted[0]} has a measured value, so the objective is a fit."
        )
    if not goals + fitted:
        raise ValueError(
            'outputs: there is no objective. Give one output goal = "minimize" or "maximize", or '
            "give some their measured values."
        )
