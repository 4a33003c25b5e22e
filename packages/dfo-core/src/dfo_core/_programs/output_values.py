"""Finds the values in what a program prints, or says why it cannot. It never guesses."""

import math
import re
from collections.abc import Sequence

from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.number_formats import (
    decode,
    is_overflow,
    split_fields,
    split_lines,
    to_number,
)

# What is meant as numbers, readable or not: `1,5`, `1.5-2.5`, `2.0e`, `1'000`, `[1.0`.
_NUMBER_LIKE = re.compile(r"(?=\D*\d)[-+.,;*'_()\[\]\dedq\xa0\u2009\u202f\u2019\ufffd]+|[,;]", re.I)
# Lines of a log that have no word in them: a date or a version, `[3]`, or a banner.
_WORDLESS_LOG = re.compile(r"\d+([-.])\d+\1\d+|\[\d+\]|\*(?:.*\*)?")
# Black boxes written for NOMAD print this much, often just once, to say that they failed.
_FAILURE_VALUE = 1e20
# A table of millions of numbers is not counted to its top.
_COUNTED_SURPLUS = 1000
_LONGEST_QUOTE = 300
_QUOTED_LINES = 6


def find_values(
    printed: bytes, used: Sequence[bool], place: str | None = None, prefers_first: bool = False
) -> tuple[list[float], str | None]:
    """A value for each entry of `used`, NaN for a word where that is false; and their place.

    The place is `"first"` for the first line, `"last"` for the last lines, or `None` for either.
    For one who `prefers_first`, as NOMAD does, a first line with all the values leaves no doubt.

    Raises `EvaluationFailed` if the program gave no values, and `ValueError` if it gave some
    that cannot be read with certainty. Either message continues the program's name.
    """
    lines = split_lines(decode(printed))
    if not lines:
        raise EvaluationFailed("printed nothing")
    is_first = prefers_first and len(lines) > 1 and _is_complete(lines[0], used)
    place = place or ("first" if is_first else _find_place(lines, used))
    block = _first_line(lines, used) if place == "first" else _last_lines(lines, used)
    fields = [field for line in block for field in split_fields(line)]
    if len(fields) != len(used):
        raise _wrong_count(block, fields, len(used))
    values = []
    for field, is_used in zip(fields, used, strict=True):
        if is_used and is_overflow(field):
            raise EvaluationFailed(f"printed a value too wide for its format: {_quote(block)}")
        value = to_number(field)
        assert value is not None or not is_used
        values.append(math.nan if value is None else value)
    return values, place


def _find_place(lines: list[str], used: Sequence[bool]) -> str | None:
    """Where the values are. As in NOMAD, a first line with all of them wins over a later log."""
    if not _is_complete(lines[0], used):
        return "last"
    start = _start_of_block(lines, len(used))
    if not start:
        return None
    if len(split_fields(" ".join(lines[start:]))) == len(used):
        if lines[start:] == lines[:1]:
            return None
        raise ValueError(
            f"printed values both first and last: {_quote(lines[:1])} and {_quote(lines[start:])}. "
            "Say with values_at which are meant"
        )
    is_table = len(lines) > 1 and _is_complete(lines[1], [True] * len(used))
    return "last" if is_table else "first"


def _first_line(lines: list[str], used: Sequence[bool]) -> list[str]:
    if not _is_complete(lines[0], used):
        if not _holds_values(lines[0]):
            raise EvaluationFailed(f"did not begin its output with the values: {_quote(lines[:1])}")
        _refuse_unreadable(lines[0])
    return lines[:1]


def _last_lines(lines: list[str], used: Sequence[bool]) -> list[str]:
    block = lines[_start_of_block(lines, len(used)) :]
    if not block:
        raise EvaluationFailed(
            f"did not end its output with the values, as bare numbers: {_quote(lines)}"
        )
    for line in reversed(block):
        _refuse_unreadable(line)
    return block


def _start_of_block(lines: list[str], expected: int) -> int:
    """Goes on past enough values, since a surplus must be noticed."""
    start, count = len(lines), 0
    while start and count <= expected + _COUNTED_SURPLUS:
        line = lines[start - 1]
        if count >= expected and _WORDLESS_LOG.fullmatch(line):
            break
        if not _holds_values(line):
            break
        start, count = start - 1, count + len(split_fields(line))
    return start


def _is_complete(line: str, used: Sequence[bool]) -> bool:
    """Whether the line alone has the values. Those that go unused may then be words."""
    fields = split_fields(line)
    if len(fields) != len(used) or line.startswith("*"):
        return False
    return all(to_number(f) is not None for f, is_used in zip(fields, used, strict=True) if is_used)


def _holds_values(line: str) -> bool:
    return all(to_number(f) is not None or _NUMBER_LIKE.fullmatch(f) for f in split_fields(line))


def _refuse_unreadable(line: str) -> None:
    for field in split_fields(line):
        if to_number(field) is None:
            if "," in field or ";" in field:
                advice = "Use a decimal point (try LC_ALL=C), and spaces between the values"
            else:
                advice = "Perhaps it was cut short, or fields ran together: mend the format"
            raise ValueError(
                f"printed the line {_quote([line])}, in which {_quote([field])} is not one "
                f"number. {advice}"
            )


def _wrong_count(block: list[str], fields: list[str], expected: int) -> Exception:
    count = len(fields)
    more = " or more" * (count > expected + _COUNTED_SURPLUS)
    found = f"printed {count}{more} value{'s' * (count != 1)}, but outputs declares {expected}"
    if count > expected:
        return ValueError(
            f"{found}: {_quote(block)}. Give each a role, such as NOTHING. If some belong to a "
            "log, print a line of text between it and the values"
        )
    if all(abs(to_number(field) or 0.0) < _FAILURE_VALUE for field in fields):
        return ValueError(
            f"{found}: {_quote(block)}. Print them all, with no text between them, or exit with "
            "a non-zero status if the point failed"
        )
    return EvaluationFailed(f"{found}: {_quote(block)}")


def _quote(lines: list[str]) -> str:
    half = _LONGEST_QUOTE // 2
    shown = [
        repr(line if len(line) <= _LONGEST_QUOTE else f"{line[:half]} ... {line[-half:]}")
        for line in lines[-_QUOTED_LINES:]
    ]
    return ", ".join(["..."] * (len(lines) > _QUOTED_LINES) + shown)
