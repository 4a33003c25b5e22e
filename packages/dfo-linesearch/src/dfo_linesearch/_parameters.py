"""The parameters that both solvers have."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from dfo_core.engine import check_number

# The default preset holds a few dense matrices of this order, 72 MB each.
MOST_VARIABLES = 3000

_RANGES = {
    "contraction": (0.0, 1.0, "()"),
    "expansion": (1.0, math.inf, "()"),
    "coupling": (0.0, 1.0, "(]"),
    "penalty_exponent": (1.0, 2.0, "(]"),
}
_POSITIVE = (0.0, math.inf, "()")


@dataclass(frozen=True)
class Parameters:
    initial_step: float
    sufficient_decrease: float
    contraction: float
    expansion: float
    accelerate: bool


P = TypeVar("P", bound=Parameters)


def choose(preset: P, **given: float | None) -> P:
    """The preset, with the user's values checked and put in."""
    checked: dict[str, Any] = {
        name: check_number(name, value, *_RANGES.get(name, _POSITIVE))
        for name, value in given.items()
        if value is not None
    }
    return replace(preset, **checked)
