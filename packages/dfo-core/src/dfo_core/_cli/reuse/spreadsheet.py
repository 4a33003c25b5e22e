"""Reads a CSV file as spreadsheets and people save it."""

import csv
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.reuse.cells import Cells
from dfo_core._cli.reuse.columns import Columns
from dfo_core._cli.studies.tables import quoted
from dfo_core._numerics.arrays import Array
from dfo_core._programs.number_formats import to_number

_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 1000
_NUMERIC = re.compile(r"(?!#)\W*\d")
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|mean|average):?", re.I)


def read_spreadsheet(text: str, columns: Columns) -> Array:
    """A row for each evaluation and a column for each name, with NaN for an output that it lacks.

    A row without numbers, such as one of units, is skipped. If it has names, it is a new header.
    With a list, which is written as `[1.5, 2]`, the entries are objects.
    """
    lines = re.findall(r".*\n|.+", text)
    start, separator = _find_header(lines, columns)
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    cells, line, width = Cells(), start + 1, 0
    places: dict[int, int] = {}
    lists: dict[int, Array] = {}
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            own = {i: row[place] for i, place in places.items() if place < len(row)}
            if not any(map(_NUMERIC.match, own.values())):
                if not places or columns.count(row):
                    places, width = columns.places(row), len(row)
            elif not _SUMMARY.fullmatch(next(filter(None, row))):
                if any(row[width:]):
                    advice = " A decimal comma needs quotes here." * (separator == ",")
                    raise ValueError(f"has {len(row)} cells, but the header has {width}.{advice}")
                _read_row(own, line, columns, cells, lists)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: is no valid CSV ({error}). Check its quotes.") from None
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None
    cells.settle(separator)
    values = np.array(cells.values, object if lists else float)
    for place, entries in lists.items():
        values[place] = entries
    return values.reshape(-1, len(columns.names))


def _find_header(lines: list[str], columns: Columns) -> tuple[int, str]:
    """The index of the first line with the most of the needed names, and its separator."""
    declared = re.match(r'"?sep=([^\w\n"])', "".join(lines[:1]), re.I)
    found = [(0, 0, ",")]
    for separator in declared[1] if declared else _SEPARATORS:
        reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
        with suppress(csv.Error):
            for row in islice(reader, _MOST_TITLE_ROWS):
                titles = [cell.strip() for cell in row]
                found.append((-columns.count(titles), start, separator))
                if columns.is_header(titles):
                    break
                start = reader.line_num
    count, start, separator = min(found)
    if not count:
        raise ValueError(
            f"has no header with the study's names, {', '.join(columns.names)[:200]}, between "
            "commas, semicolons or tabs."
        )
    return start, separator


def _read_row(
    own: dict[int, str], line: int, columns: Columns, cells: Cells, lists: dict[int, Array]
) -> None:
    for i, name in enumerate(columns.names):
        if name in columns.lists and own.get(i):
            lists[len(cells.values)] = _read_list(own.pop(i), name)
        if i < len(columns.was) and (options := columns.variables[i].options) and own.get(i):
            value = float(_place_among(options, own[i], name))
        else:
            value = cells.read(own[i], line, name) if i in own else math.nan
        if i < len(columns.was) and not math.isfinite(value):
            if (was := columns.was[i]) is None or math.isinf(value):
                raise ValueError(f"has no finite value for {name}. Enter it, or delete the row.")
            value = was
        cells.values.append(value)


def _place_among(options: Sequence[str], cell: str, name: str) -> int:
    """Letter case counts only where it tells two options apart."""
    for text in (cell, cell.removeprefix("'")):
        alike = [k for k, one in enumerate(options) if one.casefold() == text.casefold()]
        if text in options or len(alike) == 1:
            return options.index(text) if text in options else alike[0]
    advice = f"{suggestion(cell, options)} Or delete the row."
    raise ValueError(f"{name} is {quoted(cell)}, which is none of its choices. {advice}")


def _read_list(cell: str, name: str) -> Array:
    text = cell.removeprefix("'")
    entries = [to_number(one.strip()) for one in text[1:-1].split(",")]
    if text[:1] + text[-1:] != "[]" or None in entries:
        raise ValueError(f"{name} is {quoted(cell)}, which is no list such as [1.5, 2].")
    return np.array(entries)
