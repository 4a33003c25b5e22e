"""Regions in which a simulation fails, or returns a stand-in for its outputs."""

import hashlib

import numpy as np

from benchmarks.stress.constraints import Row

_FAILED, _HUGE = (np.nan, np.nan, np.inf, -np.inf), (1e20, 1e100, 1e200, 1.7e308)


class Spoiler:
    """Replaces the `outputs` by `junk`: at scattered points, beyond a `wall`, or in some cells.

    The start is never hit. `cell` is the side of the cells in natural variables.
    """

    def __init__(self, rng, case, kind):
        self._case, self.wall, self.cell = case, None, None
        self._start = case.to_natural(case.first)
        self.is_stand_in = kind == "stand-in"
        self.junk = np.full(case.factors.size, rng.choice(_HUGE if self.is_stand_in else _FAILED))
        if self.is_stand_in and case.is_deterministic:
            sizes = case.factors * np.maximum(1, np.abs(case.values(self._start)))
            modest = np.abs(case.offsets) + 10.0 ** rng.integers(6, 16) * sizes
            self.junk = modest if rng.random() < 0.7 else np.maximum(modest, self.junk)
        self.outputs = np.arange(case.factors.size) == 0
        # A huge constraint would make the constants of a safe run invalid.
        if rng.random() < 0.5 and not (self.is_stand_in and case.is_safe):
            self.outputs = np.roll(self.outputs, rng.integers(self.outputs.size))
            self.outputs |= case.is_deterministic and rng.random() < 0.5
        shape = rng.choice(["scattered", "wall", "patches"][: 3 if case.is_deterministic else 2])
        self.label, self._share = f"{kind}: {shape}", rng.choice([0.02, 0.1, 0.4])
        if shape == "wall":
            slack = rng.choice([1e-6, 0.3, 1, 3])
            self.wall = Row(0.0, rng.normal(size=case.size)).through(self._start, -slack)
        elif shape == "patches":
            self.cell, self._share = rng.choice([1e-3, 0.02, 0.2, 1]), rng.choice([0.1, 0.3])
            self._corner = self._start - self.cell * rng.uniform(0.01, 0.99, case.size)

    def hits(self, x):
        if self.wall is None and self.cell is None:
            return self._is_drawn(x) and not np.array_equal(x, self._case.first)
        return self.covers(self._case.to_natural(x))

    def covers(self, z):
        """Whether `z` lies in a region of junk. Scattered points make no region."""
        if self.cell is None:
            return self.wall is not None and self.wall(z) > 0
        index = self._index(z)
        return index.any() and self._is_drawn(index)

    def cell_around(self, z):
        """The lower and the upper corner, just inside."""
        return self._corner + self.cell * (self._index(z) + np.array([[1e-9], [1 - 1e-9]]))

    def _index(self, z):
        return np.floor((z - self._corner) / self.cell) + 0.0

    def _is_drawn(self, array):
        digest = hashlib.blake2b(array.tobytes(), digest_size=4, salt=b"%d" % self._case.number)
        return int.from_bytes(digest.digest()) < self._share * 2**32
