"""Reads the numbers in a spreadsheet's cells, with a decimal point or a decimal comma."""

import math
import re
from array import array

from dfo_core._cli.studies.tables import quoted
from dfo_core._programs.number_formats import to_number

_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,'\u2019 \xa0\u2009\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII
)
_IN_DOUBT = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# Spreadsheets separate by semicolons where the comma is the decimal mark.
_DECIMAL_MARKS = {",": ".", ";": ","}
# What people and spreadsheets put where there is no value.
_NO_VALUE = re.compile(r"[-\u2013\u2014?]*|#[^\W\d].*|n[/.]a\.?|<na>|null|none|failed|error", re.I)


class Cells:
    """Collects the `values` of one file.

    In `1,234` or `1.234` the mark may be decimal, or group thousands. Such a cell is read as
    decimal until `settle`, which follows the cells that leave no doubt about that mark.
    """

    def __init__(self) -> None:
        self.values = array("d")
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        self._in_doubt: list[tuple[int, int, str, str]] = []

    def read(self, cell: str, line: int, name: str) -> float:
        """The number that is to be the next of `values`. It is NaN if the cell has none."""
        text = cell.removeprefix("'").replace("\u2212", "-")
        if _IN_DOUBT.fullmatch(text):
            self._in_doubt.append((len(self.values), line, name, text))
        else:
            if grouped := _GROUPED.fullmatch(text):
                self._grouping.add(grouped[1])
                text = text.replace(grouped[1], "")
            self._decimal.update(mark for mark in ".," if mark in text and text[-1].isdigit())
        value = to_number(text.replace(",", "."))
        if value is None and not _NO_VALUE.fullmatch(text):
            advice = " Leave the cell empty if there is no value." * (not re.search(r"\d", text))
            raise ValueError(f"{name} is {quoted(cell)}, which is not a plain number.{advice}")
        return math.nan if value is None else value

    def settle(self, separator: str) -> None:
        """Decide the cells in doubt. If no cell shows the decimal mark, the `separator` may."""
        if not self._decimal and separator in _DECIMAL_MARKS:
            self._decimal.add(_DECIMAL_MARKS[separator])
        for index, line, name, text in self._in_doubt:
            mark = text[-4]
            whole = text.replace(mark, "")
            if (mark in self._decimal) == (mark in self._grouping):
                raise ValueError(
                    f"line {line}: {name} is {text!r}, whose mark may be decimal or group "
                    f"thousands. Write {text}0 or {whole}."
                )
            if mark in self._grouping:
                self.values[index] = float(whole)
