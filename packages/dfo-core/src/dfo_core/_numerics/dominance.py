"""Which rows of objectives no other row dominates."""

import numpy as np

from dfo_core._numerics.arrays import Array, Mask

# So many rows are compared with the front at a time, which bounds the memory.
_AT_ONCE = 256


def is_dominated(rows: Array, by: Array) -> Mask:
    """For each of `rows`, whether one of `by` is nowhere higher and somewhere lower."""
    is_within = np.ones((len(rows), len(by)), bool)
    is_lower = ~is_within
    for ours, theirs in zip(rows.T, by.T, strict=True):
        is_within &= theirs <= ours[:, None]
        is_lower |= theirs < ours[:, None]
    return np.asarray((is_within & is_lower).any(axis=1))


def undominated(rows: Array, settled: int = 0) -> np.ndarray:
    """Their indices, in order. None of the first `settled` rows dominates another of those."""
    kept = np.arange(settled)
    for start in range(settled, len(rows), _AT_ONCE):
        new = np.arange(start, min(start + _AT_ONCE, len(rows)))
        new = new[~is_dominated(rows[new], rows[np.append(kept, new)])]
        kept = np.append(kept[~is_dominated(rows[kept], rows[new])], new)
    return kept


def knee(front: Array) -> int:
    """The row with the least sum, once each objective spans 1: from there on, gains cost most."""
    spans = np.ptp(front, axis=0)
    scaled = (front - front.min(axis=0)) / np.where(spans > 0, spans, 1.0)
    sums = scaled.sum(axis=1)
    # A front that does not bulge has its ends lowest. Its most even point stands for the knee.
    is_bulging = sums.min() < sums[scaled.argmin(axis=0)].min() - 1e-3
    return int((sums if is_bulging else scaled.max(axis=1)).argmin())
