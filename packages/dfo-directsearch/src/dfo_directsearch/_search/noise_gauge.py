"""Measures the noise where the models have stalled, to tell it from other causes."""

from dfo_core.engine import Array, Point, Steps, noise_along
from dfo_directsearch._run_state import RunState


class NoiseGauge:
    """It remembers its last measurement."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._last: tuple[Point, Array] | None = None

    def measure(self, point: Point) -> Steps[Array]:
        """A bound for each output, which is zero if that is smooth."""
        if self._last is None or self._last[0] is not point:
            problem, polytope, x = self._state.problem, self._state.polytope, point.x
            offset = 0.1 * self._state.scales.units(x) * problem.rng.uniform(0.5, 1, x.size)
            offset = polytope.basis @ (polytope.basis.T @ (offset * problem.roomier_sides(x)))
            direction = 10 * (polytope.nearest(x + offset) - x)
            self._last = point, (yield from noise_along(problem, point, direction))
        return self._last[1]
