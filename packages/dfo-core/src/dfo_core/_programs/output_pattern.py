"""Finds a named value in a program's log, by a regular expression."""

import re
import warnings
from collections import deque

from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.number_formats import to_number

_EXPONENT = re.compile(r"[edq][+-]?\d", re.IGNORECASE)
_LONGEST_QUOTE = 60


class OutputPattern:
    """The first group of the last match; or, given a `count`, of that many matches and no more.

    `source` is the name of a file in the scratch folder, or of one of the program's streams.
    """

    def __init__(self, name: str, pattern: str, source: str, count: int | None = None) -> None:
        self.name, self.pattern, self.source, self.count = name, pattern, source, count
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of syntax whose meaning may change some day
                self._expression = re.compile(pattern, re.MULTILINE)
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"is no regular expression: {error}.") from None
        if not self._expression.groups:
            raise ValueError(r"has no group. Put the number in parentheses, as in 'gain = (\S+)'.")

    def read(self, text: str, place: str) -> list[float]:
        """The values in `text`, which is from `place`. Raises `EvaluationFailed` for none."""
        found = self._expression.finditer(text)
        matches = deque(found, maxlen=1 if self.count is None else self.count + 1)
        subject = f"outputs.{self.name}: the pattern '{self.pattern}'"
        if not matches:
            raise EvaluationFailed(f"{subject} finds nothing in {place}.")
        if self.count is not None and len(matches) != self.count:
            amount = f"only {len(matches)}" if len(matches) < self.count else "more"
            raise EvaluationFailed(
                f"{subject} should find {self.count} values in {place}, one for each that is "
                f"measured, but finds {amount}."
            )
        return [self._number(match, f"{subject} finds") for match in matches]

    def _number(self, match: re.Match[str], subject: str) -> float:
        field, text, (start, end) = match[1] or "", match.string, match.span(1)
        value = to_number(field.strip().replace("\u2212", "-")) if field.strip() else None
        quote = repr(field[:_LONGEST_QUOTE])
        if value is None:
            advice = " Print a decimal point (try LC_ALL=C)." * bool(re.search(r"\d,\d", field))
            raise EvaluationFailed(f"{subject} {quote}, which is not one number.{advice}")
        # A group such as `([\d.]+)` takes 2.31 from -2.31e+01. A sign in the pattern is meant.
        sign = text[start - 1 : start] if field[0] in "0123456789." else ""
        lacks_sign = sign in ("-", "\u2212") and sign not in re.sub(r"\[.*?\]", "", self.pattern)
        if lacks_sign or (not field[-1].isspace() and _EXPONENT.match(text, end)):
            part = "sign" if lacks_sign else "exponent"
            raise EvaluationFailed(rf"{subject} {quote}, a number without its {part}. Use (\S+).")
        return value
