"""How a user states noise, and how a result reports it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector


@dataclass(frozen=True, eq=False)
class Noise:
    """Bounds on the absolute errors in a problem's functions.

    Each is one number for all outputs, or a sequence: the objective's, then one for each value of
    each constraint in the order given, then those of `Outputs`. A `LinearConstraint` is
    always exact, so the places of all of them may be left out.

    Attributes
    ----------
    values
        The bound on the error of a value.
    derivatives
        The bound on the error of each entry of a gradient that the user gives.
    """

    __module__ = "dfo_core"
    values: ArrayLike = 0.0
    derivatives: ArrayLike = 0.0

    def __post_init__(self) -> None:
        for name in ("values", "derivatives"):
            bounds = as_vector(getattr(self, name), f"the noise in {name}")
            if not np.all((bounds >= 0) & (bounds < np.inf)):
                raise ValueError(f"the noise in {name} must be finite and not negative")
