"""How far numbers that were written with few digits may be from their true values."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfo_core._numerics.arrays import Array

# Digits below this share of a column's largest value may come from subtracting a limit.
_CLEAN_DIGITS = 12
# A number may end in zeros by chance, so its neighbours in the column's order are asked too.
_NEIGHBOURS = 2
# Nobody rounds a column to less than this share of its largest value.
_COARSEST = 1e-2
# Another machine or library may change a value by this share of its column's largest.
RECOMPUTED = 1e-9
# The rounding and the slopes are judged from at most so many rows.
_MOST_ROWS = 2000


def spread_over(rows: range) -> range:
    """As many of the `rows` as are needed to judge their rounding."""
    return rows[:: len(rows) // _MOST_ROWS + 1]


def allowed_difference(points: Array, values: Array, place: int, blurs: Array) -> Array:
    """How far rounding may have moved each value of the row at `place`.

    The values belong to the unrounded point, which may be `blurs` away. The steepest chords to the
    other rows bound what that changes.
    """
    extents = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), np.inf)
    blur = np.linalg.norm(blurs / extents)
    lengths = np.maximum(np.linalg.norm((points - points[place]) / extents, axis=1), 2 * blur)
    chords = np.abs(values - values[place]) / lengths[:, None]
    slopes = np.fmax.reduce(np.where(chords < np.inf, chords, 0.0), axis=0)
    largest = np.fmax.reduce(np.abs(values), axis=0, initial=0.0)
    return np.asarray(2 * (rounding_errors(values)[place] + blur * slopes) + RECOMPUTED * largest)


def rounding_errors(columns: Array) -> Array:
    """For each entry, half a unit of the last digit that its column shows at that size.

    A column in single precision has no more digits than that, however long its decimals are.
    """
    errors = np.zeros(columns.shape)
    for error, column in zip(errors.T, columns.T, strict=True):
        is_number = np.isfinite(column) & (column != 0)
        if not is_number.any():
            continue
        values, places = np.unique(column[is_number], return_inverse=True)
        largest = np.abs(values).max()
        unit = 10.0 ** max(np.floor(np.log10(largest)) - _CLEAN_DIGITS, -300)
        counts, units = np.rint(values / unit), np.full(values.size, unit)
        for digits in range(1, _CLEAN_DIGITS + 1):
            units[(counts % 10.0**digits == 0) & (counts != 0)] = unit * 10.0**digits
        # As many digits reach one place further in a neighbour just below a power of ten.
        powers = 10.0 ** np.floor(np.log10(np.abs(values))).clip(-300)
        padded = np.pad([units, powers], [(0, 0), (_NEIGHBOURS,) * 2], "edge")
        near_units, near_powers = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
        near_units = near_units * np.where(powers[:, None] > near_powers, 10, 1)
        units = np.minimum(near_units.min(axis=1), _COARSEST * largest)
        if (values.astype(np.float32) == values).all():
            units = np.maximum(units, 2 * np.spacing(np.abs(values).astype(np.float32)))
        error[:] = units.min() / 2
        error[is_number] = units[places] / 2
    return errors
