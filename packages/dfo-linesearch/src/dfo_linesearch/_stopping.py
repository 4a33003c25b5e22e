"""When LOG-DFL stops, and what it tries first. The thesis has no stopping rule beyond the steps."""

from dataclasses import dataclass

import numpy as np

from dfo_core import Status
from dfo_core.engine import (
    Array,
    Merit,
    Point,
    Problem,
    Steps,
    Stop,
    VariableScales,
    stop_at_rest,
    stop_if_stationary,
)
from dfo_linesearch._acceleration import Acceleration
from dfo_linesearch._coordinate_search import CoordinateSearch
from dfo_linesearch._sweep import Sweep

# Sweeps confirm a solution of the SQP steps down to this multiple of the tolerance. Shorter
# steps would only nibble at the margin that those keep from the barrier.
_CONFIRMATION = 1000


@dataclass(frozen=True)
class StoppingRule:
    problem: Problem
    scales: VariableScales
    merit: Merit
    coordinates: CoordinateSearch
    acceleration: Acceleration

    def check(self, sweep: Sweep, point: Point, multipliers: Array) -> Steps[Point | Stop]:
        """The point to go on from, or the end of the run."""
        scales, solved = self.scales, self.acceleration.has_solved(point)
        moves = np.maximum(self.coordinates.steps, np.abs(point.x - sweep.start.x))
        if not scales.is_negligible(point.x, moves / (_CONFIRMATION if solved else 1)):
            return point
        second = np.nan_to_num(sweep.slopes.second)
        if scales.refine(point, second[0] + multipliers @ second[1:]):
            self.acceleration.restart()
            return point
        if not solved and self.coordinates.harden(point):
            return point
        stop = yield from stop_at_rest(sweep.point, sweep.failed)
        if solved or stop.status != Status.CONVERGED:
            return stop
        # One failed point can bar steps that halve. The retries have looked past it.
        if sweep.failed and (best := self.acceleration.best_in_history(point)) is not point:
            return best
        if not point.c.size:
            return stop
        return (yield from stop_if_stationary(self.problem, scales, point, self.merit.barrier))
