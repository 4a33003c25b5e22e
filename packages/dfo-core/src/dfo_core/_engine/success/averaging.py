"""Seeing gains that are smaller than the noise, by regression over a region that is sized to it."""

import math

import numpy as np

from dfo_core._engine.noise_estimate import BOUND
from dfo_core._engine.protocol import Point, Report, Steps, together
from dfo_core._engine.success.open_directions import OpenDirections
from dfo_core._engine.success.probes import Probes
from dfo_core._engine.success.valleys import follow_valley
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.ball import minimize_in_ball
from dfo_core._numerics.regression import Regression, coefficient_count

# All in standard deviations of the noise: the rise over the region's radius, at first and at least;
_FIRST_RISE, _LEAST_RISE = 12.0, 2.0
# the scatter about the model that shows the region to be too large for a quadratic;
_MISFIT = 1.7
# and a gain that is not worth another round.
_SETTLED = 0.15
_MOST_ROUNDS = 12
# Of a step whose point fails.
_SHARES = (1.0, 0.8, 0.6, 0.4)


class NoiseAveraging:
    """Moves `point` to the minimum of the Lagrangian. `gain` is what the models promise for that.

    Each round adds points on two shells of an ellipsoid, fits a quadratic, and reshapes the
    ellipsoid so that the model rises alike in all directions.
    """

    def __init__(self, probes: Probes, directions: OpenDirections, lengths: Array) -> None:
        self._probes, self._directions = probes, directions
        self._axes, self._rise = np.diag(np.abs(lengths)) / 2, _FIRST_RISE
        self._deviation = float(np.linalg.norm(probes.weights * probes.errors)) / BOUND
        self._moves: list[Array] = []
        self._changes: list[float] = []
        self.point, self.gain = probes.centre, 0.0
        # Whether failures have kept the last round from a gain that counts.
        self.is_barred = False
        self._shape: tuple[Array, Array] | None = None

    def run(self, sizes: Array) -> Steps[None]:
        """Sample, fit and move until that gains no more, probing not far beyond the `sizes`."""
        calm, errors = 0, self._probes.errors
        for _ in range(_MOST_ROUNDS):
            yield from self._sample()
            if (model := self._fit()) is None:
                self._axes /= 2
                continue
            if model.scatter > _MISFIT * self._deviation and self._rise > _LEAST_RISE:
                is_gross = model.scatter > 2 * _MISFIT * self._deviation
                self._axes /= 2 if is_gross else math.sqrt(2)
                self._rise /= 1 if is_gross else 2
                continue
            curvatures, vectors = np.linalg.eigh(model.hessian)
            step = vectors @ minimize_in_ball(curvatures, model.gradient @ vectors, 1.0)
            gain = yield from self._move(model, step)
            if gain:  # The budget may end before the next round does.
                yield Report(self.point, noise=np.array([errors, 0 * errors]), counts=False)
            calm = calm + 1 if gain < _SETTLED * self._deviation else 0
            self._shape = curvatures, self._axes @ vectors
            rises = np.abs(curvatures) / 2 + np.abs(model.gradient @ vectors) / 4
            stretches = np.clip(np.sqrt(self._rise * self._deviation / rises), 0.5, 2.0)
            if calm > 1 or (calm and (stretches < 1.5).all()):
                return
            axes = self._axes @ vectors * stretches
            reach = np.abs(axes / sizes[self._directions.variables, None]).max(axis=0)
            self._axes = axes / np.maximum(reach, 1.0)
            if coefficient_count(step.size) == 2 * step.size + 1:
                self._axes = self._axes @ vectors.T

    def follow_level(self) -> Steps[bool]:
        """`follow_valley` along the last model's flattest axis, if that hardly rises."""
        if self._shape is None:
            return False
        curvatures, steps = self._shape[0], self._directions.step(self._shape[1].T)
        is_wall = curvatures > self._rise * self._deviation / 2
        walls = steps[is_wall], curvatures[is_wall]
        if is_wall[0] or not is_wall.any():
            return False
        return (yield from follow_valley(self._probes, steps[0], *walls)).is_plateau

    def _place(self, point: Point) -> Array:
        move: Array = (point.x - self._probes.centre.x)[self._directions.variables]
        return move

    def _step_to(self, u: Array) -> Array:
        return self.point.x - self._probes.centre.x + self._directions.step(self._axes @ u)

    def _sample(self) -> Steps[None]:
        probes, size = self._probes, len(self._axes)
        pairs = coefficient_count(size) // 2 + size + 2
        units = probes.problem.rng.normal(size=(pairs, size))
        radii = np.where(np.arange(pairs) % 4 == 3, 0.4, 1.0) * np.linspace(1.1, 0.9, pairs)
        units *= (radii / np.linalg.norm(units, axis=1))[:, None]
        for point in (yield from together(probes.at(self._step_to(u)) for u in [*units, *-units])):
            if point.f < math.inf:
                self._moves.append(self._place(point))
                self._changes.append(probes.change(point))

    def _fit(self) -> Regression | None:
        size = len(self._axes)
        if len(self._moves) <= coefficient_count(size):
            return None
        points = np.linalg.solve(self._axes, (np.array(self._moves) - self._place(self.point)).T).T
        weights = 1 / (1 + ((points * points).sum(axis=1) / 1.8) ** 6)
        if weights.sum() < coefficient_count(size) + 2:
            return None
        return Regression.fit(points, np.array(self._changes), weights)

    def _move(self, model: Regression, step: Array) -> Steps[float]:
        """Move `point` by `step`, unless the value there belies the model. Returns the gain."""
        probes = self._probes
        steps = (self._step_to(share * step) for share in _SHARES)
        point = yield from probes.first_valued(steps, is_feasible=True)
        self.is_barred = point.failed and model.change(step) < -probes.margin
        move = self._place(point) - self._place(self.point)
        change = model.change(np.linalg.solve(self._axes, move))
        is_belied = probes.change(point) > model.value + 2 * probes.noise
        if not (probes.is_feasible(point) and change < 0) or is_belied:
            return 0.0
        self.point, self.gain = point, self.gain - change
        return -change
