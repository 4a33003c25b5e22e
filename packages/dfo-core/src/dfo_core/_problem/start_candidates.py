"""The points to try in place of a start that has failed, from near to far."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.variables import SearchSpace

# Distances are powers of two times the scales. Each sweep goes through them from the nearest, and
# reaches farther than the last, so that a small region nearby is found before a remote one.
_NEAREST, _FIRST_REACH, _FURTHER, _FARTHEST = -4, 2, 4, 40
# Functions often fail on a limit itself, so a step goes only this share of the way there.
_TO_LIMIT = 0.9
# The box that covers the bounds stands for all larger ones, and gets this many times the points.
_COVERING = 4


def start_candidates(
    space: SearchSpace, constraints: Sequence[Constraint], pinned: dict[int, Mask]
) -> Iterator[Array]:
    """Scaled points without end, the same in every run. Some may repeat.

    They respect the bounds, and up to rounding the kept linear constraints. `pinned` is that of
    `KeptLinear`.
    """
    start, rng = space.start, np.random.default_rng(0)
    below, above = space.lower - start, space.upper - start
    region = _KeptRegion(space, constraints, pinned) if pinned else None
    reached = _NEAREST - 1
    for reach in itertools.count(_FIRST_REACH, _FURTHER):
        for exponent in range(_NEAREST, min(reach, _FARTHEST) + 1):
            radius = 2.0**exponent
            low, high = np.maximum(below, -radius), np.minimum(above, radius)
            covers = bool((low == below).all() and (high == above).all())
            count = max(2, start.size) * (_COVERING if covers else 1)
            steps: Iterator[Array] = map(rng.uniform, [low] * count, [high] * count)
            if exponent > reached:
                reached = exponent
                steps = itertools.chain(
                    _plain_steps(start, _TO_LIMIT * low, _TO_LIMIT * high), steps
                )
            for step in steps:
                yield space.clip(start + (step if region is None else region.inside(step, radius)))
            if covers:
                break


def _plain_steps(start: Array, low: Array, high: Array) -> Iterator[Array]:
    """All variables up, down, towards zero and away from it; then each one alone."""
    yield from (high, low, np.where(start > 0, low, high), np.where(start > 0, high, low))
    for i in range(start.size):
        for side in (high, low):
            yield np.where(np.arange(start.size) == i, side, 0.0)


class _KeptRegion:
    """The steps from the start that keep the bounds and the kept linear constraints."""

    def __init__(
        self, space: SearchSpace, constraints: Sequence[Constraint], pinned: dict[int, Mask]
    ) -> None:
        identity = sparse.eye_array(space.start.size, format="csr")
        normals, fixed = [identity, -identity], []
        slacks = [space.upper - space.start, space.start - space.lower]
        for i, is_pinned in pinned.items():
            matrix, (lower, upper) = constraints[i].matrix, constraints[i].kept_limits()
            rows = sparse.csr_array(matrix).toarray()[:, space.free] * space.rates(space.start)
            lengths = np.linalg.norm(rows, axis=1)
            lengths[lengths == 0] = 1.0
            rows, values = rows / lengths[:, None], matrix @ space.x0
            fixed.append(rows[is_pinned])
            for sign, slack in ((1.0, upper - values), (-1.0, values - lower)):
                normals.append(sparse.csr_array(sign * rows[~is_pinned]))
                slacks.append((slack / lengths)[~is_pinned])
        slack = np.concatenate(slacks)
        limiting = np.flatnonzero(slack < np.inf)
        stacked: Any = sparse.vstack(normals, "csr")
        self._normals, self._slack = stacked[limiting], slack[limiting]
        barred = np.vstack(fixed).T
        self._barred = linalg.orth(barred) if barred.size else barred
        self._centres: dict[float, Array] = {}

    def inside(self, step: Array, radius: float) -> Array:
        """The way to `step` from a point well inside, as far as it is open.

        From the start itself nearly every way may be blocked, since it is often a corner.
        """
        if radius not in self._centres:
            self._centres[radius] = self._centre(radius)
        centre = self._centres[radius]
        way = self._along_equalities(step - centre)
        rates, room = self._normals @ way, np.maximum(self._slack - self._normals @ centre, 0.0)
        length = (_TO_LIMIT * room[rates > 0] / rates[rates > 0]).min(initial=1.0)
        inside: Array = centre + length * way
        return inside

    def _centre(self, radius: float) -> Array:
        """The step within `radius` that is farthest from the nearest limit."""
        size, count = self._barred.shape
        near = np.flatnonzero(self._slack < 2 * size * radius)
        if not near.size:
            return np.zeros(size)
        rows: Any = sparse.hstack([self._normals[near], sparse.csr_array(np.ones((near.size, 1)))])
        found = linprog(
            np.append(np.zeros(size), -1.0),
            rows,
            self._slack[near] / radius,
            np.hstack([self._barred.T, np.zeros((count, 1))]),
            np.zeros(count),
            bounds=[(-1.0, 1.0)] * size + [(0.0, 1.0)],
        )
        return self._along_equalities(np.zeros(size) if found.x is None else radius * found.x[:-1])

    def _along_equalities(self, step: Array) -> Array:
        along: Array = step - self._barred @ (self._barred.T @ step)
        return along
