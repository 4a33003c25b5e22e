"""Finds a named value or list in a program's log, by a regular expression."""

import re
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from dfo_core._problem.description import MOST_ENTRIES
from dfo_core._programs.number_context import (
    Match,
    is_on_another_line,
    missed_value,
    value_span,
    whole_number,
)
from dfo_core._programs.number_formats import to_number
from dfo_core._programs.searches import Found, Search, quoted_line


class OutputPattern:
    """The first group of the last match, or of each match if it `takes_all`."""

    def __init__(self, pattern: str, takes_all: bool) -> None:
        self.pattern, self.takes_all = pattern, takes_all
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of syntax whose meaning may change some day
                groups = re.compile(pattern, re.MULTILINE).groups
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"is no regular expression: {error}.") from None
        if not groups:
            raise ValueError(r"has no group. Put the number in parentheses, as in 'gain = (\S+)'.")

    def __str__(self) -> str:
        return f"the pattern '{self.pattern}'"

    def read(self, text: str, search: Search) -> list[Found]:
        """Raises `ValueError`, with a message that continues its name, for a doubtful value."""

        def find(text: str, start: int) -> Iterator[Any]:
            return search.matches(self.pattern, text, start)

        found = find(text, 0)
        matches = [*(islice(found, MOST_ENTRIES + 1) if self.takes_all else deque(found, 1))]
        if not matches:
            return []
        values = [_number(match) for match in matches]
        for match in matches:
            field, line = text[slice(*value_span(match))], quoted_line(text, value_span(match)[0])
            if (whole := whole_number(match, find)) is not None:
                advice = _advice(whole) or r" Use (\S+)."
                raise ValueError(f"finds {field!r}, which is only a part of {whole!r}.{advice}")
            if is_on_another_line(match, find):
                raise ValueError(
                    f"finds {field!r} in {line}, which is another line than its label's. If the "
                    r"value belongs there, put \n into the pattern."
                )
        missed = missed_value(matches, find, 0 if self.takes_all else matches[0].span(0)[0])
        if missed is not None:
            what = repr(missed[:60]) if missed else "a blank"
            raise ValueError(f"passes over {what}, which stands where a value should.")
        return values


def _number(match: Match) -> Found:
    start, end = value_span(match)
    field = match.string[start:end]
    if not field or (value := to_number(field.replace("\u2212", "-"))) is None:
        raise ValueError(f"finds {field[:60]!r}, which is not one number.{_advice(field)}")
    return Found(value, start)


def _advice(field: str) -> str:
    return " Print a decimal point (try LC_ALL=C)." * bool(re.search(r"\d,\d", field))
