"""The parameters of `outer_approximation`, and their values in its two presets.

With `x_scale=1, tol=0, reserve=0`, the paper preset still differs from the published experiments:

- The Hessian (24) is fitted to steps from the iterate, and to further past points, because its
  right side is zero on the interpolation points alone. Each scenario picks its own interpolation
  points from its history.
- If (P) is not convex, it is made so. The Cauchy step of Algorithm 3 replaces a step that misses
  the decrease (13). The paper's code calls a general local solver.
- The paper gives no width for the RBF. It is `exp(-r² / m)`, with `r` in half-widths of the set. A
  point that completes its basis also joins the working set if it is the worst. It interpolates the
  latest 200 scenarios.
- A step whose predicted gain is within rounding is not evaluated, and passes that would repeat the
  last without an evaluation are skipped. Once 2⁻ᵏ is below 1e-12, a pass goes on until it
  converges.
- A finite set is tried in full, at `x0` too, and the worst case there joins the first working set.
  Otherwise `x0` is searched only if it would win against the first pass's point.
- χ, (P) and the Cauchy step keep to the bounds. The Cauchy search measures values in units of the
  steepest slope, with κ_ubs = 0.1, κ_lbs = 0.9, κ_frd = 0.5 and κ_epp = 0.25.
"""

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
