"""The choices in which the three methods and their presets differ."""

import math
from dataclasses import dataclass, replace

from dfo_core import Options
from dfo_core.engine import override, within

# The Hessian and the QP solver's factors are dense, and a step costs the cube of this.
MOST_VARIABLES = 2000


@dataclass(frozen=True)
class Parameters:
    """A preset. `penalty_share` is rSQP's θ₁; without it, the penalty follows Burke and Han.

    The relaxation looks within `min(relaxation_radius, relaxation_factor * violation)`.
    """

    sufficient_decrease: float = within(0, 1)
    initial_penalty: float | None = within()
    max_step: float = within()
    paper: bool = False
    penalty_share: float | None = None
    relaxation_radius: float = math.inf
    relaxation_factor: float = math.inf


RSQP = Parameters(1e-4, None, 10.0, penalty_share=0.1)
RSQP_PAPER = Parameters(0.01, 1.0, 1e100, paper=True, penalty_share=0.1, relaxation_radius=1e3)
BURKE_HAN = Parameters(1e-4, None, 10.0)
BURKE_HAN_PAPER = Parameters(0.1, 10.0, 100.0, paper=True, relaxation_factor=2.0)


def burke_han_parameters(
    options: Options,
    sufficient_decrease: float | None,
    initial_penalty: float | None,
    max_step: float | None,
) -> Parameters:
    preset = override(
        BURKE_HAN_PAPER if options.get("preset") == "paper" else BURKE_HAN,
        sufficient_decrease=sufficient_decrease,
        initial_penalty=initial_penalty,
        max_step=max_step,
    )
    # The published σ_u = 1e6 breaks condition (9), 2 σ_u < β, and can make the QP infeasible.
    return replace(preset, relaxation_radius=0.49 * preset.max_step)
