"""The problem as an algorithm sees it, in groups by the parts of an algorithm that read them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dfo_core._engine.feasibility import rank
from dfo_core._engine.grid.grid import Grid
from dfo_core._engine.protocol import Point, Report, Steps
from dfo_core._numerics.arrays import Array, Mask


class Archive(Protocol):
    """The evaluations so far, for an algorithm to look back on."""

    @property
    def best(self) -> Point:
        """The lowest feasible point, or else the least infeasible."""

    def values(self) -> tuple[Array, Array]:
        """`f` and `c` of every evaluation, a row each. The time grows with their number."""

    def point(self, index: int) -> Point:
        """The evaluation in row `index` of `values`."""

    def at(self, row: int) -> Point:
        """The evaluation with this `Point.row`."""

    def take(self, rows: Sequence[int]) -> tuple[Array, Array]:
        """The `x` and the `Point.values` of these rows, in two arrays."""

    def near(self, x: Array, count: int) -> list[int]:
        """The rows of the `count` points nearest to `x`, failed ones too, the nearest first."""

    def forget(self, point: Point) -> None:
        """Have the next request for `point` evaluated again, for a new value in noise."""


class FrontArchive(Archive, Protocol):
    """The `Problem.archive` of a method that `seeks_front`."""

    @property
    def rows(self) -> Sequence[int]:
        """The run's own, in order. They include its journal's, and points that the user added."""

    @property
    def guides(self) -> Sequence[int]:
        """The reused rows, which count only once their points are evaluated again."""

    def objectives(self, rows: Sequence[int]) -> Array:
        """Those of each row, in the user's units; NaN if it has none."""


class PairArchive(Archive, Protocol):
    """The `Problem.archive` of a method that `keeps_argument`, whose rows are pairs `(x, u)`."""

    def pair(self, x: Array, u: Array) -> int | None:
        """The row of `fun(x, u)`, if the run has that evaluation."""

    @property
    def output_count(self) -> int:
        """How many outputs a `pair` has: 1 until one has worked."""

    def output(self, row: int, index: int) -> float:
        """In the row of a `pair`: the objective at `index` 0, then each of `Outputs.ineq`.

        All are infinite if the evaluation failed.
        """

    def outputs(self, rows: Sequence[int], index: int) -> Array:
        """The `output` of each of these rows."""

    def earlier_pairs(self) -> list[tuple[Sequence[int], Array, Array, Mask]]:
        """With the stage `Reuse`: the pairs of each entry of `reuse`, and of the run's journal.

        Each is given as its rows, their `x` and `u`, and which `x` are within the bounds. `pair`
        finds those of the journal. The others are mere guides.
        """

    def compare(self, earlier: int, row: int) -> None:
        """Hold a reused pair against today's `row` of it. The result names a contradiction."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FeasibleSet:
    """What a step must respect."""

    start: Point
    """The first point, already evaluated and not failed."""
    lower: Array
    upper: Array
    """The bounds, with `lower < upper`."""
    n_ineq: int
    """How many entries of `Point.c` are inequalities."""
    keep_feasible: Mask
    """Which entries of `Point.c` must never be violated."""
    linear: Mask
    """Which entries come from a matrix."""
    pinned: Mask
    """Which entries are kept, linear, and zero wherever the kept ones hold."""
    linear_jacobian: Callable[[], Array]
    """Returns the exact gradients of the `linear` entries, a row each."""
    feasibility_tol: float
    """The largest `Point.violation` that counts as feasible."""
    own_tolerances: Array | None = None
    """See `tolerances`."""
    grid: Grid | None = None
    """The values of the integer and stepped variables, if there are any."""

    def rank(self, point: Point) -> tuple[float, float]:
        """Orders points as the driver does: feasible first, then lowest."""
        return rank(point.f, point.violation, self.feasibility_tol)

    @property
    def tolerances(self) -> Array:
        """The largest violation of each entry of `c` that counts as feasible."""
        own = self.own_tolerances
        return np.full(self.start.c.size, self.feasibility_tol) if own is None else own

    @property
    def widths(self) -> Array:
        """The distance between each variable's bounds."""
        return self.upper - self.lower

    def roomier_sides(self, x: Array) -> Array:
        """For each variable, the sign of the way to its farther bound."""
        return np.where(self.upper - x >= x - self.lower, 1.0, -1.0)

    def move(self, x: Array, step: Array) -> Array:
        """`x + step`, exactly on each bound that the step reaches."""
        inside = np.where(step <= self.lower - x, self.lower, x + step)
        return np.where(step >= self.upper - x, self.upper, inside)

    def firm(self, barrier: Mask | None) -> Mask:
        """Which entries of `c` withhold the objective if violated: the kept ones and `barrier`."""
        firm = self.keep_feasible.copy()
        if barrier is not None:
            firm[: barrier.size] |= barrier
        return firm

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


@dataclass(frozen=True, eq=False, kw_only=True)
class UserUnits:
    """What converts the user's own arguments, and the fields that an algorithm adds to a result."""

    scale: Array
    """The user's free variables are `scale * x`, but for the `logarithmic` ones."""
    guesses_scale: bool
    """Whether `scale` comes from the start and the bounds, because no `x_scale` is given."""
    free: Mask
    """Which of the user's variables are not fixed."""
    to_user: Callable[[Array], Array]
    """Returns the user's whole vector for an `x`, with the fixed variables."""
    per_output: Callable[[Any, str], Array]
    """Takes a user's number, or sequence as in `Noise`, and the name of its argument. Returns an
    entry for the objective and for each of `Point.c`, zero for the linear ones."""
    to_outputs: Callable[[Array], Array]
    """The inverse of `per_output`."""
    value_scale: float = 1.0
    """The user's objective is `value_scale * f`. See `Scales`."""
    logarithmic: Mask | None = None
    """Which entries of `scale * x` are the logarithm of the user's variable, plus a constant.
    `None` if none is."""

    def rates(self, x: Array) -> Array:
        """The derivative of each free variable of the user's by its entry of `x`."""
        if self.logarithmic is None:
            return self.scale
        return self.scale * np.where(self.logarithmic, np.abs(self.to_user(x)[self.free]), 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Resources:
    """What the main loop plans its requests by."""

    tol: float
    """The user's stopping tolerance."""
    has_gradient: bool
    """Whether the user gives the objective's gradient."""
    has_derivatives: bool
    """Whether the user gives any derivative at all."""
    remaining: Callable[[], int]
    """Returns what is left of `maxfev`, for a method that sizes its last requests by it."""
    workers: int
    """How many points can be evaluated at once. A resumed run is told its first run's number.
    A method that looks at it gives up being the same with workers as without."""
    rng: np.random.Generator
    """The run's only source of random numbers."""
    archive: Archive
    """The evaluations so far."""
    residual_slopes: Callable[[Point], Array | None] | None = None
    """Returns the Jacobian of `Point.residuals`, if `given_derivatives` has just brought one."""
    certify: Callable[[Point], Steps[tuple[Report, bool]]] | None = None
    """For a method that goes on after a minimum: runs the test for success, and returns its last
    point and whether that passed. If the budget ends while nothing is better, that is a success."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Resources, UserUnits, FeasibleSet):
    """The problem as an algorithm sees it: fixed variables removed, the others of size near 1."""

    curvatures: Array | None = None
    """Rough second derivatives at the start: a row per output and a column per variable, zero
    where unknown. See `Scales`."""
    goes_on: bool = False
    """Whether the `archive` has evaluations of earlier runs. Those that `Archive.near` gives may
    then be mere guides: fit models to them, but `evaluate` a point before it is reported."""
    finest_step: float = 0.0
    """Under a loose `tol`, the share of the variables' sizes below which points tell nothing new.
    Differences and measurements of the noise are no shorter."""

    def value_size(self, f: float) -> float:
        """What a change of the objective is large or small against, at the value `f`.

        It is what the run has gained, up to the change over a typical step, which is 1.
        """
        return min(abs(self.start.f - f), 1.0)
