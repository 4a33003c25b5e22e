"""What a solver tells the driver about its algorithm, in groups by the part that reads them."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps, Stop


@dataclass(frozen=True)
class Algorithm:
    """What the driver runs."""

    name: str
    """The solver's name, for messages."""
    algorithm: Callable[[Problem], Steps[Stop]]
    """Makes the generator for a problem."""
    _: KW_ONLY
    barrier: bool = False
    """Whether the objective must go unused where an inequality is violated that the start
    satisfies strictly."""
    yes_no: bool = False
    """Whether only the sign of each nonlinear inequality may be used."""
    stated_noise: Any = None
    """The user's bounds on the noise, as in `Noise.values`, for the test for success."""
    revise: Callable[[Any], None] | None = None
    """Amends the final result in place. A run that stops within a batch has values in its history
    that the algorithm was never sent."""


@dataclass(frozen=True)
class Defaults:
    """What the options are where the user gives none."""

    default_tol: float
    """The value of `tol`."""
    _: KW_ONLY
    default_maxfev: int | None = None
    """The value of `maxfev`, if not the common one."""
    default_seed: int | None = 0
    """The value of `seed`. `None` draws a new one for each run."""


@dataclass(frozen=True)
class Capabilities:
    """Which problems are taken, and which are refused."""

    max_variables: int | None = None
    """The most free variables that its dense algebra can hold, or `None`."""
    _: KW_ONLY
    constraints: bool = True
    """Whether it handles constraints other than bounds."""
    keeps_equalities: bool = False
    """Whether it can keep a linear equality feasible."""
    keeps_linear: bool = False
    """Whether it keeps every linear constraint feasible, marked so or not."""
    takes_options: bool = False
    """Whether its algorithm tries each option of the variables in `Grid.nominal`. The test for
    success holds those."""
    seeks_front: bool = False
    """Whether `fun` gives several objectives. `Point.f` is the first, `Problem.archive` is a
    `FrontArchive`, and the result has a row for each point of the front."""


@dataclass(frozen=True, kw_only=True)
class Calling:
    """How the user's functions are called, and what is recorded of the calls."""

    derivatives: bool = False
    """Whether it uses `jac` and the constraints' Jacobians."""
    typical_sample: Callable[[Problem], tuple[Any, int]] | None = None
    """Set for an objective with a second argument: it returns one such argument and the number of
    values that it gives. `evaluate` then reads only the constraints, for nothing, and has `f = 0`;
    the objective comes from `evaluate_samples`; and the run returns the last reported point."""
    keeps_argument: bool = False
    """Whether each `Sample.argument` is a vector of one length that says where the objective was
    evaluated. It is then kept as `u`: in the history, the journal and the trials of `AskTell`."""


@dataclass(frozen=True)
class Traits(Calling, Capabilities, Defaults, Algorithm):
    """All of a `Method` but its stages."""
