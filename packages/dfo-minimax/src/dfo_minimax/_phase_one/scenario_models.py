"""The default's quadratic model of each scenario, which follows a worst case that moves."""

from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array
from dfo_minimax._models.moving_peak import MovingPeak, follow_peak
from dfo_minimax._models.nearby_points import NearbyPoints
from dfo_minimax._values.design_pool import DesignPool
from dfo_minimax._values.working_set import Scenario

# Points from a search share their `x`, and say nothing of the terms in it. So a model of both takes
# more points than it has terms.
_POINTS_PER_TERM, _MOST_POINTS = 3, 200
# The searches have measured the curvature in `u`, so a surprise is rather put down to the other
# terms: a step in `u` counts as this much shorter.
_KNOWN_IN_U = 3.0


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """A model in `x` at the scenario's `u`. `u_slope` is known only for one that can move."""

    slope: Array
    hessian: Array
    u_slope: Array | None = None


def fit_in_x(
    pool: DesignPool, scenario: Scenario, nearby: NearbyPoints, radius: float, moves: bool
) -> ScenarioModel:
    """With implementation errors, that is a model in `u` as well, for a scenario that `moves`."""
    model = nearby.quadratic(scenario.hessian, radius)
    slope, scenario.hessian = model.gradients[0], model.hessians[0]
    if not moves or (steps := pool.equivalent_steps()) is None:
        return ScenarioModel(slope, scenario.hessian)
    both = np.hstack([np.eye(steps.size), np.diag(steps)])
    scenario.joint_hessian = both.T @ scenario.hessian @ both
    return ScenarioModel(slope, scenario.hessian, slope * steps)


def fit_in_both(
    pool: DesignPool, scenario: Scenario, nearby: NearbyPoints, radius: float
) -> ScenarioModel:
    """From the points of `AlongBoth`. The scenario's Hessians are the prior."""
    n, m = pool.unit.size, pool.domain.size
    units = np.append(np.ones(n), pool.peak_widths[scenario.output] * (pool.domain.half > 0))
    used, prior = np.flatnonzero(units), np.zeros((n + m, n + m))
    if scenario.joint_hessian is not None:
        prior[:] = scenario.joint_hessian
    elif scenario.hessian is not None:
        prior[:n, :n] = scenario.hessian
    if scenario.u_hessian is not None:
        prior[n:, n:] = scenario.u_hessian
    block, squares = np.ix_(used, used), np.outer(units[used], units[used])
    count = min(_POINTS_PER_TERM * used.size**2 // 2, _MOST_POINTS)
    model = nearby.quadratic(
        prior[block] * squares, radius, count, np.where(used < n, 1.0, 1 / _KNOWN_IN_U)
    )
    slope, hessian = np.zeros(n + m), 0 * prior
    slope[used], hessian[block] = model.gradients[0] / units[used], model.hessians[0] / squares
    scenario.hessian, scenario.joint_hessian = hessian[:n, :n], hessian
    return ScenarioModel(slope[:n], scenario.hessian, slope[n:])


def peak_of(
    pool: DesignPool, scenario: Scenario, model: ScenarioModel, radius: float
) -> MovingPeak | None:
    if model.u_slope is None or (joint := scenario.joint_hessian) is None:
        return None
    n, widths = pool.unit.size, pool.peak_widths[scenario.output]
    parts = model.u_slope * widths, joint[n:, n:] * np.outer(widths, widths), joint[:n, n:] * widths
    return follow_peak(pool.domain, scenario.u, widths, parts, scenario.reach, radius)
