"""The starts of a parameter file: the points of `X0`, the best cached one, and `LH_SEARCH`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dfo_core._cli.nomad.lines import Line, Lines
from dfo_core._cli.nomad.vectors import assign, split_brackets
from dfo_core._cli.studies.input_files import read_text
from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Description, Output, Variable
from dfo_core._problem.variable_kinds.multiples import Multiples

_MOST_SAMPLED_NUMBERS = 10**7


def read_starts(lines: Lines, size: int, folders: Sequence[Path]) -> Array:
    """A row for each point of `X0`, and at least one. It has NaN where no value is given."""
    numbered, further = {"": np.full(size, np.nan)}, []
    for line in lines.all("X0"):
        words, first = split_brackets(line), numbered[""]
        if len(line.values) == 1 and words[:1] not in (["("], ["*"]):
            points = list(_read_points(line, size, folders))
            if np.isnan(first).all():
                first[:] = points.pop(0)
            further += points
            continue
        # A number before a whole vector, or before an index and a value, is that of the start.
        is_numbered = (
            len(words) > 2 and words[0].isdecimal() and (len(words) == 3 or words[1] == "(")
        )
        number = words.pop(0).lstrip("0") if is_numbered else ""
        target = numbered.setdefault(number, np.full(size, np.nan))
        if not is_numbered and words[:1] == ["("] and not np.isnan(first).any():
            further.append(target := np.full(size, np.nan))
        assign(target, line, words)
    return np.array([*numbered.values(), *further])


def ranked_points(rows: Array, outputs: tuple[Output, ...]) -> Array:
    """The points of a cache's `rows` that worked: the least violation first, then the lowest."""
    description = Description((), outputs)
    x, values = np.hsplit(rows[description.has_worked(rows[:, -len(outputs) :])], [-len(outputs)])
    violation = np.zeros(len(x))
    for limit in description.limits():
        violation = np.maximum(violation, limit.excess(values.T))
    return x[np.lexsort((values[:, description.goal], violation))]


def further_starts(
    lines: Lines, given: Array, variables: Sequence[Variable], seed: int, notes: list[str]
) -> Array:
    """The `given` points, then those of `LH_SEARCH`, each at values that the `variables` may take.

    Where a point has no value, or the hypercube no bounds, the first start's value stands.
    """
    columns = [(one.start, one.lower, one.upper, one.integer, one.step) for one in variables]
    start, lower, upper, is_whole, steps = np.array(columns).T
    grid = Multiples(is_whole, steps, start.size)
    unit = _unit_hypercube(lines, start.size, seed, notes)
    if not (len(given) or len(unit)):
        return given
    if ((given < lower) | (given > upper)).any():
        notes.append("X0 has further starts outside the bounds, which are moved inside.")
    lower, upper = grid.tighten(lower, upper)
    is_bounded = np.isfinite(lower) & np.isfinite(upper)
    if len(unit) and not is_bounded.all():
        notes.append("LH_SEARCH varies only the variables that have both bounds.")
    # Half a step beyond each bound, so that the outermost values are as likely as the others.
    low, high = np.where(is_bounded, [lower - grid.steps / 2, upper + grid.steps / 2], np.nan)
    points = np.vstack([given, (1 - unit) * low + unit * high])
    return np.clip(grid.nearest(np.where(np.isfinite(points), points, start)), lower, upper)


def _unit_hypercube(lines: Lines, size: int, seed: int, notes: list[str]) -> Array:
    if (line := lines.get("LH_SEARCH")) is None:
        return np.empty((0, size))
    if len(line.values) != 2:
        raise line.error("takes two numbers: the points at the start, and in each iteration.")
    first, later = (line._replace(words=[word]) for word in line.values)
    if later.whole(0):
        notes.append("Of LH_SEARCH, only the points at the start are used.")
    count, rng = int(first.whole(0, _MOST_SAMPLED_NUMBERS // size)), np.random.default_rng(seed)
    strata = rng.random((count, size)).argsort(axis=0)
    return (strata + rng.random((count, size))) / max(count, 1)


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
