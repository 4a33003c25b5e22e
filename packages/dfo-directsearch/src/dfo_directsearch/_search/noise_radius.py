"""The distance below which noise hides the curvature, which sizes the region and the fits."""

import numpy as np

from dfo_core.engine import Array, Point, Quadratics
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import RecentPoints
from dfo_directsearch._search.region_shape import RegionShape


def noise_radius(
    recent: RecentPoints,
    shape: RegionShape,
    centre: Point,
    models: Quadratics,
    multipliers: Array,
    noise: Array,
) -> float:
    """The radius by the `models`, or by the values themselves if those say more.

    A model that has fitted the noise bends sharply, so seems to need no smoothing, and would
    fit the noise again.
    """
    axes, weights = shape.axes, np.append(1.0, np.abs(multipliers))
    bends = np.abs(axes.T @ models.hessians @ axes).max(axis=(1, 2))
    bend = weights @ (bends + 0.1 * np.abs(models.gradients @ axes).max(axis=1))
    level = weights @ noise
    radius = np.fmax(np.sqrt(level / bend), _from_values(recent, shape, centre, weights, level))
    return float(np.fmin(radius, tuning.PROBE_SPACING))


def _from_values(
    recent: RecentPoints, shape: RegionShape, centre: Point, weights: Array, noise: float
) -> float:
    """The radius by the nearest points that have clearly changed, as if on a parabola."""
    count = shape.axes.shape[1] + 2
    distances = np.linalg.norm((recent.x - centre.x) @ shape.inverse.T, axis=1)
    order = np.argsort(distances)
    order = order[np.isfinite(recent.values[order]).all(axis=1)]
    if not order.size:
        return np.inf
    distances, values = distances[order], recent.values[order]
    # The centre's own values are the luckiest of many.
    bases = centre.values, np.median(values[:count], axis=0)
    changes = np.min([np.abs(values - base) @ weights for base in bases], axis=0)
    is_clear = changes > tuning.CLEAR_OF_NOISE * noise
    # Single ones may be chance, so most of the next points must have changed too.
    starts = np.flatnonzero(np.convolve(is_clear, np.ones(count))[count - 1 :] > count / 2)
    if not starts.size:
        return np.inf
    rows = starts[0] + np.flatnonzero(is_clear[starts[0] :])[:count]
    return float(np.median(distances[rows] * np.sqrt(noise / changes[rows])))
