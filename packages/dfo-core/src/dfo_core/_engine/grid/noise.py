"""Finds noise where every variable lies on a grid, so that no short line can show it."""

from collections.abc import Callable
from itertools import product

import numpy as np

from dfo_core._engine.grid.neighbours import Neighbours
from dfo_core._engine.noise_estimate import BOUND
from dfo_core._engine.protocol import Point, Steps, evaluate
from dfo_core._numerics.arrays import Array

# So many ways out from the point are followed for so many steps, the most level ones first.
_WAYS, _STEPS = 4, 3
# Values of one point, from which the noise is estimated.
_REPEATS = 7
_ROUNDING = 1e-10


def looks_noisy(neighbours: Neighbours) -> Steps[bool]:
    """Whether the objective turns on the way out from the centre, as it does around a lucky value.

    On a grid too short for that, it is suspect unless it is a quadratic on the corners of a cube.
    """
    centre, grid = neighbours.centre, neighbours.grid
    pairs = zip(neighbours.singles, neighbours.moves, strict=True)
    ways = [(abs(one.f - centre.f), move) for one, move in pairs if one and one.f < np.inf]
    moves, followed = [move for _, move in sorted(ways, key=lambda way: way[0])], 0
    for move in moves:
        if followed < _WAYS and neighbours.has_room(_STEPS * move):
            xs, followed = grid.moved(centre.x, np.outer(range(1, _STEPS + 1), move)), followed + 1
            rises = np.diff([centre.f, *(p.f for p in (yield from neighbours.try_points(xs)) if p)])
            if (rises > 0).any() and (rises < 0).any():
                return True
    edges = np.array(list({np.abs(move).argmax(): move for move in moves}.values())[:3])
    if followed or not edges.size:
        return False
    corners = np.array(list(product([0, 1], repeat=len(edges))))
    points = yield from neighbours.try_points(grid.moved(centre.x, corners @ edges))
    f = np.array([(point or centre).f for point in points])
    return bool(abs((-1) ** corners.sum(axis=1) @ f) > _ROUNDING * np.abs(f).max())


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
