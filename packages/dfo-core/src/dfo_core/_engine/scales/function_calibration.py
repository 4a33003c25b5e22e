"""The calibration of scales, for an algorithm that obtains its objective in its own way."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, relay
from dfo_core._engine.scales.calibration import Wanted, calibrate
from dfo_core._numerics.arrays import Array


def calibrate_function(
    problem: Problem, values: Callable[[Sequence[Array] | Array], Steps[list[float] | list[Array]]]
) -> Steps[Array]:
    """The factor for each variable's scale that `Scales(normalizes=True)` would choose.

    `values` gives the objective at each of some points, and infinity where it fails; or for each
    point an array, in which further outputs follow. The problem's own constraints play no part.
    """

    def points(xs: Sequence[Array] | Array) -> Steps[list[Point]]:
        xs = np.clip(xs, problem.lower, problem.upper)
        pairs = zip(xs, map(np.atleast_1d, (yield from values(xs))), strict=True)
        return [Point(x, float(v[0]), v[1:], 0.0, failed=v[0] == np.inf) for x, v in pairs]

    (start,) = yield from points([problem.start.x])
    problem = replace(problem, start=start, has_gradient=False, has_derivatives=False)
    none = np.zeros(start.c.size, bool)
    problem = replace(
        problem, n_ineq=none.size, keep_feasible=none, linear=none, pinned=none, own_tolerances=None
    )
    method, wanted = Traits("calibration", NotImplemented, 0.0), Wanted(problem.guesses_scale, True)
    found = yield from relay(calibrate(problem, method, wanted), lambda asked: points(asked.points))
    return found.factors
