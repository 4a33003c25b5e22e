"""NOMAD's ways to give a value for each variable: `( 1 - 3 )`, `* 1`, `2 1` and `0-2 1`."""

import re
from collections.abc import Iterator

from dfo_core._cli.nomad.lines import Line
from dfo_core._cli.studies.tables import quoted
from dfo_core._numerics.arrays import Array

_INDICES = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)


def split_brackets(line: Line) -> list[str]:
    """The line's values, with each bracket as a word of its own, and square ones made round."""
    text = " ".join(line.values).replace("[", "(").replace("]", ")")
    return re.findall(r"[()]|^\*|[^\s()]+", text)


def entries(line: Line, words: list[str], size: int) -> Iterator[tuple[range, str]]:
    """Each word that is given, with the indices that it is for."""
    if words[:1] == ["("]:
        if words[-1] != ")":
            raise line.error("the parenthesis is not closed at the end of the line.")
        if len(words) != size + 2:
            raise line.error(f"has {len(words) - 2} values, but DIMENSION is {size}.")
        yield from ((range(i, i + 1), word) for i, word in enumerate(words[1:-1]) if word != "-")
    elif len(words) == 2:
        yield indices(line, words[0], size), words[1]
    else:
        raise line.error(
            f"takes {size} values in parentheses, or one value after *, an index or a range i-j."
        )


def assign(values: Array, line: Line, words: list[str]) -> None:
    """Write the numbers that the `words` give into `values`."""
    for where, word in entries(line, words, values.size):
        values[where.start : where.stop] = line.number(word)


def indices(line: Line, word: str, size: int) -> range:
    if word == "*":
        return range(size)
    found = _INDICES.fullmatch(word)
    if found is None or not int(found[1]) <= int(found[2] or found[1]) < size:
        raise line.error(
            f"{quoted(word)} is no index or range of indices from 0 to {size - 1}. A value for "
            "each variable goes in parentheses."
        )
    return range(int(found[1]), int(found[2] or found[1]) + 1)
