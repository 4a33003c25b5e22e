"""The point that a search in noise returns, what is proved of it, and when the search ends."""

import math

import numpy as np
from numpy.linalg import norm
from scipy.optimize import nnls

from dfo_core import Status
from dfo_core.engine import Array, Point, Report, Stop
from dfo_qcqp._pooled.barrier import Barrier
from dfo_qcqp._pooled.readings import Readings
from dfo_qcqp._safety.safe_sampler import SafeSampler

# The search ends once the latter half of its rounds has gained less than this share of the whole,
# or than the second share of the objective's noise. It has at least so many.
_LITTLE, _OF_NOISE, _LEAST_ROUNDS = 0.003, 0.1, 100
# The answer is chosen among the readings of so many rounds.
_RECENT = 30
# η is rounded up, since without any other proof it is L, which a slope may attain.
_UPWARD = 1 + 1e-12


class Answer:
    """`point` is the reading that the models hold to be best, and not the luckiest one.

    With `multipliers` it meets the KKT conditions to within `eta`.
    """

    def __init__(
        self, sampler: SafeSampler, readings: Readings, barrier: Barrier, start: Point
    ) -> None:
        self._sampler, self._readings, self._barrier, self.point = sampler, readings, barrier, start
        self._multipliers = np.zeros(start.c.size)
        self._eta, self._steepest = _UPWARD * float(sampler.constants.lipschitz[0]), 0.0
        self._levels: list[float] = []
        self._gradient: Array | None = None

    def update(self, centre: Array, tol: float | None) -> Stop | None:
        """Choose anew by the models around `centre`. Returns a verdict if the search is over."""
        readings, goal, count = self._readings, self._barrier.models[0], _RECENT * (centre.size + 1)
        steps = readings.places[-count:] - centre
        values = goal.at(steps)
        values += goal.errors(np.vstack([steps, 0 * centre]), _against_last(len(steps)))
        # A point whose own reading is over a limit would look unsafe in the result.
        values[(readings.values[-count:, 1:] > 0).any(axis=1)] = math.inf
        if values.min() < math.inf:
            self.point = self._sampler.problem.archive.at(readings.rows[-count:][values.argmin()])
            self._levels.append(float(values.min()))
        self._certify()
        reached = f"The point is certified to η = {self._eta:.2g}."
        if tol is not None and self._eta <= tol:
            return Stop(Status.CONVERGED)
        if len(levels := self._levels) < _LEAST_ROUNDS:
            return None
        half, last = (np.mean(levels[end - 10 : end]) for end in (len(levels) // 2, len(levels)))
        if half - last > max(_LITTLE * (levels[0] - last), _OF_NOISE * self._barrier.scatter[0]):
            return None
        if self._eta <= self._steepest / 2:
            return Stop(Status.NOISE_FLOOR, reached)
        cause = (
            "The readings show no further gain, but noise and smoothness allow no proof of that."
        )
        return Stop(Status.STALLED, f"{reached} {cause}")

    def report(self, counts: bool = True) -> Report:
        sampler, limits = self._sampler, self._readings.limits
        noise = np.array([limits.constants.noise + 3 * limits.deviations, 0 * limits.noise])
        extras = {"stationarity": self._eta, **sampler.summary(self.point)}
        return Report(
            self.point, self._multipliers, None, noise, extras, counts, True, self._gradient
        )

    def _certify(self) -> None:
        sampler, problem, x = self._sampler, self._sampler.problem, self.point.x
        place, outputs = x * sampler.stretch, [0, *np.flatnonzero(sampler.unknown).tolist()]
        slopes, errors = np.zeros((sampler.unknown.size, x.size)), np.zeros(sampler.unknown.size)
        slopes[sampler.linear], slacks = sampler.normals, np.abs(self.point.values)
        for k in outputs:
            slopes[k], errors[k] = self._readings.gradient_at(place, k)
            slacks[k] = -self._readings.range_at(place[None], k)[0][0] if k else 0.0
        sides = (x >= problem.upper) * 1.0 - (x <= problem.lower)
        walls, prices = np.diag(sides)[sides != 0], np.diag(np.abs(slacks) + errors)[1:, 1:]
        rows = np.block([[slopes[1:].T, walls.T], [prices, np.zeros((len(prices), len(walls)))]])
        weights = np.zeros(rows.shape[1])
        if weights.size and np.isfinite(rows).all():
            weights = nnls(
                rows, -np.append(slopes[0], np.zeros(len(prices))), maxiter=100 * weights.size
            )[0]
        self._multipliers = multipliers = weights[: len(prices)]
        residual = norm(slopes[0] + rows[: x.size] @ weights) + errors[0] + multipliers @ errors[1:]
        products = multipliers * np.abs(slacks[1:])
        self._eta = _UPWARD * float(max(residual, products.max(initial=0.0)))
        self._steepest = max(self._steepest, float(norm(slopes[0]) - errors[0]))
        self._gradient = self._barrier.models[0].gradient * sampler.stretch


def _against_last(count: int) -> Array:
    return np.column_stack([np.eye(count), -np.ones(count)])
