"""NOMAD's history and solution files. A line has a point, then what the program gave there."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeAlias

from dfo_core._problem.outputs import Cell

Row: TypeAlias = tuple[Sequence[float], Sequence[Cell]]


def write_rows(path: Path | None, rows: Iterable[Row], outputs: int, append: bool = False) -> None:
    """A failed point has NaN for each of the `outputs`."""
    if path is not None:
        with path.open("a" if append else "w", encoding="ascii") as file:
            for x, values in rows:
                numbers = chain(x, values or [math.nan] * outputs)
                print(*(repr(number).removesuffix(".0") for number in numbers), file=file)
