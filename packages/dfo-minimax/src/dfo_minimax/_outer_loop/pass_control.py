"""How far each pass through Phase 1 goes before the worst case is looked for again."""

import math

import numpy as np

from dfo_minimax._parameters import Parameters
from dfo_minimax._phase_one.descent import Descent, PassPlan
from dfo_minimax._values.design_pool import DesignPool

# A pass is good if the worst case fell by this share of what the working set predicted.
_GOOD = 0.6
# A pass ends when a step promises less than this share of its gain.
_SHARE = 0.05
# If the search has cut a pass's gain by less than the first share, the second replaces that one.
_EXACT, _SMALL_SHARE = 0.05, 0.002
# The first pass may go this many times `initial_step`.
_FIRST_DISTANCE = 2.0
# After a pass that did not move, the next starts with at least this radius.
_FRESH_RADIUS = 1e-2
# Below this, χ is lost in rounding.
_LEAST_CRITICALITY = 1e-12


class PassControl:
    """A trust region for the working set: passes start at the best point, and stay near it.

    The maximum over a few scenarios may fall far, or without limit, where the true one rises.
    """

    def __init__(self, preset: Parameters, pool: DesignPool) -> None:
        self._pool, self._moves = pool, preset.search == "ascent"
        self._share = _SHARE
        self._radius, self._limit = preset.initial_step, _FIRST_DISTANCE * preset.initial_step

    def next_plan(self) -> PassPlan:
        start, limit = self._pool.best, self._limit
        return PassPlan(
            start, self._radius, share=self._share, max_distance=limit, moves=self._moves
        )

    def learn(self, plan: PassPlan, descent: Descent, ratio: float, *, has_stopped: bool) -> None:
        """`ratio` is the share of the pass's decrease that the search has left standing."""
        start, design = plan.start, descent.design
        distance = float(np.linalg.norm((design.x - start.x) / self._pool.unit))
        if design.unsafe and not start.unsafe:
            ratio = -math.inf
        radius = max(descent.region.radius, distance or _FRESH_RADIUS)
        self._share = _SMALL_SHARE if ratio > 1 - _EXACT and self._moves else _SHARE
        if ratio > _GOOD:
            self._limit = max(self._limit, 3 * distance)
            radius = max(radius, 2 * distance)
        elif ratio < 0 and distance:
            self._limit = max(distance / 2, self._limit / 4)
        self._radius = min(radius, self._limit)


class PublishedPassControl:
    """Each pass starts at the last point with Δ_init, and ends when χ is at most 2⁻ᵏ."""

    def __init__(self, preset: Parameters, pool: DesignPool) -> None:
        self._pool, self._radius = pool, preset.initial_step
        self._start, self._criticality = pool.best, 1.0
        self._left = 0

    def next_plan(self) -> PassPlan:
        problem = self._pool.problem
        # Below tol, a pass goes on until the radius is as small, which is the stopping test.
        if self._criticality <= max(problem.tol, _LEAST_CRITICALITY):
            self._criticality = -math.inf
        self._left = problem.remaining()
        return PassPlan(self._start, self._radius, self._criticality)

    def learn(self, plan: PassPlan, descent: Descent, ratio: float, *, has_stopped: bool) -> None:
        self._start = self._pool.best if has_stopped or descent.design.unsafe else descent.design
        self._criticality /= 2
        if self._pool.problem.remaining() == self._left and descent.design is plan.start:
            # Iterations that would repeat this one, for nothing, are skipped.
            while self._criticality >= max(descent.criticality, _LEAST_CRITICALITY):
                self._criticality /= 2
