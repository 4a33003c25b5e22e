"""The solver's own arguments, checked as early as each can be."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core.engine import Array, Problem
from dfo_qcqp._parameters import Parameters
from dfo_qcqp._safety.constants import Constants

# A start whose reading is so many deviations beyond a limit is refused.
_DOUBTFUL = 3.0
_MEANING = {"lipschitz": "the length of the gradient", "smoothness": "the norm of the Hessian"}


@dataclass(frozen=True, eq=False)
class Arguments:
    """The checked keywords of `szo_qq`, which describes them."""

    lipschitz: Array
    smoothness: Array
    noise: Array
    noise_sd: Array
    risk: float
    units: Array
    parameters: Parameters
    tol: float | None
    is_paper: bool
    uses_cvxpy: bool

    def constants(self, problem: Problem) -> Constants:
        """The constants for each output, whose number only the evaluated start tells."""
        constants = Constants(
            problem.per_output(self.lipschitz, "lipschitz"),
            problem.per_output(self.smoothness, "smoothness"),
            problem.per_output(self.noise, "noise"),
            self.parameters.growth,
        )
        # In random noise one reading proves little, and the start is safe on the user's word.
        doubts = _DOUBTFUL * problem.per_output(self.noise_sd, "noise_sd")
        _refuse_unsafe_start(problem, np.where(doubts > 0, -doubts, constants.noise)[1:])
        return constants


def check_constant(name: str, given: ArrayLike | None) -> Array:
    if given is None:
        raise ValueError(
            f"szo_qq needs {name}=, an upper bound on {_MEANING[name]} of each function: one "
            "number, or one for the objective and one for each constraint. Take it from a model "
            "or from past data, and err on the large side. If no sample can do harm, "
            "dfo_directsearch.log_ds needs no constants."
        )
    return check_sizes(name, given)


def check_units(given: ArrayLike | None, x0: Any) -> Array:
    units = check_sizes("units", 1 if given is None else given)
    if not units.all() or (units.size > 1 and units.size != np.size(x0)):
        raise ValueError(f"units must be one positive number or one per variable, not {given!r}")
    return units


def check_sizes(name: str, given: Any) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise TypeError(f"{name} must be a number or a sequence of numbers, not {given!r}")
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"{name} must be finite and not negative, not {given!r}")
    return values.astype(float)


def _refuse_unsafe_start(problem: Problem, noise: Array) -> None:
    if problem.pinned.any():
        raise ValueError(
            "the linear constraints force an equality, so the feasible set has no inside for "
            "szo_qq to sample. Eliminate a variable with it, or use dfo_directsearch.log_ds."
        )
    c = problem.start.c
    for i in np.flatnonzero((c + noise >= 0) & ~problem.linear):
        margin = f" by more than the noise, {noise[i]:.3g}" if noise[i] > 0 else ""
        raise ValueError(
            f"x0 is not strictly feasible: column {i} of history.ineq is {c[i]:.3g} there, and "
            f"must be below 0{margin}. Start from a point that is known to be safe. If none is "
            "known and samples can do no harm, dfo_directsearch.log_ds can find one."
        )
