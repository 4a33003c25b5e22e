"""The lines of a parameter file: a keyword in any case, its values, and a comment."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.nomad.keywords import KNOWN, UNUSED_FAMILIES, VECTORS
from dfo_core._cli.studies.tables import quoted
from dfo_core._programs.number_formats import to_number

# NOMAD's own examples also begin comments with a percent sign.
_COMMENT = ("#", "%")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(#.*)|([^\s"'#][^\s#]*)|(\S)""")
_FLAGS = dict.fromkeys(["Y", "YES", "1", "TRUE"], True) | dict.fromkeys(
    ["N", "NO", "0", "FALSE"], False
)


class Line(NamedTuple):
    """`words` is `None` if a quote is not closed."""

    place: int
    keyword: str
    words: list[str] | None

    @property
    def values(self) -> list[str]:
        if not self.words:
            raise self.error("has no value." if self.words == [] else "a quote is not closed.")
        return self.words

    def error(self, text: str) -> ValueError:
        return ValueError(f"line {self.place}: {self.keyword[:100]}: {text}")

    def word(self) -> str:
        if len(self.values) != 1:
            raise self.error(f"takes one value, not {len(self.values)}.")
        return self.values[0]

    def flag(self) -> bool:
        if (word := self.word().upper()) not in _FLAGS:
            raise self.error(f"must be yes or no, not {quoted(self.word())}.")
        return _FLAGS[word]

    def number(self, word: str) -> float:
        """NaN for a value that is left undefined."""
        word = word.upper().replace("NOMAD::", "").replace("\u2212", "-")
        value = math.nan if word == "-" else to_number(word) if word.strip("*") else None
        if value is None:
            advice = " Use a decimal point, and spaces between numbers." * ("," in word)
            raise self.error(f"{quoted(word)} is not a number.{advice}")
        return value

    def whole(self, least: float, most: float = math.inf) -> float:
        """It may be infinite if `most` is."""
        value = self.number(self.word())
        if not (least <= value <= most and (value.is_integer() or value == math.inf)):
            limit = f" to {most:.0f}" if most < math.inf else ""
            raise self.error(f"must be a whole number from {least}{limit}, not {self.word()[:60]}.")
        return value


class Lines:
    """It notes which keywords are asked for, so that the others can be listed as unused."""

    def __init__(self, text: str) -> None:
        self._lines: dict[str, list[Line]] = {}
        self._asked: set[str] = set()
        for line in _split(text):
            self._lines.setdefault(line.keyword, []).append(line)
        if self.flag("REJECT_UNKNOWN_PARAMETERS", True):
            for keyword, (line, *_) in self._lines.items():
                if keyword not in KNOWN and not keyword.startswith(UNUSED_FAMILIES):
                    raise line.error(f"unknown keyword. {suggestion(keyword, sorted(KNOWN))}")

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._lines

    def all(self, keyword: str) -> list[Line]:
        assert keyword in KNOWN
        self._asked.add(keyword)
        lines = self._lines.get(keyword, [])
        if len(lines) > 1 and keyword not in VECTORS:
            raise lines[1].error(f"was given already, on line {lines[0].place}.")
        return lines

    def get(self, *keywords: str) -> Line | None:
        """The line of the first that is there."""
        return next((line for keyword in keywords for line in self.all(keyword)), None)

    def flag(self, keyword: str, default: bool = False) -> bool:
        return default if (line := self.get(keyword)) is None else line.flag()

    def unused(self) -> list[str]:
        return [keyword for keyword in self._lines if keyword not in self._asked]


def _split(text: str) -> Iterator[Line]:
    for place, line in enumerate(text.split("\n"), 1):
        line = line.strip()  # noqa: PLW2901
        if not line or line.startswith(_COMMENT):
            continue
        keyword = re.split(r"(?<=.)[\s#(\[]", line, maxsplit=1)[0]
        found = [m for m in _WORD.finditer(line, len(keyword)) if m[3] is None]
        words = [match[match.lastindex or 0] for match in found]
        yield Line(place, keyword.upper(), None if any(m[5] for m in found) else words)
