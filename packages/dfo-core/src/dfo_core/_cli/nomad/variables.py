"""The variables of a parameter file: their kinds, bounds and start."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dfo_core._cli.nomad.lines import Line, Lines
from dfo_core._cli.nomad.vectors import entries, indices, split_brackets
from dfo_core._cli.studies.input_files import read_text
from dfo_core._cli.studies.tables import quoted
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.description import MOST_VARIABLES, Variable
from dfo_core._problem.variable_kinds.multiples import Multiples


def read_variables(lines: Lines, folders: Sequence[Path], notes: list[str]) -> tuple[Variable, ...]:
    """A file that `X0` names is looked for in the `folders`."""
    if (dimension := lines.get("DIMENSION")) is None:
        raise ValueError("DIMENSION: is missing. If the file is a study, it lacks [variables].")
    size = int(dimension.whole(1, MOST_VARIABLES))
    kinds = _read_kinds(lines, size)
    lower, upper = (
        np.nan_to_num(_read_vector(lines, keyword, size), nan=end, posinf=np.inf, neginf=-np.inf)
        for keyword, end in (("LOWER_BOUND", -np.inf), ("UPPER_BOUND", np.inf))
    )
    is_binary = kinds == "B"
    lower[is_binary], upper[is_binary] = np.fmax(lower, 0)[is_binary], np.fmin(upper, 1)[is_binary]
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(f"LOWER_BOUND: no value of x{i} is from {lower[i]:g} to {upper[i]:g}.")
    steps = _read_vector(lines, "GRANULARITY", size)
    if (steps < 0).any() or np.isinf(steps).any():
        raise lines.all("GRANULARITY")[-1].error("must be positive, or 0 for none.")
    steps = np.where(is_binary, 0.0, np.nan_to_num(steps))
    start = _read_starts(lines, size, folders, notes)
    is_fixed = _fix(lines, start)
    if np.isnan(start).any():
        is_open = np.isnan(start)
        for i in np.flatnonzero(is_open & ("X0" in lines)):
            raise ValueError(f"X0: gives no start for x{i}. Put all values in parentheses.")
        for i in np.flatnonzero(is_open & (np.isinf(lower) | np.isinf(upper))):
            raise ValueError(f"X0: is missing, and x{i} lacks a bound. No cache file is read.")
        grid = Multiples(kinds != "R", steps, size)
        least, most = grid.tighten(lower, upper)
        start[is_open] = least[is_open] / 2 + most[is_open] / 2
        start = np.where(is_open, np.clip(grid.nearest(start), least, most), start)
        notes.append("Without X0, the start is the middle of the bounds.")
    for i in np.flatnonzero((start < lower) | (start > upper) | np.isinf(start)):
        raise ValueError(
            f"{'FIXED_VARIABLE' if is_fixed[i] else 'X0'}: x{i} is {start[i]:.15g}, which is not "
            f"between its bounds, {lower[i]:.15g} and {upper[i]:.15g}."
        )
    lower, upper = np.where(is_fixed, start, [lower, upper])
    steps[is_fixed] = 0
    columns = start, lower, upper, kinds != "R", steps
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return tuple(Variable(f"x{i}", *row) for i, row in enumerate(rows))


def _read_vector(lines: Lines, keyword: str, size: int) -> Array:
    values = np.full(size, np.nan)
    for line in lines.all(keyword):
        _assign(values, line, split_brackets(line))
    return values


def _assign(values: Array, line: Line, words: list[str]) -> None:
    for where, word in entries(line, words, values.size):
        values[where.start : where.stop] = line.number(word)


def _read_kinds(lines: Lines, size: int) -> NDArray[np.str_]:
    kinds = np.full(size, "R")
    for line in lines.all("BB_INPUT_TYPE"):
        for where, word in entries(line, split_brackets(line), size):
            if word.upper() in ("C", "CAT"):
                raise line.error("categorical variables are not supported.")
            if word.upper() not in ("R", "I", "B", "REAL", "INT", "BIN"):
                raise line.error(f"{quoted(word)} is unknown. The choices are R, I, B.")
            kinds[where.start : where.stop] = word[0].upper()
    return kinds


def _read_starts(lines: Lines, size: int, folders: Sequence[Path], notes: list[str]) -> Array:
    """The first start, with NaN where it is not given."""
    first, has_others = np.full(size, np.nan), False
    for line in lines.all("X0"):
        words = split_brackets(line)
        if len(line.values) == 1 and words[:1] not in (["("], ["*"]):
            if not np.isnan(first).all():
                has_others = True
            else:
                first, *others = _read_points(line, size, folders)
                has_others |= bool(others)
            continue
        # A number before a whole vector, or before an index and a value, is that of the start.
        is_numbered = (
            len(words) > 2 and words[0].isdecimal() and (len(words) == 3 or words[1] == "(")
        )
        number = words.pop(0).lstrip("0") if is_numbered else ""
        is_further = not is_numbered and words[:1] == ["("] and not np.isnan(first).any()
        target = np.full(size, np.nan) if number or is_further else first
        _assign(target, line, words)
        has_others |= target is not first
    if has_others:
        notes.append("X0 gives several starts, of which only the first is used.")
    return first


def _read_points(line: Line, size: int, folders: Sequence[Path]) -> Array:
    name = line.word()
    paths = [folder / name for folder in folders]
    try:
        text = read_text(next((path for path in paths if path.exists()), paths[0]))
    except (OSError, ValueError) as error:
        raise line.error(f"the file {name[:200]} {error}") from None
    rows = (row.partition("#")[0].replace("(", " ").replace(")", " ") for row in text.split("\n"))
    source = line._replace(keyword=f"X0: the file {name}")
    values = np.array([source.number(word) for row in rows for word in row.split()])
    if not values.size or values.size % size:
        raise source.error(f"has {values.size} numbers, but DIMENSION is {size}.")
    return values.reshape(-1, size)


def _fix(lines: Lines, start: Array) -> Mask:
    """Which variables are fixed. Their values go into `start`."""
    is_fixed = np.zeros(start.size, bool)
    for line in lines.all("FIXED_VARIABLE"):
        if len(words := split_brackets(line)) == 1:
            where = indices(line, words[0], start.size)
            if np.isnan(start[where]).any():
                raise line.error("has no value, and X0 gives none.")
            is_fixed[where] = True
            continue
        for where, word in entries(line, words, start.size):
            if not math.isnan(value := line.number(word)):
                start[where], is_fixed[where] = value, True
    return is_fixed
