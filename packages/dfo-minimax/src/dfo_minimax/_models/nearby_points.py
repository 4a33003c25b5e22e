"""Models of one function around one point, from past evaluations. They serve in `x` and in `u`."""

import math
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeqp3, dgesv

from dfo_core.engine import Array, FitWeights, Quadratics, fit_quadratics

Indices: TypeAlias = NDArray[np.integer]

# A point spans a new direction if it reaches this share of the radius in it.
_POISED = 0.1
# A value this far above the centre's is a simulator's code for failure, and would swamp a model.
_FAILURE_CODE = 1e15
# Variances at the typical distance, over that of the Hessian's error: cubic terms, and the rest.
_CUBIC, _REST = 3e-4, 1e-8


class NearbyPoints:
    """Past points as `steps` from a centre, with the `changes` of value, nearest first."""

    def __init__(
        self,
        steps: Array,
        values: Array,
        value: float,
        resolution: float,
        is_copy: bool = False,
        size: float = math.inf,
    ) -> None:
        """Points within `resolution` differ from the centre by rounding alone, and are left out.

        `is_copy` says that the centre failed, and that its `value` is that of a very near point.
        Values that dwarf both that and their plausible `size` are left out too.
        """
        self._is_copy, self._resolution = is_copy, resolution
        self._ceiling = value + _FAILURE_CODE * max(size, abs(value))
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        usable = np.flatnonzero((lengths > resolution) & (values < self._ceiling))
        order = usable[np.argsort(lengths[usable], kind="stable")]
        self.steps, self.lengths, self.changes = steps[order], lengths[order], values[order] - value

    def admits(self, value: float) -> bool:
        """Whether a model can use `value`."""
        return value < self._ceiling

    def spanning(self, radius: float, window: float) -> Indices:
        """The indices of well-poised points within `window` times `radius`, at most `n`."""
        # Rounding may have put a point that was placed on the rim just beyond it.
        count = int(np.searchsorted(self.lengths, window * radius * (1 + 1e-6) + self._resolution))
        rows = self.steps[:count] / np.maximum(self.lengths[:count], radius)[:, None]
        return _independent(rows, _POISED)

    def complete(self, spanning: Indices, candidates: Array) -> Indices:
        """The indices of the candidate steps that best span what the `spanning` points leave."""
        if not len(candidates):
            return np.empty(0, int)
        longest = np.linalg.norm(candidates, axis=1).max()
        if spanning.size:
            basis = np.linalg.qr(self.steps[spanning].T)[0]
            candidates = candidates - candidates @ basis @ basis.T
        return _independent(candidates, 1e-6 * longest)

    def linear(self, spanning: Indices) -> Array:
        """The gradient that interpolates the `spanning` points."""
        steps, changes = self.steps[spanning], self.changes[spanning]
        is_square = spanning.size == steps.shape[1]
        solution = dgesv(steps, changes)[2] if is_square else np.linalg.lstsq(steps, changes)[0]
        return np.asarray(solution, float)

    def quadratic(
        self, prior: Array | None, radius: float, most: int = 0, stretch: Array | float = 1.0
    ) -> Quadratics:
        """The model of the changes whose Hessian is nearest to `prior`; flat if there is none.

        It uses the nearest few points for each variable, or the `most` if that is more. The
        Hessian's change is measured for steps times `stretch`.
        """
        size = self.steps.shape[1]
        prior = np.zeros((size, size)) if prior is None else prior
        # The point from which the centre's value was copied would show a false slope of zero.
        copied = np.flatnonzero(self.changes == 0)[: int(self._is_copy)]
        used = np.delete(np.arange(len(self.steps)), copied)
        used = used[: max(min((size + 1) * (size + 2) // 2 + size, 6 * size, 2 * size + 60), most)]
        found, guess = None, Quadratics(np.zeros(1), np.zeros((1, size)), prior[None])
        if used.size:
            frame = stretch * np.eye(size) / max(radius, self.lengths[used[:size][-1]])
            weights = FitWeights(frame, _CUBIC, rest=_REST)
            found = fit_quadratics(self.steps[used], self.changes[used, None], guess, weights)
        return replace(guess, hessians=0 * guess.hessians) if found is None else found[0]


def _independent(rows: Array, least: float) -> Indices:
    """Rows chosen greedily, each at least `least` away from the span of those before it."""
    if not rows.size:
        return np.empty(0, int)
    packed, order, *_ = dgeqp3(rows.T)
    chosen: Indices = order[: np.count_nonzero(np.abs(packed.diagonal()) > least)] - 1
    return chosen
