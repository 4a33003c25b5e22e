"""Descent on the grid, for an algorithm that knows only continuous variables."""

import numpy as np

from dfo_core._engine.grid.following import Follower
from dfo_core._engine.grid.model_step import model_step
from dfo_core._engine.protocol import Point, Report, Steps, Stop, evaluate
from dfo_core._engine.status import Status

# The first moves are this share of a variable's scale. They shrink by the second factor.
_FIRST_MOVE, _CONTRACTION = 0.5, 0.3


def descend_on_grid(follower: Follower) -> Steps[Stop]:
    """Moves on the grid, from long to single steps, take turns with the continuous variables."""
    problem, grid = follower.problem, follower.grid
    point = yield from follower.follow(problem.start, problem.start)
    counts = np.maximum(np.rint(_FIRST_MOVE / grid.spacing(point.x)[grid.mask]), 1.0)
    while True:
        yield Report(point)
        moved = yield from model_step(follower, point, counts)
        if moved is not point:
            moved = yield from extend(follower, point, moved, follows=False)
            lengths = np.abs(grid.indices(moved.x) - grid.indices(point.x))
            point, counts = moved, np.ceil(_CONTRACTION * np.maximum(counts, lengths))
        elif counts.max() > 1:
            counts = np.ceil(_CONTRACTION * counts)
        else:
            stop = (yield from follower.finish(point)) if follower.has_freedom else None
            return stop or Stop(Status.CONVERGED)


def extend(follower: Follower, origin: Point, better: Point, follows: bool) -> Steps[Point]:
    """Double the move from `origin` to `better` for as long as that gains."""
    grid = follower.grid
    while True:
        x = 2 * better.x - origin.x
        x[grid.mask] = grid.values(2 * grid.indices(better.x) - grid.indices(origin.x))
        trial = yield from evaluate(x, follower.barrier)
        if follows and (trial.x != better.x)[grid.mask].any():
            trial = yield from follower.follow(trial, better)
        if not follower.is_better(trial, better):
            return better
        better = trial
