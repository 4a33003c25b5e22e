"""Checks of scalar parameters, with messages that give the allowed range."""

import difflib
import math
import numbers
from collections.abc import Collection
from dataclasses import field, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

D = TypeVar("D", bound="DataclassInstance")

_MOST_LISTED = 12


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> float:
    """Return `value` as a float if it lies between `low` and `high`, and raise otherwise.

    `ends` is the interval's pair of brackets: `"()"`, `"(]"`, `"[)"` or `"[]"`.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}")
    return number


def check_count(name: str, value: Any, least: int) -> int:
    """Return `value` as an integer if it is a whole number from `least` up, and raise otherwise."""
    number = check_number(name, value, least, ends="[)")
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(number)


def check_choice(name: str, value: Any, choices: Collection[str | bool]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str | int | np.bool_) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def suggestion(word: str, choices: Collection[str]) -> str:
    """A sentence with the choice that is nearest to a wrong `word`, or with all if none is near."""
    spellings = {choice.lower(): choice for choice in choices}
    is_short = len(spellings) <= _MOST_LISTED
    if near := difflib.get_close_matches(word.lower()[:200], spellings, 1, 0.6 * is_short):
        return f"Did you mean {spellings[near[0]]!r}?"
    return f"The choices are {', '.join(choices)}." if choices else "There are none."


def within(low: float = 0.0, high: float = math.inf, ends: str = "()") -> Any:
    """Declare a field of a preset, with the range that `override` holds a user's value to."""
    return field(metadata={"range": (low, high, ends)})


def override(preset: D, **given: float | None) -> D:
    """A copy of the dataclass `preset` with the given values, each checked, put in."""
    ranges = {item.name: item.metadata.get("range") for item in fields(preset)}
    checked = {
        name: check_number(name, value, *ranges[name] or ())
        for name, value in given.items()
        if value is not None
    }
    return replace(preset, **checked)
