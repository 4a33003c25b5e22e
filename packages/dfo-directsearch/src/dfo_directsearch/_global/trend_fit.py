"""Quadratics that follow the trend of scattered values, and how well they are known."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Quadratics, QuadraticTerms
from dfo_directsearch import _tuning as tuning


@dataclass(frozen=True, eq=False)
class TrendFit:
    """The fitted `models` of all outputs, and how well that of the objective is known.

    `spread` is how far its usual values lie above its least, and `scatter` how far from its model.
    """

    models: Quadratics
    spread: float
    scatter: float
    slope_error: float
    bend_error: float


def fit_trend(places: Array, values: Array) -> TrendFit | None:
    """Fit a row of `values` for each place, most closely in the unit ball. `None` if level."""
    size = places.shape[1]
    distances, terms = np.linalg.norm(places, axis=1), QuadraticTerms(size)
    reach = max(
        tuning.TREND_REACH, np.sort(distances)[: int(tuning.TREND_POINTS * terms.count)][-1]
    )
    weights = 1 / (1 + (distances / reach) ** 8)
    places, values, weights = (part[weights > 0.01] for part in (places, values, weights))
    near = values[weights > 0.3, 0]
    if not 0 < (spread := float(np.quantile(near, tuning.CUT) - near.min())) < math.inf:
        return None
    values[:, 0] -= near.min()
    weights /= np.sqrt(np.maximum(values[:, 0] / spread, 1.0))
    design, data = terms.at(places) * weights[:, None], values * weights[:, None]
    damping = np.append(np.full(1 + size, 1e-6), tuning.MIXED_DAMPING * terms.is_mixed + 1e-3)
    inverse = np.linalg.pinv(np.vstack([design, np.diag(damping)]))
    found, doubts = inverse[:, : len(data)] @ data, (inverse**2).sum(axis=1)
    misses, freedom = design @ found[:, 0] - data[:, 0], near.size - terms.count
    scatter = math.sqrt(misses @ misses / freedom) if freedom > 1 else spread / 4
    if not np.isfinite(found.sum() + scatter):
        return None
    return TrendFit(
        terms.models(found),
        spread,
        scatter,
        slope_error=scatter * math.sqrt(doubts[1 : 1 + size].mean()),
        bend_error=2 * scatter * math.sqrt(doubts[1 + size :].mean()),
    )
