"""Minimising quadratic models over the grid."""

import heapq
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core._engine.grid.grid import Grid
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.qp import Polyhedron, solve_qp

# Branch and bound solves at most so many QPs, and so many more for each variable on the grid.
_NODES, _NODES_PER_VARIABLE = 20, 8
_ON_GRID = 1e-7
# Pairs are formed from so many of the best single moves.
_PAIRED = 16
_MOST_MOVES = 50


def solve_grid_qp(
    hessian: Array, gradient: Array, region: Polyhedron, grid: Grid, x: Array
) -> Array | None:
    """Solve a QP as `solve_qp` does, among the steps from `x` onto the grid. Returns the end.

    The branch and bound is cut short, so the answer may not be the best, or `None` in error.
    """
    columns = np.flatnonzero(grid.mask)
    # Each entry has a bound on its value, a number to break ties, and its region.
    waiting: list[tuple[float, int, Polyhedron]] = []
    best, least = None, np.inf
    node: Polyhedron | None = region
    for count in range(_NODES + _NODES_PER_VARIABLE * columns.size):
        if node is None:
            if not waiting or waiting[0][0] >= least:
                break
            node = heapq.heappop(waiting)[2]
        current, node = node, None
        if (current.below > current.above).any():
            continue
        if (solution := solve_qp(hessian, gradient, current)) is None:
            continue
        step = solution[0]
        if (value := float((gradient + hessian @ step / 2) @ step)) >= least:
            continue
        indices = grid.indices(x + step)
        offsets = indices - np.rint(indices)
        if (np.abs(offsets) <= _ON_GRID + 1e-15 * np.abs(indices)).all():
            best, least = grid.nearest(x + step), value
            continue
        # The variable whose rounding costs most is decided first, and its nearer side.
        floors, ceilings = grid.values(np.floor(indices)), grid.values(np.ceil(indices))
        k = int((hessian.diagonal()[columns] * (offsets * (ceilings - floors)) ** 2).argmax())
        i, above, below = columns[k], current.above.copy(), current.below.copy()
        above[i], below[i] = floors[k] - x[i], ceilings[k] - x[i]
        down, up = replace(current, above=above), replace(current, below=below)
        node, other = (down, up) if offsets[k] > 0 else (up, down)
        heapq.heappush(waiting, (value, count, other))
    return best


def single_moves(count: int) -> Array:
    """One step up along each of `count` variables, and then one down."""
    return np.vstack([np.eye(count), -np.eye(count)])


def paired_moves(moves: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """The sums of two rows of `moves` that are along different variables, and those two rows."""
    first, second = np.triu_indices(len(moves), 1)
    axes = np.abs(moves).argmax(axis=1)
    first, second = first[axes[first] != axes[second]], second[axes[first] != axes[second]]
    return moves[first] + moves[second], first, second


def descend_by_moves(cost: Callable[[Array], Array], grid: Grid, x: Array) -> Array:
    """Move one or two variables by a step, for as long as that lowers `cost`.

    It is given rows of points. Unlike the QP, it need not be convex or even continuous.
    """
    singles, value = single_moves(int(grid.mask.sum())), cost(x[None])[0]
    for _ in range(_MOST_MOVES):
        moves = singles
        if len(singles) > _PAIRED:
            moves = singles[np.argsort(cost(grid.moved(x, singles)))[:_PAIRED]]
        xs = grid.moved(x, np.vstack([moves, paired_moves(moves)[0]]))
        values = cost(xs)
        if not values.min() < value:
            break
        x, value = xs[values.argmin()], values.min()
    return x
