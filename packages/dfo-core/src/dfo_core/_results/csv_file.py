"""Writes a table as CSV whose text stays text in a spreadsheet."""

import csv
import os
import re
from collections.abc import Mapping, Sequence

# Where a formula would begin. A spreadsheet that splits at semicolons or tabs does not see the
# quotes around a later cell, so a cell may begin after any of those, or after a line end.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "\0]*[-=+@＝＋－＠])""")
# What it would turn into a number, a date or a time.
_NUMBER = re.compile(r"\W*\d[\d\WeE]*")


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Sequence[object]]) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, columns))
        writer.writerows(map(_as_text, row) for row in zip(*columns.values(), strict=True))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = _FORMULA.sub("'", cell)
    return f"'{text}" if not text.startswith("'") and _NUMBER.fullmatch(text) else text
