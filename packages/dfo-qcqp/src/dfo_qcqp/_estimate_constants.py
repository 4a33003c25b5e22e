"""Estimates the constants of `szo_qq` from a simulation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from dfo_core import EvaluationFailed, Outputs
from dfo_core.engine import Array, check_count, check_number
from dfo_qcqp._arguments import check_units

# A difference spans this share of the bounds, so that a rough model's own error counts for little.
_STEP = 2e-3
# From the steepest and the most curved point, so many moves look for more, each shorter.
_MOVES, _FIRST_MOVE, _SHRINK = 30, 0.3, 0.88


class Estimates(dict[str, Any]):
    """Keywords for `szo_qq` that say what they are when printed."""

    margin = 1.0

    def __repr__(self) -> str:
        note = f"estimates with a margin of {self.margin:g}, not proven bounds"
        return f"{super().__repr__()}  # {note}"


def estimate_constants(
    model: Callable[[Array], Any],
    bounds: Any,
    *,
    margin: float = 2.0,
    units: ArrayLike | None = None,
    samples: int = 64,
) -> dict[str, Any]:
    """Estimate `lipschitz` and `smoothness` for `szo_qq` from a simulation of the plant.

    They are the largest slopes and curvatures that it finds within the bounds, times `margin`.
    These are estimates, not proven bounds: a run is only as safe as the model is like the plant.

    Parameters
    ----------
    model
        `model(x)` returns what the plant's function does, without noise: a number, or
        `dfo_core.Outputs` with `ineq`. A sequence is the objective and then the constraints. It is
        called at unsafe points too, some thousands of times. Points that fail are passed over.
    bounds
        Finite pairs or a `scipy.optimize.Bounds`. Narrow ones give smaller constants.
    margin
        The factor of safety, at least 1.
    units
        As in `szo_qq`. They are then among the keywords.
    samples
        The number of points from which the search for the largest values starts.

    Returns
    -------
    dict
        Keywords for `szo_qq`, each with an entry for the objective and one for each constraint.
    """
    from scipy.stats import qmc  # noqa: PLC0415  (slow to import)

    if not callable(model):
        raise TypeError(f"model must be callable, not {model!r}")
    margin = check_number("margin", margin, 1.0, ends="[)")
    lower, upper = _read_bounds(bounds)
    free, rng = lower < upper, np.random.default_rng(0)
    rates = (check_units(units, lower) / (upper - lower + ~free))[free]

    def sizes(share: Array) -> Array:
        """The length of each output's gradient, and the norm of its Hessian; NaN if it fails."""
        x = np.tile(lower, (len(offsets), 1))
        x[:, free] += (np.clip(share, _STEP, 1 - _STEP) + _STEP * offsets) * (upper - lower)[free]
        found = [_values(model, np.clip(one, lower, upper)) for one in x]
        if any(one is None for one in found):
            return np.array(math.nan)
        return _derivative_sizes(np.array(found), rates / _STEP)

    offsets, size = _offsets(rates.size), rates.size
    shares = qmc.Halton(size, seed=0).random(check_count("samples", samples, 1))
    shares[::4] = np.round(shares[::4])  # The largest values favour the corners.
    known = [(share, found) for share in shares if (found := sizes(share)).ndim]
    if not known:
        raise ValueError("model fails at all points that were tried within the bounds")
    for place in np.ndindex(known[0][1].shape):
        for move in _FIRST_MOVE * _SHRINK ** np.arange(_MOVES):
            share = max(known, key=lambda one: one[1][place])[0] + move * rng.normal(size=size)
            if (found := sizes(share := share.clip(0, 1))).ndim:
                known.append((share, found))
    lipschitz, smoothness = (margin * np.max([found for _, found in known], axis=0)).tolist()
    estimates = Estimates(lipschitz=lipschitz, smoothness=smoothness)
    estimates.margin = margin
    estimates.update({} if units is None else {"units": units})
    return estimates


def _read_bounds(bounds: Any) -> tuple[Array, Array]:
    try:
        given = np.broadcast_arrays(bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else None
        lower, upper = np.array(bounds, float).T if given is None else np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be pairs of numbers or a Bounds, not {bounds!r}") from None
    lower, upper = np.atleast_1d(lower, upper)
    if not (np.isfinite(upper - lower).all() and (lower <= upper).all() and (lower < upper).any()):
        raise ValueError("bounds must be finite, with each lower one below its upper one")
    return lower, upper


def _values(model: Callable[[Array], Any], x: Array) -> Array | None:
    try:
        returned = model(x)
    except EvaluationFailed:
        return None
    if isinstance(returned, Outputs):
        residuals = np.asarray(returned.residuals, float)
        objective = np.square(residuals).sum() if returned.objective is None else returned.objective
        returned = np.append(objective, [] if returned.ineq is None else returned.ineq)
    values = np.asarray(returned, float).ravel()
    return values if np.isfinite(values).all() else None


def _offsets(size: int) -> Array:
    """The centre, both sides of each axis, and both sides of the sum of each pair of axes."""
    axes, (first, second) = np.eye(size), np.triu_indices(size, 1)
    pairs = axes[first] + axes[second]
    return np.vstack([np.zeros(size), axes, pairs, -axes, -pairs])


def _derivative_sizes(values: Array, rates: Array) -> Array:
    """From the `values` at the `_offsets`, whose unit steps are `1 / rates` long."""
    size, (ahead, behind) = rates.size, np.split(values[1:] - values[0], 2)
    bends, (first, second) = ahead + behind, np.triu_indices(size, 1)
    hessians = np.zeros((size, size, values.shape[1]))
    hessians[np.diag_indices(size)] = bends[:size]
    hessians[first, second] = hessians[second, first] = (
        bends[size:] - bends[first] - bends[second]
    ) / 2
    gradients = (ahead - behind)[:size].T / 2 * rates
    return np.array([norm(gradients, axis=1), norm(hessians.T * np.outer(rates, rates), 2, (1, 2))])
