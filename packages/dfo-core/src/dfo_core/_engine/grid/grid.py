"""The values that integer and stepped variables may take, as an algorithm sees them."""

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.logarithms import from_logarithms, to_logarithms


class Grid:
    """The driver moves each requested point to the `nearest` one on this grid.

    `mask` marks the variables that lie on it. Their values are numbered by whole indices, and are
    not evenly spaced under `log_scale`. The methods take one point, or rows of them.
    """

    def __init__(self, steps: Array, scale: Array, anchors: Array) -> None:
        self.mask: Mask = steps > 0
        self._all = steps, scale, anchors
        self._steps, self._scale, self._anchors = (part[self.mask] for part in self._all)

    def indices(self, x: Array) -> Array:
        """An entry for each variable in `mask`; fractional between two of its values."""
        indices: Array = from_logarithms(x[..., self.mask] * self._scale, self._anchors)
        return indices / self._steps

    def values(self, indices: Array) -> Array:
        """The inverse of `indices`. It knows nothing of the bounds."""
        return to_logarithms(indices * self._steps, self._anchors) / self._scale

    def nearest(self, x: Array) -> Array:
        """A point within the bounds stays within them."""
        return self.moved(x, 0.0)

    def moved(self, x: Array, counts: Array | float) -> Array:
        """The nearest point, with the variables in `mask` moved by so many steps."""
        values = self.values(np.rint(self.indices(x)) + counts)
        moved = np.broadcast_to(x, (*values.shape[:-1], self.mask.size)).copy()
        moved[..., self.mask] = values
        return moved

    def spacing(self, x: Array) -> Array:
        """The distance to each variable's nearer neighbour; zero for a continuous one."""
        return np.minimum(self.moved(x, 1.0) - x, x - self.moved(x, -1.0))

    def of(self, which: Mask) -> "Grid | None":
        """The grid of only these variables; `None` if they are all continuous."""
        return Grid(*(part[which] for part in self._all)) if self.mask[which].any() else None
