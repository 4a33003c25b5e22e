"""The two presets of `log_ds`."""

from dataclasses import dataclass

from dfo_core.engine import Array, within


@dataclass(frozen=True)
class Parameters:
    """The settings of a run. Any that is `None` follows the start's objective, or the workers."""

    initial_step: float = within()
    contraction: float = within(0, 1)
    expansion: float = within(1, ends="[)")
    penalty_exponent: float = within(1, 2, "(]")
    sufficient_decrease: float | None = None
    barrier_weight: float | None = None
    penalty_width: float | None = None
    points_at_once: int | None = None
    paper: bool = False
    noise: Array | None = None
    """The user's bounds on the noise, as `Problem.per_output` takes them."""


TOL, PAPER_TOL = 1e-7, 1e-8
DEFAULT = Parameters(1.0, 0.1, 2.0, 2.0)
PAPER = Parameters(1.0, 0.5, 1.0, 2.0, sufficient_decrease=1e-9, barrier_weight=0.1, paper=True)
