"""Finds a column of a table in a text: a CSV file, or rows of numbers between blanks."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from dfo_core._programs.number_formats import to_number
from dfo_core._programs.searches import Found, Search

# Tried in this order. The last two are blanks: for titles with spaces, and without.
_SEPARATORS = (";", ",", "\t", "  ", " ")
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
_WORD = re.compile(r"(?<![\d.#])[^\W\d_]")
# Rules and units may stand between the titles and the first row.
_MOST_BETWEEN = 3


class _Line(NamedTuple):
    place: int
    text: str


class _Layout(NamedTuple):
    """How a table's rows look: their separator and cells, and whether the first is a number."""

    separator: str
    width: int
    column: int
    is_numbered: bool


class OutputColumn:
    """The column with this title, or with this number from 1.

    A title that comes again, as on a new page, continues the list.
    """

    takes_all = True

    def __init__(self, column: str | int) -> None:
        self.column = column

    def __str__(self) -> str:
        return f"the column {self.column!r}"

    def read(self, text: str, search: Search) -> list[Found]:
        """Raises `ValueError`, with a message that continues its name, for a doubtful row."""
        lines = [_Line(one.start(), one[0]) for one in re.finditer(r"(?m)^.*", text)]
        lines = [line for line in lines if line.text.strip()]
        found: list[Found] = []
        at = 0
        while at < len(lines) and search.check():
            if (table := self._table_at(lines, at)) is None:
                at += 1
                continue
            at, layout = table
            while at < len(lines) and search.check():
                if _is_row(lines[at].text, layout):
                    found.append(Found(_value(lines[at].text, layout), lines[at].place))
                elif not _is_remark(lines, at, layout):
                    break
                at += 1
        return found

    def _table_at(self, lines: list[_Line], at: int) -> tuple[int, _Layout] | None:
        """The first row and the layout of a table that begins with this line."""
        text, wanted = lines[at].text, self.column
        if isinstance(wanted, int):
            for separator in (one for one in _SEPARATORS if one in text or one == " "):
                cells = _cells(text, separator)
                if len(cells) >= wanted and all(_is_number(c, separator) for c in cells if c):
                    return at, _Layout(separator, len(cells), wanted - 1, True)
            return None
        misfit = None
        for separator, width, column in _headers(text, wanted):
            for first in range(at + 1, min(at + 2 + _MOST_BETWEEN, len(lines))):
                cells = _cells(lines[first].text, separator)
                if any(_is_number(cell, separator) for cell in cells):
                    if len(cells) == width:
                        is_numbered = _is_number(cells[0], separator)
                        return first, _Layout(separator, width, column, is_numbered)
                    misfit = misfit if _has_words(lines[first].text) else lines[first].text
                    break
        if misfit is not None:
            raise ValueError(f"has more or fewer titles than cells in {_quoted(misfit)}.")
        return None


def _headers(text: str, wanted: str) -> Iterator[tuple[str, int, int]]:
    """The ways to read a line as titles with the `wanted` one: separator, count, and its place."""
    if wanted.casefold() not in text.casefold():
        return
    for separator in (one for one in _SEPARATORS if one in text or one == " "):
        titles = _cells(text.lstrip("#%! "), separator)
        if separator == " ":
            titles = [title for title in titles if not _UNIT.fullmatch(title)]
        bare = [_UNIT.sub("", title) for title in titles]
        for names, name in (
            (titles, wanted),
            (bare, wanted),
            ([one.casefold() for one in bare], wanted.casefold()),
        ):
            if names.count(name) > 1:
                raise ValueError(f"comes twice in {_quoted(text)}. Give its number.")
            if name in names and "=" not in names:
                yield separator if separator != "  " else " ", len(names), names.index(name)
                break


def _cells(text: str, separator: str) -> list[str]:
    if " " in separator:
        return re.split(f"[ \t|]{{{len(separator)},}}", text.strip(" \t|"))
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells]


def _number(cell: str, separator: str) -> float | None:
    """Between semicolons a comma is decimal."""
    cell = cell.replace("\u2212", "-")
    return to_number(cell.replace(",", ".") if separator == ";" else cell) if cell else None


def _is_number(cell: str, separator: str) -> bool:
    return _number(cell, separator) is not None


def _has_words(text: str) -> bool:
    return any(_WORD.search(one) and to_number(one) is None for one in re.split(r"[\s,;|]", text))


def _is_row(text: str, layout: _Layout) -> bool:
    """A line of mere numbers belongs to the table, so it is an error if it does not fit."""
    cells = _cells(text, layout.separator)
    if not re.search(r"(?i)\d|nan|inf", text):
        return False
    is_bare = not _has_words(text)
    if len(cells) != layout.width and is_bare:
        raise ValueError(f"has {layout.width} cells in a row, but not in {_quoted(text)}.")
    is_alike = _is_number(cells[0], layout.separator) == layout.is_numbered
    return len(cells) == layout.width and (is_bare or is_alike)


def _is_remark(lines: list[_Line], at: int, layout: _Layout) -> bool:
    """Whether a line only interrupts the rows, and is not the titles of another table."""
    cells = _cells(lines[at].text.lstrip("#%! "), layout.separator)
    after = _cells(lines[at + 1].text, layout.separator) if at + 1 < len(lines) else []
    if len(after) != layout.width or _has_words(lines[at + 1].text):
        return False
    if layout.is_numbered and _is_number(cells[0], layout.separator):
        raise ValueError(f"has no value in {_quoted(lines[at].text)}.")
    is_title = _has_words(lines[at].text) and len(cells) == layout.width
    return not is_title and any(_is_number(cell, layout.separator) for cell in after)


def _value(text: str, layout: _Layout) -> float:
    cell = _cells(text, layout.separator)[layout.column]
    if (value := _number(cell, layout.separator)) is None:
        raise ValueError(f"has {cell[:60]!r}, which is not one number, in {_quoted(text)}.")
    return value


def _quoted(text: str) -> str:
    return f"the line {text.strip()[:120]!r}"
