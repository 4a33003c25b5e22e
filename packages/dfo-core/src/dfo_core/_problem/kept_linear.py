"""Linear constraints with `keep_feasible`, which are checked before a point costs anything."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.oracle import is_outside
from dfo_core._problem.variables import SearchSpace

_ROUNDING = 1e-12


class KeptLinear:
    """An inequality must hold exactly. A row that is `pinned` to its limit cannot, in floats.

    Those are the equalities, and the inequalities that the other rows force to be equalities.
    They may be off by rounding, or by as much as they were at the start.
    """

    def __init__(self, space: SearchSpace, constraints: Sequence[Constraint]) -> None:
        self._space = space
        self._rows = {
            i: c
            for i, c in enumerate(constraints)
            if c.matrix is not None and c.keep_feasible.any()
        }
        self._limits = {i: c.kept_limits() for i, c in self._rows.items()}
        self._off_at_start = {
            i: np.maximum(
                np.maximum(c.lower - c.matrix @ space.x0, c.matrix @ space.x0 - c.upper), 0
            )
            for i, c in self._rows.items()
        }
        self.pinned: dict[int, Mask] = self._find_pinned() if self._rows else {}
        for i, pinned in self.pinned.items():
            if (pinned & (abs(self._rows[i].matrix) @ space.is_logarithmic > 0)).any():
                raise ValueError(
                    f"{self._rows[i].name} keeps an equality, which is no longer linear under "
                    "log_scale. Set keep_feasible=False, or log_scale=False for its variables."
                )

    def is_broken(self, i: int, x: Array, values: Array) -> bool:
        if i not in self._rows:
            return False
        lower, upper = self._limits[i]
        if self.pinned[i].any():
            slack = self.pinned[i] * (self._off_at_start[i] + self._rounding(i, x))
            lower, upper = lower - slack, upper + slack
        return is_outside(values, (lower, upper))

    def _rounding(self, i: int, x: Array) -> Array:
        size = np.abs(x)
        size[self._space.free] += self._space.scale * ~self._space.is_logarithmic[self._space.free]
        rounding: Array = _ROUNDING * (abs(self._rows[i].matrix) @ size)
        return rounding

    def _find_pinned(self) -> dict[int, Mask]:
        """The limits that the start meets, and that no feasible direction leaves."""
        space, normals, owners = self._space, [], []
        pinned = {i: c.keep_feasible & (c.lower == c.upper) for i, c in self._rows.items()}
        for i, (lower, upper) in self._limits.items():
            matrix = self._rows[i].matrix
            values, rounding = matrix @ space.x0, self._rounding(i, space.x0)
            for sign, slack in ((1.0, upper - values), (-1.0, values - lower)):
                rows = np.flatnonzero(slack <= rounding + np.where(pinned[i], np.inf, 0.0))
                normals.append(sign * sparse.csr_array(matrix[rows]).toarray()[:, space.free])
                owners += [(i, row) for row in rows]
        if all(pinned[i][row] for i, row in owners) or not space.free.any():
            return pinned
        outward = np.vstack(normals) * space.rates(space.start)
        outward /= np.maximum(np.abs(outward).max(axis=1, keepdims=True), 1e-300)
        sides = zip(space.start <= space.lower, space.start >= space.upper, strict=True)
        box = [(0.0 if low else -np.inf, 0.0 if high else np.inf) for low, high in sides]
        cost = np.append(np.zeros(len(box)), -np.ones(len(owners)))
        matrix = np.hstack([outward, np.eye(len(owners))])
        found = linprog(
            cost, matrix, np.zeros(len(owners)), bounds=box + [(0.0, 1.0)] * len(owners)
        )
        if found.x is not None:
            for (i, row), gain in zip(owners, found.x[len(box) :], strict=True):
                pinned[i][row] |= gain < 0.5
        return pinned
