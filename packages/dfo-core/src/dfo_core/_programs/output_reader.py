"""Reads one named output from the part of a text that its markers enclose."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

from dfo_core._problem.description import MOST_ENTRIES
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.output_column import OutputColumn
from dfo_core._programs.output_pattern import OutputPattern
from dfo_core._programs.searches import Found, Search


@dataclass(frozen=True)
class OutputReader:
    """`source` is the name of a file in the scratch folder, or of one of the program's streams.

    A list must have `count` entries, if that is given.
    """

    name: str
    source: str
    finder: OutputPattern | OutputColumn
    count: int | None = None
    after: str | None = None
    before: str | None = None

    @property
    def identity(self) -> tuple[object, ...]:
        """What its values depend on, for a journal's fingerprint."""
        finder = self.finder
        what = finder.pattern if isinstance(finder, OutputPattern) else [finder.column]
        extras = self.after, self.before, finder.takes_all and self.count is None
        return what, self.source, *(extras if any(extras) else ())

    def read(self, text: str, place: str, search: Search) -> list[Found]:
        """The values in `text`, which is from `place`. Raises `EvaluationFailed` for none."""
        subject = f"outputs.{self.name}: {self.finder}"
        try:
            start, end = self._section(text, place, search)
            found = self.finder.read(text[start:end], search)
        except TimeoutError:
            raise EvaluationFailed(
                f"{subject} timed out in {place}. Begin it with fixed text, or with ^."
            ) from None
        except ValueError as error:
            raise EvaluationFailed(f"{subject} {error}") from None
        if not found:
            part = " between its markers" * (end - start < len(text))
            raise EvaluationFailed(f"{subject} finds nothing in {place}{part}.")
        if self.count is not None and len(found) != self.count:
            amount = f"only {len(found)}" if len(found) < self.count else "more"
            raise EvaluationFailed(
                f"{subject} should find {self.count} values in {place}, one for each that is "
                f"measured, but finds {amount}."
            )
        if len(found) > MOST_ENTRIES:
            raise EvaluationFailed(f"{subject} finds more than the limit of {MOST_ENTRIES} values.")
        return [Found(value, start + at) for value, at in found]

    def _section(self, text: str, place: str, search: Search) -> tuple[int, int]:
        """From the last `after` that a `before` follows, to the first such `before`."""
        starts, ends = [0], [len(text)]
        if self.after is not None:
            starts = [end for _, end in _spans(self.after, text, place, search)]
        if self.before is not None:
            ends = [start for start, _ in _spans(self.before, text, place, search)]
        start = max((one for one in starts if one <= ends[-1]), default=None)
        if start is None or (start < starts[-1] and self.finder.read(text[starts[-1] :], search)):
            raise ValueError(f"finds no {self.before!r} after the last {self.after!r} in {place}.")
        return start, min(one for one in ends if one >= start)


def _spans(marker: str, text: str, place: str, search: Search) -> list[tuple[int, int]]:
    """Where a marker stands as it is; or else, where it matches as a regular expression."""
    spans = [one.span() for one in re.finditer(re.escape(marker), text)]
    with (
        suppress(re.error, OverflowError, RecursionError),
        warnings.catch_warnings(action="ignore"),
    ):
        spans = spans or [one.span() for one in search.matches(re.compile(marker).pattern, text)]
    if not spans:
        raise ValueError(f"finds no {marker!r} in {place}.")
    return spans
