"""The table `[outputs]` of a study."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from dfo_core._cli.studies.tables import Table, is_list
from dfo_core._cli.studies.variables import named_table, read_range
from dfo_core._problem.description import MOST_OUTPUTS, Output
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT
from dfo_core._programs.output_pattern import OutputPattern

_KEYS = ("pattern", "file", "stream", "goal", "lower", "upper", "equals", "measured", "sigma")
_GOALS = ("minimize", "maximize")
_STREAMS = {"stdout": STDOUT, "stderr": STDERR}
_LONGEST_PATTERN = 1000


def read_outputs(
    table: Table, variables: Collection[str]
) -> tuple[tuple[Output, ...], list[OutputPattern]]:
    """A pattern with a list of measured values gives an output for each."""
    outputs: list[Output] = []
    patterns = []
    for name in table.entries:
        entry = named_table(table, name, _KEYS)
        if name in variables:
            raise table.error(name, "a variable has that name too. Choose another.")
        found = _read_output(name, entry)
        is_series = is_list(entry.entries.get("measured"))
        outputs += [
            replace(o, name=f"{name}[{i}]") if is_series else o for i, o in enumerate(found)
        ]
        if max(len(outputs), len(table.entries)) > MOST_OUTPUTS:
            raise ValueError(f"outputs: there are more values than the limit of {MOST_OUTPUTS}.")
        patterns.append(_read_pattern(name, entry, len(found) if is_series else None))
    _check_objective(outputs)
    return tuple(outputs), patterns


def scratch_name(table: Table, key: str, name: str) -> str:
    """Of a file in the scratch folder."""
    path = Path(os.path.normpath(name))
    if path.anchor or not path.parts or os.pardir in path.parts:
        raise table.error(key, f"{name!r} must be a relative path within the program's folder.")
    if str(path) in (STDIN, STDOUT, STDERR):
        raise table.error(key, f"{name!r} is the name of one of the program's streams.")
    return str(path)


def _read_output(name: str, table: Table) -> list[Output]:
    goal, (lower, upper) = None, read_range(table)
    if "goal" in table:
        goal = table.text("goal").replace("mise", "mize")
        goal = goal if goal in _GOALS else table.choice("goal", _GOALS)
    for key, others in (("equals", ("lower", "upper", "goal")), ("measured", ("goal",))):
        for other in others:
            if key in table and other in table:
                raise table.error(key, f"cannot go with {other}.")
    equals = table.number("equals") if "equals" in table else None
    output = Output(name, goal, lower, upper, equals)
    if lower == upper:
        output = Output(name, goal, equals=lower)
    if "measured" not in table:
        if "sigma" in table:
            raise table.error("sigma", "is the error of measured, which is missing.")
        return [output]
    measured = table.numbers("measured")
    sigmas = table.numbers("sigma") if "sigma" in table else [1.0]
    if len(sigmas) not in (1, len(measured)) or min(sigmas) <= 0:
        raise table.error("sigma", "must be one positive number, or one for each measured value.")
    pairs = zip(measured, sigmas * (len(measured) // len(sigmas)), strict=True)
    return [replace(output, measured=value, sigma=sigma) for value, sigma in pairs]


def _read_pattern(name: str, table: Table, count: int | None) -> OutputPattern:
    source = _STREAMS[table.choice("stream", _STREAMS)] if "stream" in table else STDOUT
    if "file" in table:
        if "stream" in table:
            raise table.error("stream", "cannot go with file.")
        source = scratch_name(table, "file", table.text("file"))
    if len(pattern := table.text("pattern")) > _LONGEST_PATTERN:
        raise table.error("pattern", f"is longer than the limit of {_LONGEST_PATTERN} characters.")
    with table.about("pattern"):
        return OutputPattern(name, pattern, source, count)


def _check_objective(outputs: list[Output]) -> None:
    goals = [output.name for output in outputs if output.goal]
    fitted = [output.name for output in outputs if output.measured is not None]
    if len(goals) > 1:
        raise ValueError(
            f"outputs.{goals[1]}.goal: {goals[0]} has a goal too, and there is one objective. "
            "Give one of them a limit instead."
        )
    if goals and fitted:
        raise ValueError(
            f"outputs.{goals[0]}.goal: {fitted[0]} has a measured value, so the objective is a fit."
        )
    if not goals + fitted:
        raise ValueError(
            'outputs: there is no objective. Give one output goal = "minimize" or "maximize", or '
            "give some their measured values."
        )
