"""A safe step down from a start without slope, which may be a saddle or a maximum."""

import numpy as np

from dfo_core.engine import Steps
from dfo_qcqp._safety.proven_bounds import ProvenBound
from dfo_qcqp._safety.safe_sampler import SafeSampler

# A probe is this share of a variable's size, and uses at most the second share of the slack.
_LENGTH, _OF_SLACK = 0.03 * 2**0.5, 0.2
# Up to so many variables, every pair is probed. Beyond that, each one and the next.
_ALL_PAIRS = 20


def leave_saddle(sampler: SafeSampler, bound: ProvenBound) -> Steps[ProvenBound | None]:
    """Measure the objective's Hessian. Returns a point that is lower for certain, if one shows."""
    size, (below, above) = bound.point.x.size, sampler.box(bound.point)
    lengths = np.minimum(_LENGTH * sampler.sizes, np.maximum(above, -below))
    axes = np.diag(np.where(above >= lengths, lengths, -lengths))
    first, second = np.triu_indices(size, 1)
    first, second = (part[(size <= _ALL_PAIRS) | (second == first + 1)] for part in (first, second))
    steps = np.vstack([axes, axes[first] + axes[second]])
    share = min(float(bound.reach(steps, _OF_SLACK * bound.slack).min()), 1.0)
    points, _, _ = yield from sampler.sample(bound, share * steps)
    rises = np.array([0.0 if point is None else point.f - bound.values[0] for point in points])
    hessian = np.diag(2 * rises[:size])
    hessian[second, first] = rises[size:] - rises[first] - rises[second]
    curvatures, directions = np.linalg.eigh(hessian)
    if curvatures[0] >= -4 * bound.value_error[0]:
        return None
    down = share * directions[:, 0] @ axes
    for step in (down, -down, share * steps[rises.argmin()]):
        moved = yield from sampler.move(bound, np.clip(step, below, above))
        error = 2 * bound.value_error[0]
        if moved is not None and moved.values[0] + error < bound.values[0]:
            return moved
    return None
