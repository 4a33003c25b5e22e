"""Letting the continuous variables follow a move on the grid."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core._engine.grid.linear import binds_grid, nearest_feasible
from dfo_core._engine.grid.subspace import Subspace, open_directions
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, Stop, evaluate, evaluate_all
from dfo_core._engine.success.probes import Limits
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.elastic_qp import elastic_step
from dfo_core._numerics.qp import Polyhedron

# Progress is a change by this share of the distance from the rival, or by the second share of a
# violation. A run ends after so many points per variable, and two iterations, without any.
_OF_GAP, _OF_VIOLATION, _PATIENCE = 0.01, 0.05, 2
_MOST_RESTORATIONS, _DIFFERENCE = 8, 1e-2
# A step back inside a constraint goes further by this share of its violation.
_OVERSHOOT = 0.1
# Where a point gives no values, the continuous variables are moved this far, both ways.
_DETOURS = (0.1, 0.5)


class Follower:
    """Runs the solver's own `algorithm` with the variables on the grid held.

    Values that differ by less than `margin` may do so by noise.
    """

    def __init__(
        self, problem: Problem, algorithm: Callable[[Problem], Steps[Stop]], limits: Limits
    ) -> None:
        assert problem.grid is not None
        self.problem, self.grid, self._algorithm = problem, problem.grid, algorithm
        self._limits, self.margin = limits, 0.0
        self.barrier = limits.barrier if limits.barrier.any() else None
        self._basis = open_directions(self.subspace(problem.start).problem)
        self.has_freedom = bool(self._basis.size)

    def subspace(self, point: Point) -> Subspace:
        return Subspace(self.problem, point, ~self.grid.mask, self.barrier)

    def is_better(self, new: Point, old: Point) -> bool:
        (new_excess, new_f), (old_excess, old_f) = map(self.problem.rank, (new, old))
        if new_excess and old_excess:
            return new_excess < (1 - 1e-6) * old_excess
        return (new_excess, new_f + self.margin) < (old_excess, old_f)

    def meet_linear(self, point: Point) -> Steps[Point]:
        """The nearest point that meets the linear constraints, if `point` does not and one does."""
        problem = self.problem
        is_violated = problem.violations(point.c) > problem.tolerances
        x = nearest_feasible(problem, point) if binds_grid(problem, is_violated) else None
        return point if x is None else (yield from evaluate(x, self.barrier))

    def finish(self, point: Point) -> Steps[Stop | None]:
        """A whole run from `point`, with its reports."""
        subspace = self.subspace(point)
        return subspace.run(self._algorithm(subspace.problem))

    def follow(self, point: Point, rival: Point) -> Steps[Point]:
        """The best that `point` leads to, only as accurately as it takes to compare the two."""
        if self.grid.mask.all():
            return point
        if not self._can_start(point):
            subspace = self.subspace(point)
            yield from subspace.run(self._find_values(subspace.problem))
            point = subspace.best
        if not (self._can_start(point) and self.has_freedom):
            return point
        subspace = self.subspace(point)
        progress = _Progress(subspace, rival, self.margin)
        problem = replace(subspace.problem, tol=min(subspace.problem.tol, 1e-5))
        yield from subspace.run(self._algorithm(problem), progress.has_ended)
        return subspace.best

    def _can_start(self, point: Point) -> bool:
        """A point beyond the barrier has an objective if it was evaluated before there was one."""
        barrier = self._limits.barrier
        return point.f < math.inf and not (point.c[: barrier.size][barrier] > 0).any()

    def _find_values(self, problem: Problem) -> Steps[None]:
        """Seek a point with values, from a start that failed or that a constraint refused."""
        point = problem.start
        for _ in range(_MOST_RESTORATIONS):
            if point.failed or (step := (yield from self._restoring_step(problem, point))) is None:
                break
            old, point = point, (yield from evaluate(problem.move(point.x, step)))
            if self._can_start(point):
                return
            is_informed = np.isnan(point.c).sum() < np.isnan(old.c).sum()
            if not (is_informed or point.violation < (1 - _OF_VIOLATION) * old.violation):
                return
        is_blind = point.failed or ((point.c > 0) & self._limits.yes_no).any()
        for length in _DETOURS if is_blind and self.has_freedom else ():
            way = length * self._basis @ problem.rng.uniform(-1, 1, self._basis.shape[1])
            if min(p.f for p in (yield from evaluate_all([point.x + way, point.x - way]))) < np.inf:
                return

    def _restoring_step(self, problem: Problem, point: Point) -> Steps[Array | None]:
        """The shortest step to the linearised constraints that withhold the objective."""
        firm = problem.firm(self.barrier) & np.isfinite(point.c) & ~self._limits.yes_no
        rows, size = np.zeros((firm.size, point.x.size)), point.x.size
        if (firm & ~problem.linear & (point.c > 0)).any() and self.has_freedom:
            ways = _DIFFERENCE * self._basis.T
            ways *= np.where(ways @ problem.roomier_sides(point.x) < 0, -1.0, 1.0)[:, None]
            probes = yield from evaluate_all(point.x + ways)
            changes = np.nan_to_num([probe.c - point.c for probe in probes], posinf=0, neginf=0)
            moves = np.array([probe.x - point.x for probe in probes])
            rows = np.linalg.lstsq(moves, changes, rcond=1e-8)[0].T
        rows[problem.linear] = problem.linear_jacobian()
        rows, c, pinned = rows[firm], point.c[firm], problem.pinned[firm]
        room = np.where(problem.linear[firm], 1e-9, _OVERSHOOT) * np.maximum(c, 0.0)
        reach = 100 * (1 + np.abs(point.x))
        region = Polyhedron(
            np.maximum(problem.lower - point.x, -reach),
            np.minimum(problem.upper - point.x, reach),
            rows,
            np.where(pinned, -c, -np.inf),
            np.where(pinned, -c, -c - room),
        )
        found = elastic_step(np.eye(size), np.zeros(size), region, problem.linear[firm])
        return None if found is None or not found[0].any() else found[0]


class _Progress:
    """Tells when a run has ceased to close its gap to a `rival`, or to approach feasibility."""

    def __init__(self, subspace: Subspace, rival: Point, margin: float) -> None:
        self._subspace, self._rival, self._margin = subspace, rival, margin
        self._mark = subspace.problem.start
        self._least, self._marked_at, self._iterations = self._mark.violation, 0, 0

    def has_ended(self, iterate: Point) -> bool:
        subspace, gap = self._subspace, abs(iterate.f - self._rival.f)
        tolerance = subspace.problem.feasibility_tol
        is_inside = subspace.best.violation <= tolerance
        # From outside, iterates may approach a better feasible point than any that is known.
        reference = self._mark.violation if is_inside else self._least
        is_nearer = reference > tolerance and iterate.violation < (1 - _OF_VIOLATION) * reference
        has_moved = abs(iterate.f - self._mark.f) > _OF_GAP * gap + self._margin
        if is_nearer or (is_inside and has_moved):
            self._mark, self._marked_at, self._iterations = iterate, subspace.count, 0
            self._least = min(self._least, iterate.violation)
            return False
        self._iterations += 1
        patience = _PATIENCE * (iterate.x.size + 2) * (1 if is_inside else 1.5)
        return self._iterations >= 2 and subspace.count - self._marked_at > patience
