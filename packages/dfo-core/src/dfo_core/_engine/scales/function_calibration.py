"""The calibration of scales, for an algorithm that obtains its objective in its own way."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Request, Steps
from dfo_core._engine.scales.calibration import calibrate
from dfo_core._numerics.arrays import Array


def calibrate_function(
    problem: Problem, values: Callable[[Sequence[Array] | Array], Steps[list[float]]]
) -> Steps[Array]:
    """The factor for each variable's scale that `Method.normalizes` would choose.

    `values` gives the objective at each of some points, and infinity where it fails. The problem
    must have no constraints but bounds.
    """

    def points(xs: Sequence[Array] | Array) -> Steps[list[Point]]:
        xs = np.clip(xs, problem.lower, problem.upper)
        pairs = zip(xs, (yield from values(xs)), strict=True)
        return [Point(x, f, np.empty(0), 0.0, failed=f == np.inf) for x, f in pairs]

    (start,) = yield from points([problem.start.x])
    method = Method("calibration", NotImplemented, 0.0, normalizes=True)
    problem = replace(problem, start=start, has_gradient=False, has_derivatives=False)
    steps = calibrate(problem, method, problem.guesses_scale)
    answer = None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration as end:
            factors: Array = end.value.factors
            return factors
        assert isinstance(request, Request)
        answer = yield from points(request.points)
