"""Measures the noise where the models have stalled, to tell it from other causes."""

import numpy as np

from dfo_core.engine import Array, Point, Steps, noise_along
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._run_state import RunState


class NoiseGauge:
    """Measures the noise near a point, and remembers its last measurement."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._last: tuple[Point, Array] | None = None

    def confirms(self, levels: Array, point: Point) -> bool:
        """Whether `levels` are the last measurement, and hold at `point`."""
        return (
            self._last is not None
            and self._last[1] is levels
            and (self._state.parameters.noise is not None or self._covers(point))
        )

    def _covers(self, point: Point) -> bool:
        """Whether the last measurement holds there. Rounding grows with the values."""
        if self._last is None:
            return False
        (measured, levels), values = self._last, point.values
        allowed = np.maximum(tuning.BEYOND_NOISE * levels, tuning.SAME_VALUES * np.abs(values))
        allowed[1:] += self._state.problem.tolerances
        is_alike = levels.any() and (np.abs(values - measured.values) <= allowed).all()
        return measured is point or bool(is_alike)

    def measure(self, point: Point) -> Steps[Array]:
        """A bound for each output, which is zero if that is smooth."""
        if (stated := self._state.parameters.noise) is not None:
            self._last = self._last or (point, self._state.problem.per_output(stated, "noise_sd"))
        elif self._last is None or not self._covers(point):
            problem, polytope, x = self._state.problem, self._state.polytope, point.x
            offset = 0.1 * self._state.scales.units(x) * problem.rng.uniform(0.5, 1, x.size)
            offset = polytope.basis @ (polytope.basis.T @ (offset * problem.roomier_sides(x)))
            direction = 10 * (polytope.nearest(x + offset) - x)
            self._last = point, (yield from noise_along(problem, point, direction))
        return self._last[1]
