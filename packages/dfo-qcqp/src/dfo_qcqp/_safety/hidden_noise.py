"""Tells noise that was not declared from constants that are too small."""

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_qcqp._safety.proven_bounds import ProvenBound
from dfo_qcqp._safety.safe_sampler import SafeSampler

# Noise makes short differences so steep that a constant grows by far more than this.
_SUSPICIOUS = 100.0
# The probes' length, as a share of the variables' sizes, and their number.
_NOTHING, _PROBES = 1e-12, 12
# No slope within this multiple of L could explain a change that counts as noise.
_STEEPEST = 1e3


class HiddenNoise:
    """`deviations` has one for each output, once noise has been found."""

    def __init__(self, sampler: SafeSampler) -> None:
        self._sampler, constants = sampler, sampler.constants
        self._given = constants.lipschitz.copy(), constants.smoothness.copy()
        self._checked = np.array(self._given)
        self.deviations: Array | None = None

    def look(self, bound: ProvenBound) -> Steps[bool]:
        """Whether values scatter next to the point. It pays only after a constant has soared."""
        sampler, constants = self._sampler, self._sampler.constants
        now = np.array([constants.lipschitz, constants.smoothness])
        if not (now > _SUSPICIOUS * self._checked).any():
            return False
        self._checked, x = now, bound.point.x
        step = _NOTHING * np.maximum(sampler.sizes, np.abs(x * sampler.stretch))
        step *= sampler.problem.roomier_sides(x)
        usual = 4 * sampler.inflated_error(bound) + _STEEPEST * self._given[0] * np.linalg.norm(
            step
        )
        values = [bound.values]
        for times in (np.ones(1), 2 + np.arange(_PROBES)):
            points = yield from sampler.repeat(bound, times[:, None] * step)
            values += [point.values for point in points if point.f < np.inf]
            if not (is_noisy := np.ptp(values, axis=0) > usual).any():
                return False
        # A slope, however steep, keeps its direction. Noise goes to and fro.
        is_noisy &= np.abs(np.diff(values, axis=0)).sum(axis=0) > 1.5 * np.ptp(values, axis=0)
        if is_noisy.any():
            self.deviations = np.std(values, axis=0, ddof=1) * is_noisy
        return self.deviations is not None
