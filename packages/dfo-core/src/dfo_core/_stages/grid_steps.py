"""The stage for variables with `integrality` or `granularity`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dfo_core._engine.grid.check import GridCheck
from dfo_core._engine.grid.descent import descend_on_grid
from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.linear import binds_grid
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, Stop
from dfo_core._engine.success.check import Finding
from dfo_core._numerics.arrays import Array
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Search, Stage, Start


@dataclass(frozen=True)
class GridSteps(Stage):
    """Moves the variables that lie on a grid, and has the `SuccessTest` try their neighbours."""

    continuous: Callable[[Problem], Steps[Stop]]
    """The local algorithm for the continuous variables, while those on the grid are held."""
    searches_grid: bool = False
    """Whether the method's own algorithm moves on `Problem.grid`. If not, this stage does."""

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        if run.problem.grid is None:
            return inner
        neighbours = GridCheck(self.continuous)

        def follower() -> Follower:
            limits = run.circumstances(run.problem.start).limits
            return Follower(run.problem, self.continuous, limits)

        def search(start: Start) -> Steps[Stop]:
            first = run.problem.start
            # An equality leaves so few points on a grid that steps would hardly find one.
            if binds_grid(run.problem, run.problem.is_equality):
                met = yield from follower().meet_linear(first)
                if met is not first and met.f < math.inf:
                    yield from run.restart(met.x, np.ones(met.x.size))
            return (
                yield from inner.run(start) if self.searches_grid else descend_on_grid(follower())
            )

        def check(point: Point, sizes: Array, earlier: Finding | None) -> Steps[Finding]:
            return neighbours.run(
                run.problem, point, sizes, run.circumstances(point), run.reports.noise
            )

        return replace(inner, run=search, check=check)
