"""The parameters of `outer_approximation`, and their values in its two presets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dfo_core.engine import Array, check_count, within

MOST_VARIABLES = 100
MOST_UNCERTAIN = 300
NO_PUBLISHED_CONSTRAINTS = (
    "outer_approximation with preset='paper' handles only bounds, as the published method does. "
    "Use its default preset, or without uncertainty dfo_linesearch.log_dfl."
)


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
    sample_size: int | Callable[[int], Any] | None = None
    scenarios: tuple[Array, ...] = ()
    reserve: float | None = None
    implementation_error: bool = False
    is_tolerance_given: bool = False

    def sample_count(self, iteration: int, default: int) -> int:
        """The number of random members that a search tries."""
        size = self.sample_size(iteration) if callable(self.sample_size) else self.sample_size
        return default if size is None else check_count("sample_size", size, 1)


DEFAULT = Parameters(1.0, 2.0, 0.001, math.inf, math.inf)
PAPER = Parameters(1.0, 2.0, 0.001, math.inf, 1000.0, paper=True, search="rbf")
