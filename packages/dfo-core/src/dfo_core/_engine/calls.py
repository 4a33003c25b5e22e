"""Requests for something other than the values at a point: derivatives, or samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dfo_core._checks.arrays import Array
from dfo_core._engine.protocol import Calls, Point, Steps


@dataclass(frozen=True, eq=False)
class Sample:
    """A call of `fun(x, argument)`, or of `jac`, for a method whose objective has an argument.

    Attributes
    ----------
    x
        The point, in the algorithm's variables. It is clipped to the bounds.
    argument
        The second argument of the user's function.
    size
        How many values the call gives, which is what it costs.
    gradient
        Whether gradients are wanted in place of values.
    """

    x: Array
    argument: Any
    size: int
    gradient: bool = False


def given_derivatives(point: Point) -> Steps[Array]:
    """The user's gradients at an evaluated point: the objective's, then those of `point.c`.

    They are NaN where none is given or the call failed, and exact for linear constraints.
    """
    answers: list[Array] = yield Calls([point])
    return answers[0]


def evaluate_samples(samples: Sequence[Sample]) -> Steps[list[Array | None]]:
    """For each, `size` values or rows of gradients; or `None` if any of them failed."""
    answers: list[Array | None] = yield Calls(samples)
    return answers
