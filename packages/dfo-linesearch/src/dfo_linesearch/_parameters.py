"""The parameters that both solvers have."""

from dataclasses import dataclass, field

from dfo_core.engine import within

# The default preset holds a few dense matrices of this order, 72 MB each.
MOST_VARIABLES = 3000


@dataclass(frozen=True)
class Parameters:
    initial_step: float = within()
    sufficient_decrease: float | None = within()
    contraction: float = within(0, 1)
    expansion: float = within(1)
    accelerate: bool = field(kw_only=True)
