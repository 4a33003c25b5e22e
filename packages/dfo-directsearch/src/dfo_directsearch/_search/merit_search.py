"""The published search step: minimise the merit function of the models, in a ball."""

import math

import numpy as np

from dfo_core.engine import (
    Array,
    FitWeights,
    Point,
    Polyhedron,
    Quadratics,
    Report,
    Steps,
    Stop,
    convexify,
    fit_quadratics,
    solve_qp,
)
from dfo_directsearch._run_state import RunState

_NEWTON_STEPS = 10
_HALVINGS = 0.5 ** np.arange(30)
# Regression on more points than this many would dominate the run's time.
_MOST_POINTS = 500


class MeritSearch:
    is_rough = False

    def __init__(self, state: RunState) -> None:
        self._state, self._problem, self._polytope = state, state.problem, state.polytope
        self._last = state.problem.start
        self._models: Quadratics | None = None

    def step_after_success(self, step: float) -> float:
        return step * self._state.parameters.expansion

    def conclude(self, point: Point) -> Steps[Stop | None]:
        """Only the poll's step ends a run of this preset."""
        yield from ()
        return None

    def propose(self, incumbent: Point, step: float) -> Steps[Point]:
        # As in SID-PSM, the ball is twice as large after a success.
        radius, self._last = step * (1 if incumbent is self._last else 2), incumbent
        models = self._fit(incumbent, radius)
        if models is None:
            return incumbent
        x = self._polytope.nearest(incumbent.x + self._minimise(models, incumbent.x, radius))
        return (yield from self._state.recent.evaluate(x))

    def report(self, point: Point) -> Report:
        multipliers, models = self._state.merit.multipliers(point.c), self._models
        gradient = (
            None if models is None else models.gradients[0] + multipliers @ models.gradients[1:]
        )
        return Report(point, multipliers, gradient)

    def _fit(self, centre: Point, radius: float) -> Quadratics | None:
        recent, (size, free) = self._state.recent, self._polytope.basis.shape
        steps = recent.x - centre.x
        squares = (steps * steps).sum(axis=1)
        usable = np.flatnonzero((squares > 0) & ~np.isnan(recent.values[:, 0]))
        if usable.size <= free:
            return None
        count = min((free + 1) * (free + 2), max(_MOST_POINTS, 2 * free))
        near, base = usable[np.argsort(squares[usable])[:count]], centre.values
        flat = Quadratics(base, np.zeros((base.size, size)), np.zeros((base.size, size, size)))
        weights = FitWeights(self._polytope.basis.T / radius)
        found = fit_quadratics(steps[near], recent.values[near] - base, flat, weights)
        self._models = None if found is None else found[0]
        return self._models

    def _minimise(self, models: Quadratics, centre: Array, radius: float) -> Array:
        """Damped Newton steps, each pulled back into the ball."""
        merit, step = self._state.merit, np.zeros(centre.size)
        for _ in range(_NEWTON_STEPS):
            values, slopes = models.at(step)
            c = values[1:]
            first = merit.multipliers(c)
            # Of both the logarithm and the square, the second derivative is |first / c|.
            second = np.where(first != 0, np.abs(first / c), 0.0)
            second[self._problem.n_ineq :] = np.maximum(
                second[self._problem.n_ineq :], 2 / merit.penalty_width
            )
            hessian = models.lagrangian_hessian(first) + (slopes[1:].T * second) @ slopes[1:]
            direction = self._newton(hessian, slopes[0] + first @ slopes[1:], centre + step, radius)
            if direction is None:
                break
            trials = step + _HALVINGS[:, None] * direction
            trials *= np.minimum(1.0, radius / np.linalg.norm(trials, axis=1, keepdims=True))
            predicted = models.values_at(trials)
            merits = merit.of(predicted[:, 0], predicted[:, 1:])
            if not merits.min() < merit.of(values[0], c):
                break
            before, step = step, trials[merits.argmin()]
            if np.abs(step - before).max() < 1e-3 * np.abs(step).max():
                break
        return step

    def _newton(self, hessian: Array, gradient: Array, x: Array, radius: float) -> Array | None:
        if not (math.isfinite(hessian.sum()) and gradient.any()):
            return None
        convex, _ = convexify(hessian, 1e-6 * np.abs(gradient).max() / radius)
        problem, polytope = self._problem, self._polytope
        room = np.maximum(polytope.limits - polytope.normals @ x, 0.0)
        level = np.zeros(len(polytope.planes))
        limits = Polyhedron(
            np.clip(problem.lower - x, -radius, 0),
            np.clip(problem.upper - x, 0, radius),
            np.vstack([polytope.normals, polytope.planes]),
            np.concatenate([np.full(room.size, -np.inf), level]),
            np.concatenate([room, level]),
        )
        solution = solve_qp(convex, gradient, limits)
        return None if solution is None else solution[0]
