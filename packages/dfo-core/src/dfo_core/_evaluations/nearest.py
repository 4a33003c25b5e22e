"""Finds the points nearest to a given one, among many that keep coming."""

from typing import TYPE_CHECKING

import numpy as np

from dfo_core._numerics.arrays import Array

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Fewer points than this are compared one by one.
_SMALLEST_TREE = 256


class NearestPoints:
    """A list of k-d trees, each at least twice the size of the next, and a few loose points.

    A point takes part in a logarithmic number of builds, and a query asks as many trees.
    """

    def __init__(self, size: int) -> None:
        self._trees: list[KDTree] = []
        self._loose = np.empty((0, size))
        self.count = 0

    def extend(self, points: Array) -> None:
        from scipy.spatial import KDTree  # noqa: PLC0415  (a worker starts faster without SciPy)

        self._loose, self.count = np.vstack([self._loose, points]), self.count + len(points)
        if len(self._loose) >= _SMALLEST_TREE:
            while self._trees and self._trees[-1].n < 2 * len(self._loose):
                self._loose = np.vstack([self._trees.pop().data, self._loose])
            self._trees.append(KDTree(self._loose))
            self._loose = self._loose[:0]

    def find(self, x: Array, count: int) -> list[int]:
        """The places of up to `count` points in the order of their coming, the nearest first."""
        distances, places, first = [], [], 0
        for tree in self._trees:
            found = tree.query(x, list(range(1, 1 + min(count, tree.n))))
            distances.append(found[0])
            places.append(first + found[1])
            first += tree.n
        distances.append(np.linalg.norm(self._loose - x, axis=1))
        places.append(np.arange(first, self.count))
        order = np.argsort(np.concatenate(distances), kind="stable")[:count]
        nearest: list[int] = np.concatenate(places)[order].tolist()
        return nearest
