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
        if isinstance(value, Outputs):
            if any(part is not None and np.size(part) for part in (value.ineq, value.eq)):
                raise ValueError(
                    "outer_approximation handles only bounds, but fun returns constraints in "
                    "Outputs. Add a penalty for them, or use dfo_linesearch.log_dfl or "
                    "dfo_directsearch.log_ds."
                )
            value = value.objective
        if isinstance(value, np.ndarray) and value.size != 1:
            raise ValueError(
                f"fun must return one number, but returned shape {value.shape}. For the maximum "
                "of several functions, give their indices as Scenarios."
            )
        return value
