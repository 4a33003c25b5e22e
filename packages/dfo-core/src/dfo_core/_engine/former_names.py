"""Public names that the solvers no longer use, but programs may.

`SuccessTest` takes the place of the two functions.
"""

from collections.abc import Sequence

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._engine.sqp.step_box import StepBox
from dfo_core._engine.status import Status
from dfo_core._engine.success.check import Circumstances, check_minimum
from dfo_core._engine.success.probes import Limits
from dfo_core._engine.weight_schedule import WeightSchedule
from dfo_core._numerics.arrays import Array, Mask

# Other multiples of a failed step. Scattered failures seldom hit them all; a region does.
_RETRIES = (1.2, 1.5, 1.9, 2.4, 3.0)

Schedule = WeightSchedule


class Ruler(VariableScales):
    """`VariableScales`, for a method whose scales the driver does not try out."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._plain = np.minimum(1 / problem.scale, problem.widths) * problem.guesses_scale

    def level(self, slopes: Array) -> None:
        """Enlarge the variables that are small only because their start stands for zero.

        `slopes` are those of all outputs at the start. A variable grows, up to 1 in the user's
        units, until it matters to some output as much as any other does.
        """
        effects = np.abs(slopes)
        felt = np.maximum(effects.max(axis=1), 0.1 * np.abs(self._start.values))
        sizes = np.fmin.reduce(felt[:, None] / effects, axis=0, initial=np.inf)
        self._least = np.maximum(self._least, np.minimum(sizes, self._plain))
        self._known = None


class Reach(StepBox):
    """`StepBox`, with the earlier name of its first argument."""

    def __init__(self, ruler: VariableScales, most: float, least: float = 0.0) -> None:
        super().__init__(ruler, most, least)


def stop_at_rest(point: Point, failed: Sequence[Array]) -> Steps[Stop]:
    """Conclude a run whose stopping test is met at `point`.

    `failed` are the points of that test which failed. If one of them lies in a region of
    failures, the test shows nothing in its direction, and the run has stalled.
    """
    for x in failed:
        for multiple in _RETRIES:
            if not (yield from evaluate(point.x + multiple * (x - point.x))).failed:
                break
        else:
            return Stop(
                Status.STALLED,
                "Evaluations fail right next to x: describe that edge by a bound or a constraint.",
            )
    return Stop(Status.CONVERGED)


def stop_if_stationary(
    problem: Problem,
    ruler: VariableScales,
    point: Point,
    barrier: Mask | None = None,
    *,
    smooth: bool = False,
) -> Steps[Stop]:
    """Put `point` to the test for success. With `smooth`, its multipliers are reported."""
    if point.violation > problem.feasibility_tol:
        return Stop(Status.INFEASIBLE)
    nothing = np.zeros(point.c.size, bool)
    limits = Limits(nothing[: problem.n_ineq] if barrier is None else barrier, nothing)
    found = yield from check_minimum(
        problem, point, ruler.sizes(point.x), Circumstances(problem.start, limits)
    )
    if smooth and found.stop is not None and found.stop.status == Status.CONVERGED:
        yield Report(point, found.report.multipliers, found.report.gradient)
    return found.stop or Stop(Status.STALLED, "The steps are below tol, but x is not stationary.")
