"""Searches in a program's log that end in time."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

_AROUND = 60


class Found(NamedTuple):
    """A value, and its place in the text."""

    value: float
    place: int


class Search:
    """Runs regular expressions, and raises `TimeoutError` once they have taken `seconds` in all."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + seconds

    def matches(self, pattern: str, text: str, start: int = 0) -> Iterator[Any]:
        import regex  # noqa: PLC0415  (slow to import; `re` cannot be stopped)

        if (left := self.check()) > 1e9:
            return regex.finditer(pattern, text, regex.MULTILINE, start, concurrent=True)
        return regex.finditer(pattern, text, regex.MULTILINE, start, concurrent=True, timeout=left)

    def check(self) -> float:
        """The seconds that are left."""
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return left


def line_at(text: str, place: int) -> str:
    """The line around a place, or as much of it as is near."""
    head = text[max(place - _AROUND, 0) : place].rpartition("\n")[2]
    return (head + text[place : place + _AROUND].partition("\n")[0]).strip()


def quoted_line(text: str, place: int) -> str:
    return f"the line {line_at(text, place)!r}"
