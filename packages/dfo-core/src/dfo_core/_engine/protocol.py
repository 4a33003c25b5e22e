"""What passes between an algorithm and the driver."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dfo_core._engine.status import Status
from dfo_core._numerics.arrays import Array, Mask

T = TypeVar("T")

# So many parts go out together, which bounds the memory at many variables.
_TOGETHER = 128


@dataclass(slots=True, eq=False)
class Point:
    """An evaluated point, in the algorithm's variables. Treat its arrays as read-only."""

    x: Array
    """The free variables, scaled."""
    f: float
    """The objective; infinite if the point failed, or violates a kept or barrier constraint."""
    c: Array
    """The inequalities (`<= 0`), then the equalities; NaN where a value was not obtained."""
    violation: float
    """The largest violation among the known values, each weighted so that `feasibility_tol` is its
    own constraint's tolerance."""
    failed: bool = False
    """Whether the evaluation failed, as opposed to being cut short by a constraint."""
    residuals: Array | None = None
    """If `fun` gives them: the vector whose squares sum to `f`. A point that is recalled long
    after its evaluation may lack it."""
    row: int | None = None
    """Its number in the table of evaluations, for `Archive.at` and `Archive.take`. A point that
    was ruled out without a call has none."""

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
    """A request for derivatives at some `Point`, or for some `Sample`."""

    calls: Sequence[Any]


@dataclass(slots=True, eq=False)
class Report:
    """Yielded at the end of each iteration."""

    point: Point
    """The iterate."""
    multipliers: Array | None = None
    """An estimate for each entry of `point.c`, if there is one; then for a scenario's `ineq`."""
    gradient: Array | None = None
    """An estimate of the Lagrangian's gradient, if there is one."""
    noise: Array | None = None
    """Two rows of bounds, for the objective and each entry of `point.c`: on the error of the
    value, and of a given derivative in the user's variables. If a value is noisy, the run
    returns `point`, since the best value seen may be mere luck."""
    extras: dict[str, Any] | None = None
    """Further fields for the result."""
    counts: bool = True
    """False for a report that updates the result but ends no iteration."""
    chosen: bool = False
    """Whether the run returns `point` although a lower one may have been evaluated."""
    objective_gradient: Array | None = None
    """An estimate of the objective's gradient. Without constraints, `gradient` serves as one."""
    objective_error: float | None = None
    """With samples: how far the true objective may lie above `point.f`. Only a report that gives
    it can reach the user's `target`."""
    residual_slopes: Array | None = None
    """An estimate of the Jacobian of `point.residuals`."""
    is_noise_measured: bool = False
    """Whether `noise` comes from `noise_along`, among values like those of `point`. The test for
    success then does not pay for it again."""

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


@dataclass(frozen=True, eq=False)
class Sample:
    """A call of `fun(x, argument)`, or of `jac`, for a method whose objective has an argument."""

    x: Array
    """The point, in the algorithm's variables. It is clipped to the bounds."""
    argument: Any
    """The second argument of the user's function."""
    size: int
    """How many values the call gives, which is what it costs."""
    gradient: bool = False
    """Whether gradients are wanted in place of values."""


def given_derivatives(point: Point) -> Steps[Array]:
    """The user's gradients at an evaluated point: the objective's, then those of `point.c`.

    They are NaN where none is given or the call failed, and exact for linear constraints.
    """
    answers: list[Array] = yield Calls([point])
    return answers[0]


def evaluate_samples(samples: Sequence[Sample]) -> Steps[list[Array | None]]:
    """For each, `size` values or rows of gradients; or `None` if any of them failed.

    With `Method.keeps_argument`, the entries of `Outputs.ineq` follow the value. Otherwise they
    are further columns, with a row for each sample.
    """
    answers: list[Array | None] = yield Calls(samples)
    return answers


def relay(steps: Steps[T], handle: Callable[[Any], Steps[Any]]) -> Steps[T]:
    """Run `steps`, with each `Request` and `Report` going to `handle` in place of the driver.

    What `handle` returns is the answer to the message.
    """
    answer = None
    while True:
        try:
            message = steps.send(answer)
        except StopIteration as end:
            value: T = end.value
            return value
        answer = yield from handle(message)


def together(parts: Iterable[Steps[T]]) -> Steps[list[T]]:
    """Run parts that only evaluate points, merging their requests so that workers share them."""
    results: list[T] = []
    parts = iter(parts)
    while group := list(islice(parts, _TOGETHER)):
        done: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(group)))
        while answers:
            requests: dict[int, Any] = {}
            for i, answer in answers.items():
                try:
                    requests[i] = group[i].send(answer)
                except StopIteration as end:
                    done[i] = end.value
            answers = {}
            if requests:
                xs = [x for request in requests.values() for x in request.points]
                points = iter((yield Request(xs, next(iter(requests.values())).barrier)))
                answers = {i: list(islice(points, len(r.points))) for i, r in requests.items()}
        results += [done[i] for i in range(len(group))]
    return results
