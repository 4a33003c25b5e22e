"""The active constraints and bounds at a point, by models of the outputs."""

import numpy as np

from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.taylor_fit import TaylorFit

# Normals that differ by less than this share count as one.
_DEPENDENT = 1e-7


class ActiveSet:
    """Its members are the active constraints, then the bounds that hold a variable back.

    The orthonormal rows of `tangents` keep them all. Steps are measured in `units`.
    """

    def __init__(self, probes: Probes, fit: TaylorFit, units: Array) -> None:
        self._probes, self._fit, self._units = probes, fit, units
        problem, active, held = probes.problem, probes.active, probes.held
        slope = probes.weights @ fit.models.gradients
        self._outward, of_bounds = -np.sign(slope), np.zeros(held.sum())
        self._normals = np.vstack([fit.models.gradients[1:][active], np.diag(self._outward)[held]])
        self._norms = np.linalg.norm(self._normals, axis=1) + 1e-300
        left, strengths, right = np.linalg.svd(self._normals / self._norms[:, None])
        rank = int((strengths > _DEPENDENT).sum())
        self.tangents = right[rank:]
        # Each row raises the level of one member by 1, and keeps the others.
        self._inverse = (left[:, :rank] / strengths[:rank]) @ right[:rank] / self._norms[:, None]
        is_inequality = ~(problem.is_equality | problem.pinned)[active]
        self._is_inequality = np.append(is_inequality, of_bounds)
        self._has_inside = np.append(is_inequality, 1 + of_bounds)
        self._amplitudes = np.append(fit.amplitudes[1:][active], of_bounds)
        self._multipliers = np.abs(np.append(probes.weights[1:][active], slope[held]))

    def slack_gain(self) -> float:
        """What moving onto the members would gain."""
        slacks = np.maximum(-self._levels(np.zeros((1, self._units.size)))[0], 0.0)
        return float(self._multipliers @ (slacks * self._has_inside))

    def releases(self, length: float) -> tuple[Array, Array]:
        """A step inside each member, and the spread at which its normal or multiplier is unknown.

        A linear equality leaves no doubt, and has none.
        """
        steps = -length * self._inverse / np.linalg.norm(self._inverse, axis=1)[:, None]
        signs = np.where(self._has_inside, 2 * self._multipliers / self._fit.amplitude, np.inf)
        changes = np.abs((steps * self._normals).sum(axis=1))
        spreads = changes * np.minimum(signs, 1 / self._amplitudes)
        return steps[spreads < np.inf], spreads[spreads < np.inf]

    def onto(self, steps: Array, caution: float) -> Array:
        """Bend `steps` onto the members, and inside an inequality by `caution` times its error."""
        errors = self._fit.spread(self._fit.terms(steps)) + self._fit.remainder(steps)
        depths = np.outer(caution * errors, self._amplitudes) + 1e-12 * self._norms * (caution > 0)
        for _ in range(2):
            steps = steps - (self._levels(steps) + depths * self._is_inequality) @ self._inverse
        return steps

    def _levels(self, steps: Array) -> Array:
        """How far each step ends beyond each member."""
        probes, problem, x = self._probes, self._probes.problem, self._probes.centre.x
        c = probes.centre.c + self._fit.models.values_at(steps)[:, 1:]
        gaps = np.where(self._outward < 0, problem.lower - x, x - problem.upper) / self._units
        return np.hstack([c[:, probes.active], (gaps + self._outward * steps)[:, probes.held]])
