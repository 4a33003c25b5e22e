"""The two presets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dfo_core.engine import Array, within

MOST_VARIABLES = 100
MOST_UNCERTAIN = 300


@dataclass(frozen=True)
class Parameters:
    """The parameters of a run. `outer_approximation` describes them."""

    initial_step: float = within()
    expansion: float = within(1.0)
    sufficient_decrease: float = within(0.0, 1.0)
    acceptability: float = within(ends="(]")
    max_curvature: float = within(ends="(]")
    paper: bool = False
    search: str | Callable[[Array], Any] = "ascent"
    sample_size: Callable[[int], Any] | None = None
    scenarios: tuple[Array, ...] = ()
    reserve: float | None = None
    implementation_error: bool = False
    calibrates: bool = True


DEFAULT = Parameters(1.0, 2.0, 0.001, math.inf, math.inf)
PAPER = Parameters(1.0, 2.0, 0.001, math.inf, 1000.0, paper=True, search="rbf")
