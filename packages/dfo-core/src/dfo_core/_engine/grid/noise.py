"""Finds noise where every variable lies on a grid, so that no short line can show it."""

from collections.abc import Callable
from itertools import product

import numpy as np

from dfo_core._engine.grid.neighbours import Neighbours
from dfo_core._engine.noise_estimate import BOUND
from dfo_core._engine.protocol import Point, Steps, evaluate
from dfo_core._numerics.arrays import Array

# So many ways out from the point are followed for three steps, the most level ones first.
_WAYS = 2
# A lead is clear if it is so many times a third difference, which noise alone makes large.
_CLEAR = 10.0
# Values of one point, from which the noise is estimated.
_REPEATS = 7
_ROUNDING = 1e-10


def may_be_luck(neighbours: Neighbours) -> Steps[bool]:
    """Whether the centre's lead over its neighbours is small beside what no quadratic explains.

    That is a third difference: along a line, or on the corners of a cube if the grid is short.
    """
    centre, pairs = neighbours.centre, zip(neighbours.singles, neighbours.moves, strict=True)
    ways = [(abs(one.f - centre.f), move) for one, move in pairs if one and one.f < np.inf]
    moves = [move for _, move in sorted(ways, key=lambda way: way[0])]
    cubes = [[move] * 3 for move in moves if neighbours.has_room(3 * move)][:_WAYS]
    edges = list({np.abs(move).argmax(): move for move in moves}.values())[:3]
    for cube in cubes or [edges][: len(edges)]:
        corners = np.array(list(product([0, 1], repeat=len(cube))))
        points = yield from neighbours.try_points(neighbours.grid.moved(centre.x, corners @ cube))
        f = np.array([(point or centre).f for point in points])
        lead = min(abs(one.f - centre.f) for one in neighbours.points)
        unexplained = abs((-1) ** corners.sum(axis=1) @ f) - _ROUNDING * np.abs(f).max()
        if _CLEAR * unexplained > lead:
            return True
    return False


def repeat(point: Point, forget: Callable[[Point], None]) -> Steps[Array]:
    """A bound on each output's noise, from new values at `point`. Without any, one is enough."""
    rows = [point.values]
    while len(rows) < _REPEATS and (len(rows) == 1 or _scatter(rows).any()):
        forget(point)
        if (again := (yield from evaluate(point.x))).f == np.inf:
            break
        rows.append(again.values)
    return BOUND * _scatter(rows)


def _scatter(rows: list[Array]) -> Array:
    deviations = np.std(rows, axis=0, ddof=min(1, len(rows) - 1))
    return np.where(deviations > _ROUNDING * np.abs(rows).max(axis=0), deviations, 0.0)
