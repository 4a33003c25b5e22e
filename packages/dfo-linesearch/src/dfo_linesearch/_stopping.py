"""When LOG-DFL stops, and what it tries first. The thesis has no stopping rule beyond the steps."""

from dataclasses import dataclass

import numpy as np

from dfo_core.engine import (
    Array,
    Point,
    VariableScales,
)
from dfo_linesearch._acceleration import Acceleration
from dfo_linesearch._coordinate_search import CoordinateSearch
from dfo_linesearch._sweep import Sweep

# Sweeps confirm a solution of the SQP steps down to this multiple of the tolerance. Shorter
# steps would only nibble at the margin that those keep from the barrier.
_CONFIRMATION = 1000


@dataclass(frozen=True)
class StoppingRule:
    scales: VariableScales
    coordinates: CoordinateSearch
    acceleration: Acceleration

    def is_met(self, sweep: Sweep, point: Point, multipliers: Array) -> bool:
        """Whether the steps are below `tol`, and neither finer units nor a harder penalty help."""
        scales, solved = self.scales, self.acceleration.has_solved(point)
        moves = np.maximum(self.coordinates.steps, np.abs(point.x - sweep.start.x))
        if not scales.is_negligible(point.x, moves / (_CONFIRMATION if solved else 1)):
            return False
        second = np.nan_to_num(sweep.slopes.second)
        if scales.refine(point, second[0] + multipliers @ second[1:]):
            self.acceleration.restart()
            return False
        return solved or not self.coordinates.harden(point)
