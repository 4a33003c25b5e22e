"""Chooses where to go in noise: Newton's steps on a barrier, over models that prove nothing."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_core.engine import Array, Mask, NoisyQuadratic, Polyhedron, solve_qp
from dfo_qcqp._pooled.readings import Readings

# The barrier's weight starts at this share of what the objective changes on the way to a limit.
_FIRST_WEIGHT = 0.15
# Then it follows this multiple of the gain that is left, by at most the second factor in a round.
_OF_GAIN, _PACE = 0.5, 1.25
# It keeps a slack of so many deviations, below which no readings could prove a move.
_LEAST_SLACK = 1.5
# The step that is to give the answer has this share of the weight.
_GREEDY = 0.1


class Plan(NamedTuple):
    """The `step` of the centre, a `greedy` one towards the limits, and `axes` to measure along."""

    step: Array
    greedy: Array
    axes: Array


class Barrier:
    """`is_measured` marks the constraints that have a model, and `multipliers` has theirs."""

    def __init__(self, readings: Readings, is_measured: Mask) -> None:
        self._readings, self._outputs = readings, np.flatnonzero(np.append(True, is_measured))
        self.models = [NoisyQuadratic(readings.places.shape[1]) for _ in self._outputs]
        limits = readings.limits
        self.scatter = np.hypot(limits.deviations, limits.noise / 2)[self._outputs]
        self._weight, self.multipliers = 0.0, np.zeros(self._outputs.size - 1)

    def fit(self, centre: Array) -> None:
        readings = self._readings
        steps = (readings.places - centre)[:, None]
        for model, k, scatter in zip(self.models, self._outputs, self.scatter, strict=True):
            model.fit(steps, readings.values[:, k, None], np.full((len(steps), 1, 1), scatter**2))

    def plan(self, slacks: Array, region: Polyhedron, reach: float) -> Plan:
        """From a centre with these `slacks`, by steps in the `region` of about this `reach`."""
        goal, *limits = self.models
        normals = np.array([one.gradient for one in limits]).reshape(-1, goal.gradient.size)
        slope, lengths = float(norm(goal.gradient)) or 1e-100, norm(normals, axis=1) + 1e-100
        if not self._weight and limits:
            self._weight = _FIRST_WEIGHT * slope * float((slacks / lengths).min())
        self.multipliers = np.minimum(self._weight / slacks, 2 * slope / lengths)
        hessian = goal.hessian + sum(
            m * one.hessian for m, one in zip(self.multipliers, limits, strict=True)
        )
        values, vectors = np.linalg.eigh(hessian)
        # A curvature that is lost in the noise must not lead far away.
        curvatures = np.maximum(np.abs(values), 0.05 * slope / reach)
        hessian, shares = (vectors * curvatures) @ vectors.T, normals / slacks[:, None]

        def newton(weight: float) -> tuple[Array, float, Array]:
            whole = hessian + weight * shares.T @ shares
            gradient = goal.gradient + weight * shares.sum(axis=0)
            found = solve_qp(whole, gradient, region)
            step = 0 * gradient if found is None else found[0]
            return step, float(-gradient @ step - step @ whole @ step / 2), whole

        step, gain, whole = newton(self._weight)
        greedy = newton(_GREEDY * self._weight)[0]
        least = _LEAST_SLACK * float((self.multipliers * self.scatter[1:]).max(initial=0.0))
        wanted = max(_OF_GAIN * gain, least)
        self._weight = float(np.clip(wanted, self._weight / _PACE, self._weight * _PACE**0.5))
        return Plan(step, greedy, np.linalg.eigh(whole)[1].T)

    def widest(self, axes: Array) -> Array:
        """Along each axis, the length over which the Lagrangian's curvature outweighs its noise."""
        weights = np.append(1.0, self.multipliers)
        hessian = sum(w * one.hessian for w, one in zip(weights, self.models, strict=True))
        bends = np.abs(np.einsum("pi,pi->p", axes @ hessian, axes))
        return np.asarray(np.sqrt(8 * (weights @ self.scatter) / bends))
