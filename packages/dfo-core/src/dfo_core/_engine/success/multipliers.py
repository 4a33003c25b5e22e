"""The multipliers that fit the measured slopes."""

import numpy as np

from dfo_core._engine.success.probes import Probes
from dfo_core._measures.kkt import estimate_multipliers
from dfo_core._measures.linearization import Linearization
from dfo_core._numerics.arrays import Array, Mask


def near_constraints(probes: Probes) -> Mask:
    """The constraints that a step of the probes' length can meet."""
    reach = np.abs(probes.slopes[1:]) @ probes.steps + 2 * probes.errors[1:]
    near: Mask = (probes.centre.c >= -reach) | probes.problem.is_equality
    return near & ~probes.limits.yes_no


def fit_multipliers(probes: Probes, noise: Array, below: Array, above: Array) -> Array:
    """Fit the multipliers, given the constraints' `noise` and the ways to the bounds in steps."""
    slopes, c = probes.slopes * probes.steps, probes.centre.c
    is_equality = probes.problem.is_equality
    near = near_constraints(probes) & (np.abs(slopes[1:]).max(axis=1) > 2 * noise)
    multipliers, open_ = np.zeros(near.size), np.full(near.sum(), np.inf)
    if near.any():
        # A column for each constraint's error keeps its multiplier from feeding on noise.
        slopes = np.hstack([slopes, 2 * np.diag(probes.errors)[:, 1:][:, near]])
        ineq, eq = near & ~is_equality, near & is_equality
        at = Linearization(
            np.zeros(slopes.shape[1]),
            slopes[0],
            ineq=np.minimum(c[ineq] + 2 * probes.errors[1:][ineq], 0.0),
            ineq_jacobian=slopes[1:][ineq],
            eq=c[eq],
            eq_jacobian=slopes[1:][eq],
            lower=np.append(np.where(below > -1, below, -np.inf), -open_),
            upper=np.append(np.where(above < 1, above, np.inf), open_),
        )
        multipliers[near] = np.concatenate(estimate_multipliers(at))
    return multipliers
