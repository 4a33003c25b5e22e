"""What passes between an algorithm and the driver."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from dfo_core._checks.arrays import Array, Mask
from dfo_core._engine.status import Status

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Point:
    """An evaluated point, in the algorithm's variables. Treat its arrays as read-only.

    Attributes
    ----------
    x
        The free variables, scaled.
    f
        The objective; infinite if the point failed, or violates a kept or barrier constraint.
    c
        The inequalities (`<= 0`), then the equalities; NaN where a value was not obtained.
    violation
        The largest violation among the known values.
    failed
        Whether the evaluation failed, as opposed to being cut short by a constraint.
    """

    x: Array
    f: float
    c: Array
    violation: float
    failed: bool = False

    @property
    def values(self) -> Array:
        """The objective, then the constraints, in a new array."""
        return np.concatenate(([self.f], self.c))


@dataclass(slots=True, eq=False)
class Request:
    """What `evaluate_all` yields, for a generator that stands between algorithm and driver."""

    points: Sequence[Array] | Array
    barrier: Mask | None


@dataclass(slots=True, eq=False)
class Calls:
    calls: Sequence[Any]


@dataclass(slots=True, eq=False)
class Report:
    """Yielded at the end of each iteration.

    Attributes
    ----------
    point
        The iterate.
    multipliers
        An estimate for each entry of `point.c`, if there is one.
    gradient
        An estimate of the Lagrangian's gradient, if there is one.
    noise
        Two rows of bounds, for the objective and each entry of `point.c`: on the error of the
        value, and of a given derivative in the user's variables. If a value is noisy, the run
        returns `point`, since the best value seen may be mere luck.
    extras
        Further fields for the result.
    counts
        False for a report that updates the result but ends no iteration.
    chosen
        Whether the run returns `point` although a lower one may have been evaluated.
    """

    point: Point
    multipliers: Array | None = None
    gradient: Array | None = None
    noise: Array | None = None
    extras: dict[str, Any] | None = None
    counts: bool = True
    chosen: bool = False

    @property
    def is_noisy(self) -> bool:
        """Whether any value has noise."""
        return self.noise is not None and bool(self.noise[0].any())


@dataclass(frozen=True)
class Stop:
    """Returned by an algorithm. `detail` is added to the status's message.

    The driver keeps a claim of `CONVERGED` only if the last reported point is feasible, and is
    as good as the one that it returns.
    """

    status: Status
    detail: str = ""


Steps: TypeAlias = Generator[Request | Calls | Report, Any, T]
"""An algorithm, or a part of one, that returns `T`. Parts compose by `yield from`."""


def evaluate(x: Array, barrier: Mask | None = None) -> Steps[Point]:
    """Obtain the values at `x`, clipped to the bounds. A point seen before costs nothing.

    The objective is withheld where an inequality marked in `barrier` is violated.
    """
    points: list[Point] = yield Request((x,), barrier)
    return points[0]


def evaluate_all(xs: Sequence[Array] | Array, barrier: Mask | None = None) -> Steps[list[Point]]:
    """Like `evaluate`, for independent points, which the driver may evaluate together."""
    points: list[Point] = yield Request(xs, barrier)
    return points


class Archive(Protocol):
    """The evaluations so far, for an algorithm to look back on."""

    @property
    def best(self) -> Point:
        """The lowest feasible point, or else the least infeasible."""

    def values(self) -> tuple[Array, Array]:
        """`f` and `c` of every evaluation, a row each. The time grows with their number."""

    def point(self, index: int) -> Point:
        """The evaluation in row `index` of `values`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The problem as an algorithm sees it: fixed variables removed, the others of size near 1.

    Attributes
    ----------
    start
        The first point, already evaluated and not failed.
    lower, upper
        The bounds, with `lower < upper`.
    scale
        The user's free variables are `scale * x`.
    guesses_scale
        Whether `scale` comes from the start and the bounds, because no `x_scale` is given.
    n_ineq
        How many entries of `Point.c` are inequalities.
    keep_feasible, linear
        Which entries of `Point.c` must never be violated, and which come from a matrix.
    pinned
        Which entries are kept, linear, and zero wherever the kept ones hold.
    linear_jacobian
        Returns the exact gradients of the `linear` entries, a row each.
    has_gradient, has_derivatives
        Whether the user gives the objective's gradient, and whether any derivative at all.
    per_output
        Takes a user's number, or sequence as in `Noise`, and the name of its argument. Returns an
        entry for the objective and for each of `Point.c`, zero for the linear ones.
    remaining
        Returns what is left of `maxfev`, for a method that sizes its last requests by it.
    tol, feasibility_tol
        The user's tolerances.
    rng
        The run's only source of random numbers.
    archive
        The evaluations so far.
    workers
        How many points can be evaluated at once. A resumed run is told its first run's number.
        A method that looks at it gives up being the same with workers as without.
    free
        Which of the user's variables are not fixed.
    to_user
        Returns the user's whole vector for an `x`, with the fixed variables.
    to_outputs
        The inverse of `per_output`.
    """

    start: Point
    lower: Array
    upper: Array
    scale: Array
    guesses_scale: bool
    n_ineq: int
    keep_feasible: Mask
    linear: Mask
    pinned: Mask
    linear_jacobian: Callable[[], Array]
    has_gradient: bool
    has_derivatives: bool
    per_output: Callable[[Any, str], Array]
    remaining: Callable[[], int]
    tol: float
    feasibility_tol: float
    rng: np.random.Generator
    archive: Archive
    workers: int
    free: Mask
    to_user: Callable[[Array], Array]
    to_outputs: Callable[[Array], Array]

    def move(self, x: Array, step: Array) -> Array:
        """`x + step`, exactly on each bound that the step reaches."""
        inside = np.where(step <= self.lower - x, self.lower, x + step)
        return np.where(step >= self.upper - x, self.upper, inside)

    @property
    def is_equality(self) -> Mask:
        """Which entries of `c` are equalities."""
        return np.arange(self.start.c.size) >= self.n_ineq

    def violations(self, c: Array) -> Array:
        """How far each entry of `c`, or of each row of it, is from being satisfied."""
        if c.shape[-1] == self.n_ineq:
            return np.maximum(c, 0.0)
        amounts = np.abs(c)
        amounts[..., : self.n_ineq] = np.maximum(c[..., : self.n_ineq], 0.0)
        return amounts


@dataclass(frozen=True)
class Method:
    """An algorithm, with what the driver must know about it before any evaluation.

    Attributes
    ----------
    name
        The solver's name, for messages.
    algorithm
        Makes the generator for a problem.
    default_tol
        The value of `tol` when the user gives none.
    max_variables
        The most free variables that its dense algebra can hold, or `None`.
    constraints
        Whether it handles constraints other than bounds.
    keeps_equalities
        Whether it can keep a linear equality feasible.
    keeps_linear
        Whether it keeps every linear constraint feasible, marked so or not.
    barrier
        Whether the objective must go unused where an inequality is violated that the start
        satisfies strictly.
    derivatives
        Whether it uses `jac` and the constraints' Jacobians.
    default_maxfev
        The value of `maxfev` when the user gives none, if not the common one.
    typical_sample
        Set for an objective with a second argument: it returns one such argument and the number
        of values that it gives. `evaluate` then reads only the constraints, for nothing, and has
        `f = 0`; the objective comes from `evaluate_samples`; and the run returns the last
        reported point.
    safe
        Whether no sample may violate a constraint, and `tol` is a promise. The driver then
        evaluates nothing of its own but the start, refuses equalities, tolerates no violation,
        and counts the noise floor as a success only if the user gives no `tol`.
    keeps_argument
        Whether each `Sample.argument` is a vector of one length that says where the objective was
        evaluated. It is then kept as `u`: in the history, the journal and the trials of `AskTell`.
    default_seed
        The value of `seed` when the user gives none. `None` draws a new one for each run.
    calibrates
        Whether the driver tries out the scale of a tiny start, with evaluations of its own.
    revise
        Amends the final result in place. A run that stops within a batch has values in its history
        that the algorithm was never sent.
    """

    name: str
    algorithm: Callable[[Problem], Steps[Stop]]
    default_tol: float
    max_variables: int | None = None
    _: KW_ONLY
    constraints: bool = True
    keeps_equalities: bool = False
    keeps_linear: bool = False
    barrier: bool = False
    derivatives: bool = False
    default_maxfev: int | None = None
    typical_sample: Callable[[Problem], tuple[Any, int]] | None = None
    safe: bool = False
    keeps_argument: bool = False
    default_seed: int | None = 0
    calibrates: bool = True
    revise: Callable[[Any], None] | None = None
