"""What follows from the slopes: the multipliers, the margin, and what holds the point back."""

from dataclasses import replace

import numpy as np

from dfo_core._engine.success.margin import faint_change, least_gain
from dfo_core._engine.success.probes import ROUNDING, Probes
from dfo_core._measures.kkt import estimate_multipliers
from dfo_core._measures.linearization import Linearization
from dfo_core._numerics.arrays import Array, Mask

# What holds a point back is judged by this `tol` at most. A looser one would hide weak multipliers.
_USUAL_TOL = 1e-7


def near_constraints(probes: Probes) -> Mask:
    """The constraints that a step of the probes' length can meet."""
    reach = np.abs(probes.slopes[1:]) @ probes.steps + 2 * probes.errors[1:]
    near: Mask = (probes.centre.c >= -reach) | probes.problem.is_equality
    return near & ~probes.limits.yes_no


def weigh(probes: Probes, level: float = 0.0, is_fitted: bool = False) -> Probes:
    """Add all that follows from the slopes. `level` stands in for a margin of zero.

    `is_fitted` says that they come from models with error bounds, not from lines.
    """
    problem, x = probes.problem, probes.centre.x
    terms = np.abs(probes.centre.values) + np.abs(probes.slopes) @ np.abs(x)
    probes = replace(probes, errors=np.maximum(probes.noises, ROUNDING * terms))
    below, above = (problem.lower - x) / probes.steps, (problem.upper - x) / probes.steps
    multipliers = _fit_multipliers(probes, below, above)
    probes = replace(probes, weights=np.append(1.0, multipliers))
    slope = probes.weights @ probes.slopes
    is_pressed = np.where(slope > 0, -below, above) < 0.25
    tol, noise = problem.tol, 2 * probes.noise
    detail = margin = noise + least_gain(probes, ~is_pressed, tol) or level or faint_change(probes)
    if tol > _USUAL_TOL:
        detail = min(noise + least_gain(probes, ~is_pressed, _USUAL_TOL) or margin, margin)
    bent = np.abs(probes.weights @ probes.bends) * probes.steps**2 / 2
    # A slope holds its variable if it is clear beside the bend, or if it is fitted and could gain.
    least = np.sqrt(4 * detail * bent) if is_fitted else bent
    held = is_pressed & (np.abs(slope) * probes.steps > np.maximum(detail, least))
    pulls = np.abs(multipliers) * (np.abs(probes.slopes[1:]) * probes.steps).max(axis=1)
    active = (pulls > detail) | problem.is_equality | problem.pinned
    return replace(probes, margin=margin, detail=detail, held=held, active=active)


def _fit_multipliers(probes: Probes, below: Array, above: Array) -> Array:
    """Fit the multipliers, given the ways to the bounds in steps."""
    slopes, c = probes.slopes * probes.steps, probes.centre.c
    is_equality = probes.problem.is_equality
    near = near_constraints(probes) & (np.abs(slopes[1:]).max(axis=1) > 2 * probes.noises[1:])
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
