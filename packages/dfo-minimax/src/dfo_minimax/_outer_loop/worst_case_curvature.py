"""The curvature that the worst case gains by moving with `x`, which fixed scenarios cannot show.

At a smooth peak in `u` it is `-f_xu f_uu⁻¹ f_ux`. Without it the method is one of cutting planes,
and converges slowly.
"""

import numpy as np

from dfo_core.engine import Bfgs, Steps
from dfo_minimax._models.stencil import AlongX, add_points
from dfo_minimax._values.design import Design
from dfo_minimax._values.value_table import ValueTable
from dfo_minimax._values.working_set import Scenario

# Gradients for the secant come from points at this share of the step, or this many times as far.
_STENCIL, _WINDOW = 0.1, 3.0


class WorstCaseCurvature:
    """`matrix` is a BFGS estimate of that curvature, and zero until a worst case has moved."""

    def __init__(self, table: ValueTable) -> None:
        self._table = table
        self._bfgs: Bfgs | None = None
        self.matrix = np.zeros((table.unit.size, table.unit.size))

    def learn(
        self, start: Design, design: Design, moves: list[tuple[Scenario, Scenario]]
    ) -> Steps[None]:
        """A BFGS update from the step to `design`, and how the active scenarios moved there."""
        table = self._table
        step = (design.x - start.x) / table.unit
        square, change = float(step @ step), np.zeros(step.size)
        moves = [(old, new) for old, new in moves if old.weight > 0]
        gain = sum(old.weight * (design.value(new.u) - design.value(old.u)) for old, new in moves)
        if not square > 0:
            return
        if gain > 0:
            scenarios = list(dict.fromkeys(scenario for move in moves for scenario in move))
            slices, radius = [AlongX(table, design, s.u) for s in scenarios], _STENCIL * square**0.5
            near_sets = yield from add_points(table, slices, radius, _WINDOW)
            by_scenario = dict(zip(scenarios, near_sets, strict=True))
            for old, new in moves:
                ours, theirs = (by_scenario[s].quadratic(old.hessian, radius) for s in (new, old))
                change += old.weight * (ours.gradients[0] - theirs.gradients[0])
        if self._bfgs is None and change @ step > 0:
            diagonal = np.full(step.size, change @ step / square)
            self._bfgs = Bfgs(np.ones(step.size), 0 * step, diagonal)
        if self._bfgs is not None:
            self._bfgs.update(step, change)
            self.matrix = self._bfgs.matrix.copy()
