"""The user's function, as the driver calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfo_core import Outputs
from dfo_core.engine import Array


@dataclass(frozen=True)
class Objective:
    """`fun(x, u)`, or with `adds` `fun(x + u)`. It pickles if `fun` does."""

    fun: Callable[..., Any]
    adds: bool

    def __call__(self, x: Array, u: Array, *args: Any) -> Any:
        value = self.fun(x + u, *args) if self.adds else self.fun(x, u, *args)
        objective = value.objective if isinstance(value, Outputs) else value
        if isinstance(objective, np.ndarray) and objective.size != 1:
            raise ValueError(
                f"fun must return one number, but returned shape {objective.shape}. For the "
                "maximum of several functions, give their indices as Scenarios. For constraints, "
                "use dfo_core.Outputs."
            )
        return value
