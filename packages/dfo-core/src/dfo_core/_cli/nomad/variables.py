"""The variables of a parameter file: their kinds, bounds and start."""

import math

import numpy as np
from numpy.typing import NDArray

from dfo_core._cli.nomad.lines import Lines
from dfo_core._cli.nomad.vectors import assign, entries, indices, split_brackets
from dfo_core._cli.studies.tables import quoted
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.description import MOST_VARIABLES, Variable
from dfo_core._problem.variable_kinds.multiples import Multiples


def read_dimension(lines: Lines) -> int:
    if (dimension := lines.get("DIMENSION")) is None:
        raise ValueError("DIMENSION: is missing. If the file is a study, it lacks [variables].")
    return int(dimension.whole(1, MOST_VARIABLES))


def read_variables(
    lines: Lines, given: Array, cached: Array, notes: list[str]
) -> tuple[Variable, ...]:
    """Read the variables, which start at the first point that `X0` has `given`.

    Without `X0`, they start at the first of the `cached` points that the bounds allow.
    """
    size = given.size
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
    is_fixed, fixed = _read_fixed(lines, size)
    if "X0" not in lines:
        is_allowed = (lower <= cached) & (cached <= upper) & (np.isnan(fixed) | (cached == fixed))
        given = next(iter(cached[is_allowed.all(axis=1)]), given)
    start = np.where(np.isnan(fixed), given, fixed)
    if np.isnan(start[is_fixed]).any():
        raise lines.all("FIXED_VARIABLE")[-1].error(
            "has no value, and neither X0 nor a file in CACHE_FILE gives one."
        )
    if np.isnan(start).any():
        is_open = np.isnan(start)
        for i in np.flatnonzero(is_open & ("X0" in lines)):
            raise ValueError(f"X0: gives no start for x{i}. Put all values in parentheses.")
        for i in np.flatnonzero(is_open & (np.isinf(lower) | np.isinf(upper))):
            raise ValueError(f"X0: is missing, and x{i} lacks a bound. No CACHE_FILE has a start.")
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
        assign(values, line, split_brackets(line))
    return values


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


def _read_fixed(lines: Lines, size: int) -> tuple[Mask, Array]:
    """Which variables are fixed, and their values. NaN stands for the start's."""
    is_fixed, values = np.zeros(size, bool), np.full(size, np.nan)
    for line in lines.all("FIXED_VARIABLE"):
        if len(words := split_brackets(line)) == 1:
            is_fixed[indices(line, words[0], size)] = True
            continue
        for where, word in entries(line, words, size):
            if not math.isnan(value := line.number(word)):
                values[where], is_fixed[where] = value, True
    return is_fixed, values
