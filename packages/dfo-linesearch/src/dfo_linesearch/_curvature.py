"""What the line-search solvers make of their curvature estimate."""

import math

import numpy as np

from dfo_core.engine import Array, Bfgs, Point

_EPSILON = 2.0**-52
# Difference steps are at least this share of a variable's size.
_SHORTEST = 1e-10


class Curvature(Bfgs):
    def difference_steps(self, point: Point, size: Array, longest: float) -> Array:
        """Forward steps that balance rounding in the objective against its curvature."""
        balanced = 2 * np.sqrt(_EPSILON * abs(point.f) / self.matrix.diagonal())
        shortest = np.maximum(_SHORTEST * size, 1e-14 * np.abs(point.x))
        steps: Array = np.fmin(np.fmax(balanced, shortest), longest * size)
        return steps

    def catch_up(self, gradient: Array, moves: Array) -> Array:
        """Correct a sweep's gradient for the moves that came after each of its entries."""
        return gradient + np.triu(self.matrix, 1) @ moves if moves.any() else gradient


def parabola_minimum(slope: float, length: float, change: float) -> float:
    """The minimiser of the parabola with this slope at zero and this change at `length`."""
    bend = change - slope * length
    return -slope * length * length / (2 * bend) if bend > 0 else math.inf
