"""Finds a variable whose slope seems negligible only because its scale is far too small."""

import numpy as np

from dfo_core.engine import Steps, evaluate
from dfo_sqp._step.state import SqpState
from dfo_sqp._stochastic.direction import Proposal
from dfo_sqp._stochastic.estimator import Estimator

# A slope is suspect if it is this many standard errors, if the constraints leave this share of it,
# and if its effect is below the third share of the largest.
_ERRORS, _UNCANCELLED, _UNFELT = 10.0, 0.1, 1e-3
# Probes grow by this factor, while the Lagrangian falls by this share of what the slope says.
_GROWTH, _KEPT = 30.0, 0.3
# A fall counts at this share of the objective's size, or this many times `tol` of it.
_CLEAR, _OF_TOL = 1e-3, 3.0
_SAMPLES, _MOST_PROBES = 64, 10


def has_small_scale(
    state: SqpState, estimator: Estimator, proposal: Proposal, batch_size: int | None
) -> Steps[bool]:
    """Whether the Lagrangian goes on falling along a variable, for many times its scale."""
    problem, model, multipliers = state.problem, proposal.model, proposal.direction.multipliers
    point, own, slopes = model.point, np.abs(model.slopes[0]), model.lagrangian(multipliers)
    units = state.scales.units(point.x)
    room = np.where(slopes > 0, point.x - problem.lower, problem.upper - point.x)
    is_clear = np.abs(slopes) > np.maximum(_ERRORS * proposal.slope_error, _UNCANCELLED * own)
    is_suspect = is_clear & (own * units < _UNFELT * (own * units).max()) & (room > _GROWTH * units)
    least = max(_CLEAR, _OF_TOL * problem.tol) * problem.value_size(point.f)
    for i in np.flatnonzero(is_suspect):
        step = -np.sign(slopes) * units * (np.arange(units.size) == i)
        for _ in range(_MOST_PROBES):
            if (probe := (yield from evaluate(problem.move(point.x, step)))).f == np.inf:
                break
            both = yield from estimator.compare(point.x, probe.x, batch_size or _SAMPLES)
            if both is None:
                break
            fall = both.value[2] - multipliers @ (probe.c - point.c)
            if fall - 3 * np.nan_to_num(both.standard_error[2]) > least:
                return True
            if not fall > -_KEPT * slopes @ step:
                break
            step = _GROWTH * step
    return False
