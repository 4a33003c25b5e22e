"""A BFGS estimate of the Hessian, started from the curvature that a sweep measures."""

import math

import numpy as np

from dfo_core.engine import Array, Point

_EPSILON = 2.0**-52
# Powell's damping: the least share of the old curvature that is kept along a step.
_DAMPING = 0.2
# BFGS corrects too large a matrix slowly, so an update may first scale it down, by this at most.
_DEFLATION = 0.5
# Where the sweep found no curvature, a first step moves a variable by this many times its size.
_FIRST_REACH = 10.0
# Difference steps are at least this share of a variable's size.
_SHORTEST = 1e-10


class Curvature:
    def __init__(self, sizes: Array, gradient: Array, diagonal: Array) -> None:
        diagonal = np.fmax(np.abs(diagonal), np.abs(gradient) / (_FIRST_REACH * sizes))
        known = np.isfinite(diagonal) & (diagonal > 0)
        typical = float(np.exp(np.log(diagonal[known]).mean())) if known.any() else 1.0
        self.matrix = np.diag(np.where(known, diagonal, typical))

    def update(self, step: Array, change: Array) -> None:
        """Learn from a step and the change of the gradient along it."""
        image = self.matrix @ step
        expected, seen = float(step @ image), float(step @ change)
        if not (1e-300 < expected < math.inf and math.isfinite(change @ change)):
            return
        if 0 < seen < expected:
            factor = max(seen / expected, _DEFLATION)
            self.matrix *= factor
            image, expected = factor * image, factor * expected
        if seen < _DAMPING * expected:
            share = (1 - _DAMPING) * expected / (expected - seen)
            change, seen = share * change + (1 - share) * image, _DAMPING * expected
        self.matrix += change[:, None] * (change / seen)
        self.matrix -= image[:, None] * (image / expected)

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
