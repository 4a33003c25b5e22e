"""The minimum of the large-scale trend, under ripples that trap a local run."""

import numpy as np

from dfo_core.engine import Array, minimize_in_ball

# The mixed terms are damped, so that few points give a model without them.
_DAMPING, _MOST_MIXED = 0.03, 12
# The highest values are cut off at this quantile.
_CUT = 0.9


def trend_step(places: Array, levels: Array) -> Array:
    """Within the unit ball, of the quadratic that fits `levels` best. Far `places` count less."""
    size = places.shape[1]
    rows, columns = np.triu_indices(size) if size <= _MOST_MIXED else np.diag_indices(size)
    design = np.column_stack([np.ones(len(places)), places, places[:, rows] * places[:, columns]])
    weights = 1 / (1 + (np.abs(places).max(axis=1) / 1.3) ** 8)
    damping = np.diag(np.append(np.zeros(1 + size), _DAMPING * (rows != columns) + 1e-6))
    is_near = weights > 0.3
    levels = np.minimum(levels, np.quantile(levels[is_near] if is_near.any() else levels, _CUT))
    terms = np.linalg.lstsq(
        np.vstack([design * weights[:, None], damping]),
        np.append((levels - levels.min()) * weights, np.zeros(len(damping))),
    )[0]
    hessian = np.zeros((size, size))
    hessian[rows, columns] = terms[1 + size :]
    curvatures, vectors = np.linalg.eigh(hessian + hessian.T)
    slopes = terms[1 : 1 + size] @ vectors
    step: Array = vectors @ minimize_in_ball(curvatures, slopes, size**0.5)
    return np.clip(step, -1.0, 1.0)
