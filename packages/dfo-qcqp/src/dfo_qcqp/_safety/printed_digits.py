"""Detects values that were rounded to few digits, as by a simulator that prints them."""

import math

import numpy as np

from dfo_core.engine import Array

# Values with more significant digits count as floating-point numbers.
_MOST_DIGITS = 12
# A round value, as at a round start, is taken to have at least so many.
_FEWEST_DIGITS = 3
# A multiple of a step may be off by this share of it, after a limit has been subtracted.
_OFF = 1e-4
# The step is judged from at least so many distinct values, if the run has seen as many.
_ENOUGH = 5


class PrintedDigits:
    """What one output has shown of its rounding. Each guess errs on the coarse side.

    `step` is the distance between its possible values near the last differences, or zero.
    """

    def __init__(self) -> None:
        self.step, self.has_changed = 0.0, False
        self._digits, self._recent = 0, list[float]()
        self._is_decimal, self._was_level, self._divisor = True, False, math.inf

    @property
    def digits(self) -> float:
        """The significant digits that every value so far fits in; infinite if they are many."""
        is_known = 0 < self._digits <= _MOST_DIGITS and self.has_changed
        return max(self._digits, _FEWEST_DIGITS) if is_known else math.inf

    @property
    def is_exact(self) -> bool:
        """Whether there is nothing more to learn."""
        return not (self._is_decimal or self._was_level) and self._digits > _MOST_DIGITS

    def learn(self, values: list[float]) -> None:
        """Learn from the values of one set of differences."""
        distinct = list(dict.fromkeys(values))
        self._digits = max(self._digits, *map(_significant_digits, distinct))
        older = [value for value in self._recent if value not in distinct]
        self._recent = (distinct + older)[: max(len(distinct), _ENOUGH)]
        changes = [abs(value - self._recent[0]) for value in self._recent[1:]]
        self.has_changed = bool(changes)
        if not changes:
            # Nothing bounds the step but the digits of the value itself.
            self._was_level, least = True, abs(values[0]) * 10.0 ** (1 - _FEWEST_DIGITS)
            own = _decimal_step([abs(values[0])])
            self.step = max(own if own < 10 * least else 0.0, least / 2)
            return
        self.step = _decimal_step(changes) if self._is_decimal else 0.0
        self._is_decimal = self.step > 0
        # The printed value may have been scaled since.
        if self._is_decimal and len(changes) >= _ENOUGH - 1:
            self.step *= math.gcd(*(round(change / self.step) for change in changes))
        elif self._was_level and not self._is_decimal:
            self.step = self._divisor = min(self._divisor, _common_divisor(changes))


def first_steps(values: Array) -> Array:
    """The decimal step that each column suggests by itself, or zero."""
    changes = np.abs(values[1:] - values[0]).T
    return np.array([_decimal_step(row[row > 0].tolist() or [0.0]) for row in changes])


def _significant_digits(value: float) -> int:
    return len(repr(abs(value)).split("e")[0].replace(".", "").strip("0"))


def _decimal_step(sizes: list[float]) -> float:
    """The largest power of ten of which all are multiples, or zero."""
    if not 1e-290 < min(sizes) <= max(sizes) < 1e290:
        return 0.0
    powers = math.floor(math.log10(min(sizes)) + _OFF) - np.arange(_MOST_DIGITS - 2.0)
    multiples: Array = np.array(sizes)[:, None] / 10**powers
    fits = (np.abs(multiples - multiples.round()) < _OFF).all(axis=0)
    fits &= multiples.max(axis=0) < 10.0**_MOST_DIGITS
    return float(10 ** powers[fits][0]) if fits.any() else 0.0


def _common_divisor(sizes: list[float]) -> float:
    """The common divisor by Euclid's algorithm, in which a tiny remainder counts as none."""
    divisor = min(sizes)
    for size in sorted(sizes):
        larger = size
        while (rest := abs(math.remainder(larger, divisor))) > _OFF * divisor:
            larger, divisor = divisor, rest
    return divisor
