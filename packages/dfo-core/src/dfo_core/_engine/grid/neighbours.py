"""The search among a point's neighbours on the grid, with the continuous variables held."""

import numpy as np

from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.steps import paired_moves, single_moves
from dfo_core._engine.protocol import Point, Steps, evaluate_all
from dfo_core._numerics.arrays import Array, Mask

# Longer steps grow by this factor, up to a variable's size. If they change nothing, they go on to
# the second multiple of it.
_LONGER, _FARTHEST = 8.0, 1e3
# Beside those that a constraint suggests, so many pairs are tried, and so many per variable.
_PAIRS, _PAIRS_PER_VARIABLE = 6, 2


class Neighbours:
    """The points `counts` steps from `centre` along each variable. `best` is the best one tried.

    `singles` are the points that `single_moves` leads to, and `None` beyond a bound.
    """

    def __init__(self, follower: Follower, centre: Point, counts: Array | None = None) -> None:
        self._follower, self._problem, self.grid = follower, follower.problem, follower.grid
        self.centre = self.best = centre
        size = int(self.grid.mask.sum())
        self.moves = single_moves(size) * (1.0 if counts is None else counts)
        self.singles: list[Point | None] = []
        self.points: list[Point] = []

    @property
    def has_better(self) -> bool:
        return self.best is not self.centre

    def has_room(self, move: Array) -> bool:
        x = self.grid.moved(self.centre.x, move)
        return bool(((x >= self._problem.lower) & (x <= self._problem.upper)).all())

    def try_points(self, xs: Array) -> Steps[list[Point | None]]:
        """`None` for each that the bounds bring back to the centre."""
        xs = np.clip(xs, self._problem.lower, self._problem.upper)
        is_new = (xs != self.centre.x).any(axis=1)
        points = yield from evaluate_all(list(xs[is_new]), self._follower.barrier)
        self.points += points
        for point in points:
            if self._follower.is_better(point, self.best):
                self.best = point
        found = iter(points)
        return [next(found) if new else None for new in is_new]

    def try_singles(self) -> Steps[None]:
        self.singles = yield from self.try_points(self.grid.moved(self.centre.x, self.moves))

    def try_pairs(self) -> Steps[None]:
        """Try all pairs of moves that trade along a constraint, and the most promising others."""
        moves, is_trade = self.promising_pairs(self.singles)
        count = is_trade.sum() + _PAIRS + _PAIRS_PER_VARIABLE * moves.shape[1]
        moves, at_once = moves[:count], max(self._problem.workers, 1)
        for first in range(0, len(moves), at_once):
            if not self.has_better:
                batch = moves[first : first + at_once]
                yield from self.try_points(self.grid.moved(self.centre.x, batch))

    def promising_pairs(self, singles: list[Point | None]) -> tuple[Array, Mask]:
        """Moves in order of promise, if the effects of `singles` add up; and which are trades.

        In a trade one move gains, and the other makes up for what it costs in a constraint.
        """
        problem, centre = self._problem, self.centre
        known = [k for k, point in enumerate(singles) if point is not None]
        if len(known) < 2:
            return self.moves[:0], np.zeros(0, bool)
        changes = np.array([point.values for point in singles if point]) - centre.values
        changes[~np.isfinite(changes)] = np.nan
        moves, first, second = paired_moves(self.moves[known])

        def excess(change: Array) -> Array:
            c = centre.c + np.nan_to_num(change[:, 1:])
            shares = np.nan_to_num(problem.violations(c) / problem.tolerances)
            amounts: Array = shares.max(axis=1, initial=1.0) - 1
            return amounts

        sums, own = changes[first] + changes[second], excess(0 * changes[:1])
        is_blocked, rises = excess(changes) > own, excess(sums) - own
        is_trade = (is_blocked[first] | is_blocked[second]) & (rises <= 0) & ~(sums[:, 0] >= 0)
        order = np.lexsort((np.nan_to_num(sums[:, 0]), rises, ~is_trade))
        return moves[order], is_trade[order]

    def try_longer(self, sizes: Array) -> Steps[None]:
        """Try longer moves, since on a fine grid noise or rounding can hide one step's gain."""
        grid, centre, problem = self.grid, self.centre, self._problem
        latest, moves = self.singles, self.moves
        axes = np.flatnonzero(grid.mask)[np.abs(moves).argmax(axis=1)]
        rows = np.arange(len(moves))
        while not self.has_better:
            is_mute = np.array([p is not None and self._says_nothing(p) for p in latest])
            moves = moves * np.where(is_mute & (np.abs(moves).max(axis=1) < 4), 2, _LONGER)[:, None]
            xs = np.clip(grid.moved(centre.x, moves), problem.lower, problem.upper)
            lengths = np.abs(xs - centre.x)[rows, axes] / sizes[axes]
            is_new = [p is not None and (p.x != x).any() for p, x in zip(latest, xs, strict=True)]
            is_due = is_new & (lengths <= np.where(is_mute, _FARTHEST, 0.5))
            if not is_due.any():
                return
            latest = yield from self.try_points(np.where(is_due[:, None], xs, centre.x))

    def _says_nothing(self, point: Point) -> bool:
        if point.failed:
            counts = self.grid.indices(point.x) - self.grid.indices(self.centre.x)
            return bool(np.abs(counts).max() < 3)
        is_level = abs(point.f - self.centre.f) <= self._follower.margin
        return is_level and point.violation <= max(self.centre.violation, 0.0)
