"""A positive definite estimate of a Hessian."""

import math
from typing import Self

import numpy as np

from dfo_core._numerics.arrays import Array

# Powell's damping: the least share of the old curvature that is kept along a step.
_DAMPING = 0.2
# BFGS corrects too large a matrix slowly, so an update may first scale it down, by this at most.
_DEFLATION = 0.5
# Where no curvature is known, a first step moves a variable by this many times its size.
_FIRST_REACH = 10.0
# A measured curvature counts as at least this share of the one that is assumed without it.
_FLATTEST = 0.01


class Bfgs:
    """The damped BFGS `matrix`. It starts from `diagonal`, filled in where that is NaN or flat."""

    def __init__(self, sizes: Array, gradient: Array, diagonal: Array) -> None:
        diagonal = np.fmax(np.abs(diagonal), np.abs(gradient) / (_FIRST_REACH * sizes))
        known = np.isfinite(diagonal) & (diagonal > 0)
        typical = float(np.exp(np.log(diagonal[known]).mean())) if known.any() else 1.0
        self.matrix = np.diag(np.where(known, diagonal, typical))

    @classmethod
    def first(cls, sizes: Array, gradient: Array, curvatures: Array | None = None) -> Self:
        """A first matrix. Without `curvatures`, a step is about as long as the variables' sizes."""
        diagonal = np.abs(gradient * sizes).max() / sizes**2
        if curvatures is not None:
            diagonal = np.maximum(curvatures, _FLATTEST * diagonal)
        return cls(sizes, gradient, diagonal)

    def update(
        self, step: Array, change: Array, *, deflate: bool = True, damp: bool = True
    ) -> None:
        """Learn from a step and the change of the gradient along it.

        `deflate` first scales down a matrix that proves too large. Without `damp`, the caller
        must see to it that `step @ change` is positive.
        """
        image = self.matrix @ step
        expected, seen = float(step @ image), float(step @ change)
        if not (1e-300 < expected < math.inf and math.isfinite(change @ change)):
            return
        if deflate and 0 < seen < expected:
            factor = max(seen / expected, _DEFLATION)
            self.matrix *= factor
            image, expected = factor * image, factor * expected
        if damp and seen < _DAMPING * expected:
            share = (1 - _DAMPING) * expected / (expected - seen)
            change, seen = share * change + (1 - share) * image, _DAMPING * expected
        self.matrix += change[:, None] * (change / seen)
        self.matrix -= image[:, None] * (image / expected)
