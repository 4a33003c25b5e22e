"""Reads the values of a TOML table by their types. An error names the whole key."""

import math
import numbers
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dfo_core._checks.parameters import suggestion

# tomllib's time grows with the square of a dotted key's parts.
_LONG_KEY = re.compile(
    r"""(?:^|[{,])[ \t[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){50}""", re.M
)
_LONGEST_QUOTE = 60


def parse_toml(text: str) -> dict[str, Any]:
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("is nested too deeply for a study.") from None
    except ValueError as error:
        line = ""
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1].strip()
        advice = " Put a pattern or a path in single quotes." * ("\\" in line and '"' in line)
        advice += " Keep an inline table on one line." * (line.count("{") > line.count("}"))
        advice += " Replace its no-break space with a plain one." * ("\xa0" in line)
        quote = f" The line begins: {line[:_LONGEST_QUOTE]}" * bool(line)
        raise ValueError(f"is not valid TOML: {error}.{advice}{quote}") from None


class Table:
    """`path` is its own key, as in `variables.load`. Given the `valid` keys, it has no others."""

    def __init__(self, path: str, entries: object, valid: Collection[str] | None = None) -> None:
        if not isinstance(entries, Mapping):
            form = f", such as {{ {next(iter(valid))} = ... }}" if valid else ""
            raise ValueError(f"{path}: must be a table{form}, not {quoted(entries)}.")
        self.path, self.entries = path, entries
        for key in entries:
            if not isinstance(key, str):
                raise ValueError(f"{path}: the key {quoted(key)} is not a string.")
            if valid is not None and key not in valid:
                raise self.error(key, f"unknown key. {suggestion(key, valid)}")

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def error(self, key: str, text: str) -> ValueError:
        return ValueError(f"{self.key(key)}: {text}")

    def key(self, key: str) -> str:
        return f"{self.path}.{key[:200]}".strip(".")

    @contextmanager
    def about(self, key: str, subject: str = "") -> Iterator[None]:
        """Puts the key, and any `subject`, before the message of a `ValueError`."""
        try:
            yield
        except (TypeError, ValueError) as error:
            text = re.sub(r"^(argv|files): ", "", str(error))
            raise self.error(key, f"{subject} {text}".lstrip()) from None

    def number(self, key: str, default: float | None = None, infinite: bool = False) -> float:
        """`infinite` allows the `default`, if that is an infinity."""
        if key not in self and default is not None:
            return default
        number = self._as_number(key, self._required(key))
        if math.isinf(number) and not (infinite and number == default):
            raise self.error(key, f"must be finite, not {number}.")
        return number

    def positive(self, key: str, default: float, infinite: bool = False) -> float:
        if (number := self.number(key, default, infinite)) <= 0 and key in self:
            raise self.error(key, f"must be positive, not {number:g}.")
        return number

    def numbers(self, key: str) -> list[float]:
        """One finite number, or a list of some."""
        given = self._required(key)
        items = list(given) if is_list(given) else [given]
        found = [self._as_number(key, item) for item in items]
        if not found or not all(map(math.isfinite, found)):
            raise self.error(
                key, f"must be a finite number or a list of some, not {quoted(given)}."
            )
        return found

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.entries.get(key, False), bool | np.bool_):
            raise self.error(key, f"must be true or false, not {quoted(value)}.")
        return bool(value)

    def text(self, key: str) -> str:
        return self._as_text(key, self._required(key))

    def texts(self, key: str) -> list[str]:
        """One string, or a list of any."""
        given = self.entries.get(key, [])
        return [self._as_text(key, item) for item in (given if is_list(given) else [given])]

    def choice(self, key: str, choices: Collection[str]) -> str:
        if (word := self.text(key)) not in choices:
            raise self.error(key, f"{quoted(word)} is unknown. {suggestion(word, choices)}")
        return word

    def _required(self, key: str) -> Any:
        if key not in self:
            raise self.error(key, "is missing.")
        return self.entries[key]

    def _as_number(self, key: str, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
            raise self.error(key, f"must be a number, not {quoted(value)}.")
        try:
            return float(value)
        except OverflowError:
            raise self.error(key, "is too large.") from None

    def _as_text(self, key: str, value: object) -> str:
        if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
            raise self.error(key, f"must be text in quotes, not {quoted(value)}.")
        return os.fsdecode(value)


def is_list(value: object) -> Any:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
