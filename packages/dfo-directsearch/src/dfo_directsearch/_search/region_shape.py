"""The shape of the trust region, learnt from the curvature."""

import numpy as np

from dfo_core.engine import Array
from dfo_directsearch import _tuning as tuning


class RegionShape:
    """A step is `axes @ u`, and the trust region is a ball in `u`. `inverse` maps back.

    The least-change rule of the models uses the same lengths. In a narrow valley that gives it
    the advantage that BFGS has over an update in fixed coordinates.
    """

    def __init__(self, basis: Array) -> None:
        self.axes, self.inverse = basis, basis.T
        self._basis, self._sizes = basis, np.ones(len(basis))

    def grow(self, sizes: Array) -> None:
        """Follow variables that have outgrown their scale."""
        if (sizes > 1.2 * self._sizes).any():
            sizes = np.maximum(sizes, self._sizes)
            axes, self._sizes = self.axes * (sizes / self._sizes)[:, None], sizes
            self._set(self._basis @ (self._basis.T @ axes))

    def reset(self) -> None:
        self._set(self._basis @ (self._basis.T @ (self._sizes[:, None] * self._basis)))

    def learn(self, hessian: Array, steps: int) -> None:
        """Stretch towards the flat directions of `hessian`, by the share due to `steps` steps."""
        curvatures, directions = np.linalg.eigh(self.axes.T @ hessian @ self.axes)
        curvatures = np.abs(curvatures)
        if curvatures.max() > 0:
            logs = np.log(np.maximum(curvatures / curvatures.max(), tuning.FLATTEST))
            stretch = np.exp(-0.5 * tuning.SHAPE_RATE * steps / logs.size * (logs - logs.mean()))
            self._set(self.axes @ (directions * stretch) @ directions.T)

    def _set(self, axes: Array) -> None:
        left, lengths, right = np.linalg.svd(axes / self._sizes[:, None], full_matrices=False)
        lengths = np.maximum(lengths, lengths[0] / tuning.MOST_STRETCH)
        lengths /= np.exp(np.log(lengths).mean())
        self.axes = self._sizes[:, None] * (left * lengths) @ right
        self.inverse = (right.T / lengths) @ left.T / self._sizes
