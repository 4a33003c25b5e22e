"""The values that integer and stepped variables may take, as an algorithm sees them."""

from typing import Any

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.logarithms import from_logarithms, to_logarithms


class Grid:
    """The driver moves each requested point to the `nearest` one on this grid.

    `mask` marks the variables that lie on it. Their values are numbered by whole indices, and are
    not evenly spaced under `log_scale` or `choices`. Those of the `nominal` variables stand for
    options without an order. The methods take one point, or rows of them.
    """

    def __init__(
        self,
        steps: Array,
        scale: Array,
        anchors: Array,
        choices: np.ndarray | None = None,
        nominal: Mask | None = None,
    ) -> None:
        """`choices` has for each variable `None`, or its two or more values in order."""
        self.mask: Mask = steps > 0
        self.nominal: Mask = np.zeros(steps.size, bool) if nominal is None else nominal
        choices = np.full(steps.size, None) if choices is None else choices
        self._all = steps, scale, anchors, choices, self.nominal
        self._steps, self._scale, self._anchors = (part[self.mask] for part in self._all[:3])
        self._lists = {k: one for k, one in enumerate(choices[self.mask]) if one is not None}
        self.is_uneven: Mask = (anchors != 0) | np.array([one is not None for one in choices], bool)

    def indices(self, x: Array) -> Array:
        """An entry for each variable in `mask`; fractional between two of its values."""
        values = from_logarithms(x[..., self.mask] * self._scale, self._anchors)
        indices: Array = values / self._steps
        for k, listed in self._lists.items():
            indices[..., k] = _continued(values[..., k], listed, np.arange(listed.size))
        return indices

    def values(self, indices: Array) -> Array:
        """The inverse of `indices`. It knows nothing of the bounds."""
        values = indices * self._steps
        for k, listed in self._lists.items():
            values[..., k] = _continued(indices[..., k], np.arange(listed.size), listed)
        return to_logarithms(values, self._anchors) / self._scale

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
        parts: list[Any] = [part[which] for part in self._all]
        return Grid(*parts) if self.mask[which].any() else None


def _continued(at: Array, places: np.ndarray, values: np.ndarray) -> Array:
    """Linear interpolation, which carries on beyond the ends as the outermost gaps do."""
    slopes = np.diff(values) / np.diff(places)
    beyond = np.minimum(at - places[0], 0) * slopes[0] + np.maximum(at - places[-1], 0) * slopes[-1]
    return np.asarray(np.interp(at, places, values) + beyond)
