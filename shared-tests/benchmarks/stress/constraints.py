"""Quadratic constraints of size near 1: ordinary, degenerate and inconsistent ones."""

from dataclasses import dataclass, replace

import numpy as np

DEGENERATE = ("repeated", "empty", "vertex", "opposed", "touching")
INCONSISTENT = ("crossed", "apart", "never")


@dataclass(frozen=True, eq=False)
class Row:
    """The constraint `level + slope @ z + bend * z @ z / 2`, at most or equal to zero."""

    level: float
    slope: np.ndarray
    bend: float = 0.0
    is_equality: bool = False

    def __call__(self, z):
        return self.level + ((self.slope + self.bend * z / 2) * z).sum(axis=-1)

    def through(self, z, value=0.0):
        return replace(self, level=self.level - self(z) + value)

    def opposite(self):
        return Row(-self.level, -self.slope, -self.bend)


class Rows:
    """Several constraints at once, at points along the last axis."""

    def __init__(self, rows, size):
        self._levels = np.array([row.level for row in rows], float)
        self._slopes = np.reshape([row.slope for row in rows], (-1, size))
        self._bends = np.array([row.bend for row in rows], float)

    def __call__(self, z):
        return self._levels + z @ self._slopes.T + (z * z).sum(-1)[..., None] * self._bends / 2

    def gradients(self, z):
        return self._slopes + self._bends[:, None] * z[..., None, :]

    def term_sizes(self, z):
        """The sums of the terms' sizes, to which rounding errors are proportional."""
        return (
            np.abs(self._levels) + np.abs(self._slopes) @ np.abs(z) + np.abs(self._bends) * (z @ z)
        )


def ball(centre, radius):
    return Row((centre @ centre - radius**2) / 2, -centre, 1.0)


def ordinary_rows(rng, anchor, is_safe):
    """Up to three constraints that hold at `anchor`; strictly, for a safe run."""
    rows, slacks = [], [1e-6 if is_safe else 0, 0.1, 1]
    for _ in range(rng.integers(4)):
        is_equality = not is_safe and rng.random() < 0.25
        row = Row(0.0, rng.normal(size=anchor.size), rng.choice([0, 0, 1, -0.5]), is_equality)
        rows.append(row.through(anchor, 0 if is_equality else -rng.choice(slacks)))
    return rows


def twisted_rows(rng, twist, rows, anchor, is_safe):
    """The constraints that make `rows` degenerate or inconsistent."""
    row = Row(0.0, rng.normal(size=anchor.size)).through(anchor)
    unit = row.slope / np.linalg.norm(row.slope)
    # A safe start must lie strictly inside the sides that meet here.
    corner = anchor + 0.5 * unit * is_safe
    sides = rng.normal(size=(2 * anchor.size + 1, anchor.size))
    return {
        "repeated": 2 * rows,
        "empty": [Row(-1.0 * is_safe, 0 * unit, 0, not is_safe and unit[0] > 0)],
        "vertex": [Row(0.0, side * np.sign(side @ unit)).through(corner) for side in sides],
        "opposed": [row, row.opposite()],
        "touching": [row, ball(anchor + unit, 1)],
        "crossed": [row, row.opposite().through(anchor, rng.choice([1e-3, 1]))],
        "apart": [ball(anchor + 2 * unit, 1), ball(anchor - 2 * unit, 1)],
        "never": [Row(1.0, 0 * unit, rng.choice([0, 1]), unit[0] > 0)],
    }[twist]
