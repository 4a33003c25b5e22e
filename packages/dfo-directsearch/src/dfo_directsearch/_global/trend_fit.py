"""Quadratics that follow the trend of scattered values, and how well they are known."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Quadratics

# The mixed terms are damped, so that few points give a model without them.
_DAMPING, _MOST_MIXED = 0.05, 12
# Objectives above this quantile are trusted less.
_CUT = 0.7
# A fit reaches this far, or as far as it takes for so many points per coefficient.
_REACH, _PER_COEFFICIENT = 1.4, 1.7
# With too few points to measure their scatter, it is taken for this share of their spread.
_UNKNOWN_SCATTER = 0.25


@dataclass(frozen=True, eq=False)
class TrendFit:
    """All but the `models` is about the objective.

    `spread` is how far its usual values lie above its least, and `scatter` how far from its model.
    """

    models: Quadratics
    spread: float
    scatter: float
    slope_error: float
    bend_error: float


def fit_trend(places: Array, values: Array) -> TrendFit | None:
    """To a row of `values` for each place. Those in the unit ball count most. `None` if level."""
    size = places.shape[1]
    rows, columns = np.triu_indices(size) if size <= _MOST_MIXED else np.diag_indices(size)
    distances, terms = np.linalg.norm(places, axis=1), 1 + size + rows.size
    reach = max(_REACH, np.sort(distances)[: int(_PER_COEFFICIENT * terms)][-1])
    weights = 1 / (1 + (distances / reach) ** 8)
    places, values, weights = (part[weights > 0.01] for part in (places, values, weights))
    near = values[weights > 0.3, 0]
    if not 0 < (spread := float(np.quantile(near, _CUT) - near.min())) < math.inf:
        return None
    values[:, 0] -= near.min()
    weights /= np.sqrt(np.maximum(values[:, 0] / spread, 1.0))
    design = np.column_stack([np.ones(len(places)), places, places[:, rows] * places[:, columns]])
    design, data = design * weights[:, None], values * weights[:, None]
    damping = np.append(np.full(1 + size, 1e-6), _DAMPING * (rows != columns) + 1e-3)
    inverse = np.linalg.pinv(np.vstack([design, np.diag(damping)]))
    found, doubts = inverse[:, : len(data)] @ data, (inverse**2).sum(axis=1)
    misses, freedom = design @ found[:, 0] - data[:, 0], near.size - terms
    scatter = math.sqrt(misses @ misses / freedom) if freedom > 1 else _UNKNOWN_SCATTER * spread
    if not np.isfinite(found.sum() + scatter):
        return None
    halves = np.zeros((values.shape[1], size, size))
    halves[:, rows, columns] = found[1 + size :].T
    return TrendFit(
        Quadratics(found[0], found[1 : 1 + size].T, halves + halves.swapaxes(1, 2)),
        spread,
        scatter,
        slope_error=scatter * math.sqrt(doubts[1 : 1 + size].mean()),
        bend_error=2 * scatter * math.sqrt(doubts[1 + size :].mean()),
    )
