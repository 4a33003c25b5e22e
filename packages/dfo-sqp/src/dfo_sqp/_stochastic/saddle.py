"""Probes for a lower point where the slopes vanish, as they do at a saddle or a maximum."""

import numpy as np

from dfo_core.engine import Point, Steps, evaluate_all
from dfo_sqp._step.state import SqpState
from dfo_sqp._stochastic.estimator import Estimator
from dfo_sqp._stochastic.step_test import Estimate

# The length of a probe: this share of a unit, and at least this many times the tolerated step.
_SHARE, _BEYOND_TOL = 0.03, 10.0
_SAMPLES = 128
# A gain counts at this many standard errors, and this share of the value for rounding.
_ERRORS, _ROUNDING = 5.0, 1e-14


def lower_neighbour(
    state: SqpState, estimator: Estimator, point: Point, batch_size: int | None
) -> Steps[Estimate | None]:
    """A lower point nearby. All variables move, as a product of zeros changes with none alone."""
    problem, x = state.problem, point.x
    lengths = np.maximum(_SHARE * state.scales.units(x), _BEYOND_TOL * state.scales.resolution(x))
    joint = lengths * problem.roomier_sides(x)
    crossed = np.append(-joint[0], joint[1:])
    probes = yield from evaluate_all([x + joint, x - joint, x + crossed, x - crossed])
    for probe in {probe.x.tobytes(): probe for probe in probes}.values():
        is_open = probe.f < np.inf and probe.violation <= point.violation and (probe.x != x).any()
        if is_open and (both := (yield from estimator.compare(x, probe.x, batch_size or _SAMPLES))):
            doubt = _ERRORS * np.nan_to_num(both.standard_error[2]) + _ROUNDING * abs(both.value[0])
            if both.value[2] > doubt:
                return Estimate.of(probe, both, 1)
    return None
