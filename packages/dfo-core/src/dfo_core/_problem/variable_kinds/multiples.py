"""The values that each variable may take, in the user's units: multiples, choices or options."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_vector
from dfo_core._numerics.arrays import Array, Mask

# Beyond so many steps from zero, neighbouring multiples run together in a float.
_MOST_STEPS = 1e14
# A step such as 1 / 3 is recognised up to this denominator.
_PLAIN_FRACTION = 1000
# The user's own arithmetic may miss a value by this share of it, or the second in float32.
ROUNDING, _SINGLE_ROUNDING = 1e-14, 2e-7
# Each option is tried, so more would be no use.
MOST_OPTIONS = 1000


class Multiples:
    """The multiples of `steps` that the variables may take. A continuous one has the step zero.

    Each value is the float that is nearest to the exact multiple of the step as it was written.
    A variable with `choices` takes those instead, and has their mean gap as its step. The whole
    numbers of a `nominal` one stand for options.
    """

    def __init__(
        self,
        integrality: Any,
        granularity: Any,
        size: int,
        choices: Any = None,
        categorical: Any = None,
    ) -> None:
        self.nominal = read_flags(categorical, "categorical", size)
        self.choices = read_choices(choices, size)
        is_whole = read_flags(integrality, "integrality", size) | self.nominal
        self._exact = {
            # The whole multiples of p / q are those of p.
            i: Fraction(step.numerator or 1) if is_whole[i] else step
            for i, step in enumerate(_read_steps(granularity, size))
            if step or is_whole[i]
        }
        self.steps = np.array([float(self._exact.get(i, 0)) for i in range(size)])
        for i in np.flatnonzero(self.nominal & (self.steps != 1)).tolist():
            raise ValueError(f"categorical is set for variable {i}, so it takes no granularity")
        for i, listed in self.choices.items():
            if self.nominal[i]:
                raise ValueError(f"categorical is set for variable {i}, so it takes no choices")
            step = self._exact.pop(i, None)
            if step and any(value != _multiple(round(value / step), step) for value in listed):
                raise ValueError(f"choices for variable {i} are off its integrality or granularity")
            self.steps[i] = np.ptp(listed) / max(listed.size - 1, 1) or 1.0

    def nearest(self, x: Array) -> Array:
        """The nearest allowed values to one point or to rows of them, in a new array."""
        rows = np.array(x, ndmin=2)
        for i, step in self._exact.items():
            counts = np.rint(rows[:, i] / self.steps[i]).tolist()
            rows[:, i] = [_multiple(count, step) for count in counts]
        for i, listed in self.choices.items():
            rows[:, i] = listed[np.searchsorted(listed[1:] / 2 + listed[:-1] / 2, rows[:, i])]
        return rows.reshape(x.shape)

    def snap(self, x: Array) -> Array:
        """`x` with its nearest values where rounding alone, as in `14 * 0.1`, has missed them."""
        if not self.steps.any():
            return x
        nearest = self.nearest(x)
        is_near = np.abs(nearest - x) <= ROUNDING * np.maximum(np.abs(x), self.steps)
        return np.where(is_near, nearest, x)

    def tighten(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The outermost values within the bounds."""
        lower, upper = lower.copy(), upper.copy()
        for i, step in self._exact.items():
            low, high = _least_from(float(lower[i]), step), -_least_from(-float(upper[i]), step)
            if low > high:
                kind = "whole number" if step == 1 else f"multiple of {float(step)}"
                raise ValueError(
                    f"bounds: no {kind} lies between {lower[i]} and {upper[i]} at index {i}. "
                    "Widen them, or change integrality or granularity."
                )
            lower[i], upper[i] = low, high + 0.0
        for i, listed in self.choices.items():
            if not (inside := listed[(listed >= lower[i]) & (listed <= upper[i])]).size:
                raise ValueError(
                    f"bounds: no choice lies between {lower[i]} and {upper[i]} at index {i}"
                )
            lower[i], upper[i] = inside[0], inside[-1]
        if (is_vast := self.nominal & ~(upper - lower < MOST_OPTIONS)).any():
            raise ValueError(
                f"categorical is set for variable {is_vast.argmax()}, whose bounds must enclose "
                f"from 1 to {MOST_OPTIONS} options"
            )
        return lower, upper

    def refuse_unlisted(self, x0: Array) -> None:
        for i in [*self.choices, *np.flatnonzero(self.nominal).tolist()]:
            if not math.isclose(x0[i], self.nearest(x0)[i], rel_tol=_SINGLE_ROUNDING):
                kind = (
                    "whole number, as categorical needs"
                    if self.nominal[i]
                    else "entry of its choices"
                )
                raise ValueError(f"x0[{i}] = {x0[i]} is no {kind}")

    def refuse_too_fine(self, x0: Array) -> None:
        for i in self._exact:
            if abs(x0[i]) > _MOST_STEPS * self.steps[i]:
                raise ValueError(
                    f"integrality or granularity gives x0[{i}] = {x0[i]} the step {self.steps[i]}, "
                    "which is lost in its rounding. Leave that variable continuous."
                )


def read_flags(given: Any, name: str, size: int) -> Mask:
    flags = as_vector(0 if given is None else given, name, size)
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"{name} must be true or false (1 or 0) for each variable, not {flags.tolist()}"
        )
    return flags.astype(bool)


def read_choices(given: Any, size: int) -> dict[int, Array]:
    """The numbers of each variable that has choices, in order."""
    if given is None:
        return {}
    entries = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else []
    if len(entries) != size or not all(one is None or np.iterable(one) for one in entries):
        raise ValueError(
            f"choices must have, for each of the {size} variables, a list of numbers or None"
        )
    found = {}
    for i, entry in enumerate(entries):
        if entry is not None:
            listed = found[i] = np.sort(as_vector([*entry], f"choices for variable {i}")) + 0.0
            if not (listed.size and np.isfinite(listed).all()):
                raise ValueError(f"choices for variable {i} must be finite, and not empty")
            if (is_twice := np.diff(listed) == 0).any():
                raise ValueError(f"choices for variable {i} have {listed[is_twice.argmax()]} twice")
    return found


def _read_steps(given: Any, size: int) -> list[Fraction]:
    if isinstance(given, list | tuple):
        given = [0 if step is None else step for step in given]
    steps = as_vector(0 if given is None else given, "granularity", size)
    if not ((steps >= 0) & (steps < math.inf)).all():
        raise ValueError(
            f"granularity must be a positive step, or 0 for none, not {steps.tolist()}"
        )
    kind = np.float32 if np.asarray(given).dtype == np.float32 else np.float64
    fractions = []
    for step in steps.astype(kind):
        plain = Fraction(float(step)).limit_denominator(_PLAIN_FRACTION)
        fractions.append(plain if kind(plain) == step else Fraction(str(step)))
    return fractions


def _multiple(count: float, step: Fraction) -> float:
    """Python divides integers with one correct rounding."""
    try:
        return int(count) * step.numerator / step.denominator
    except (OverflowError, ValueError):
        return count * math.inf


def _least_from(bound: float, step: Fraction) -> float:
    """The least value that is at least `bound`. A multiple below it may round up to it."""
    if math.isinf(bound):
        return bound
    count = math.ceil(Fraction(bound) / step)
    below = _multiple(count - 1, step)
    return below if below >= bound else _multiple(count, step)
