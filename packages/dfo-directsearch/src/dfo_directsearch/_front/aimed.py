"""A problem of one objective that aims at a gap: lower one objective, and limit the others."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfo_core.engine import Array, Point, Problem
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._front.front import Front


class Aimed:
    """`problem` minimises the scaled objective `lead`, with the others up to their `levels`.

    An infinite level is none. The constraints are divided by their `sizes`. It is also that
    problem's archive.
    """

    def __init__(
        self, whole: Problem, front: Front, start: Point, lead: int, levels: Array, sizes: Array
    ) -> None:
        self._archive, self._origin, self._extents = front.archive, front.origin, front.extents
        self._levels, self._is_held, self._sizes = levels, np.isfinite(levels), sizes
        self._weights = np.where(np.arange(levels.size) == lead, 1.0, tuning.TIE_BREAK)
        self._whole, count = whole, int(self._is_held.sum())
        self._tolerances = np.append(np.full(count, tuning.LEVEL_TOL), whole.tolerances / sizes)
        self._n_ineq = whole.n_ineq + count
        self.problem = replace(
            whole,
            start=self.aim(start),
            n_ineq=self._n_ineq,
            keep_feasible=np.pad(whole.keep_feasible, (count, 0)),
            linear=np.pad(whole.linear, (count, 0)),
            pinned=np.pad(whole.pinned, (count, 0)),
            linear_jacobian=lambda: whole.linear_jacobian() / sizes[whole.linear, None],
            own_tolerances=self._tolerances,
            tol=max(whole.tol, tuning.ROUGH_TOL),
            archive=self,
        )

    def aim(self, point: Point) -> Point:
        """A point of the whole problem, as one of this."""
        if point.row is None:
            values = np.concatenate([[math.inf], np.nan * self._levels[self._is_held], point.c])
            values[values.size - point.c.size :] /= self._sizes
        else:
            values = self.take([point.row])[1][0]
        c = values[1:]
        amounts = np.append(c[: self._n_ineq], np.abs(c[self._n_ineq :]))
        shares = np.fmax.reduce(amounts / np.fmax(self._tolerances, 1e-300), initial=0.0)
        violation = math.inf if point.failed else shares * (self._whole.feasibility_tol or 1e-300)
        return replace(point, f=float(values[0]), c=c, violation=float(violation))

    def take(self, rows: Sequence[int]) -> tuple[Array, Array]:
        xs, values = self._archive.take(rows)
        scaled = (self._archive.objectives(rows) - self._origin) / self._extents
        f = 1 + np.where(np.isnan(scaled[:, 0]), np.inf, scaled @ self._weights)
        held = (scaled - self._levels)[:, self._is_held]
        return xs, np.column_stack([f, held, values[:, 1:] / self._sizes])

    @property
    def best(self) -> Point:
        return self.problem.start

    def values(self) -> tuple[Array, Array]:
        values = self.take(self._archive.rows)[1]
        return values[:, 0], values[:, 1:]

    def point(self, index: int) -> Point:
        return self.aim(self._archive.point(index))

    def at(self, row: int) -> Point:
        return self.aim(self._archive.at(row))

    def near(self, x: Array, count: int) -> list[int]:
        return self._archive.near(x, count)

    def forget(self, point: Point) -> None:
        """A front keeps one value of each point."""
