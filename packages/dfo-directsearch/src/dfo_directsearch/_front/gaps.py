"""What a front leaves undominated, as boxes, and the hypervolume that a point would add."""

from dataclasses import dataclass, replace

import numpy as np

from dfo_core.engine import Array

# The mean of a logistic variable's positive part fits a normal one's at this ratio of their scales.
_LOGISTIC = 0.58


@dataclass(frozen=True, eq=False)
class Gaps:
    """Each gap lies below a corner of the dominated region (Klamroth, Lacour and Vanderpooten).

    `walls[g, j]` are the objectives of the point that bounds gap `g` in objective `j`, and
    `rows[g, j]` is its row. Where no point does, the wall is infinite, and the row is -1.
    """

    walls: Array
    rows: np.ndarray

    @classmethod
    def open(cls, count: int) -> "Gaps":
        """The one gap of an empty front in `count` objectives."""
        return cls(np.where(np.eye(count), np.inf, -np.inf)[None], np.full((1, count), -1))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray) -> "Gaps":
        return Gaps(self.walls[which], self.rows[which])

    @property
    def corners(self) -> Array:
        return np.asarray(self.walls.diagonal(axis1=1, axis2=2))

    def adding(self, values: Array, row: int) -> "Gaps":
        """Each gap that holds the new point gives way to up to one for each objective."""
        is_split = np.asarray((values < self.corners).all(axis=1))
        if not is_split.any():
            return self
        split, own = self[is_split], np.eye(values.size, dtype=bool)
        gap, side = np.nonzero(values >= np.where(own, -np.inf, split.walls).max(axis=1))
        new, kept = split[gap], self[~is_split]
        new.walls[np.arange(gap.size), side], new.rows[np.arange(gap.size), side] = values, row
        return Gaps(np.vstack([kept.walls, new.walls]), np.vstack([kept.rows, new.rows]))

    def scaled(self, origin: Array, extents: Array) -> "Gaps":
        return replace(self, walls=(self.walls - origin) / extents)

    def extents(self, reference: float) -> tuple[Array, Array]:
        """The box that the points around each gap span with its corner, up to the `reference`."""
        high = np.minimum(self.corners, reference)
        low = np.where((self.rows >= 0)[..., None], self.walls, np.inf).min(axis=1)
        return np.minimum(low, high), high

    def gains(self, means: Array, deviations: Array, floor: Array, reference: Array) -> Array:
        """The hypervolume from `floor` to `reference` that each prediction is expected to add.

        The gaps are cut to boxes that do not overlap, so the gain is a sum of products.
        """
        earlier = np.triu(np.ones(self.walls.shape[1:], bool), 1)
        low = np.where(earlier, self.walls, -np.inf).max(axis=1)
        sides, volumes = np.clip([low, self.corners], floor, reference), 1.0
        for j, (mean, deviation) in enumerate(zip(means.T, deviations.T, strict=True)):
            levels, places = np.unique(sides[..., j], return_inverse=True)
            below, scale = levels[:, None] - mean, _LOGISTIC * deviation + 1e-300
            tails = np.exp(-np.minimum(np.abs(below) / scale, 50.0))
            depths = np.maximum(below, 0) + scale * np.log1p(tails)
            lower, upper = places.reshape(2, -1)
            volumes = volumes * (depths[upper] - depths[lower])
        return np.asarray(np.sum(volumes, axis=0))
