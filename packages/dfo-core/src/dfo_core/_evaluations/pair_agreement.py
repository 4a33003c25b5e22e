"""Whether a reused value of `fun(x, u)` agrees with today's, as far as its digits tell."""

import math

import numpy as np

from dfo_core._evaluations.rounding import rounding_errors
from dfo_core._evaluations.table import Table

# Another machine or library may change a value by this share of its column's largest.
_RECOMPUTED = 1e-9
# The rounding and the slopes are judged from at most so many rows.
_MOST_ROWS = 2000
# Scenarios are often round numbers, so `u` counts as at most this much coarser than `x`.
_COARSER = 10.0


def pairs_agree(table: Table, source: range, earlier: int, today: int) -> bool:
    """Compare the row `earlier`, one of those of a `source`, with the row of the same pair `today`.

    A failure on either side contradicts nothing, since it may be one by chance.
    """
    rows = [earlier, *source[:: math.ceil(len(source) / _MOST_ROWS)]]
    xs, values = table.points.take(rows), table.outputs(rows)
    pairs = np.hstack([xs, table.second_arguments(rows)])
    extents = np.ptp(pairs, axis=0)
    extents[extents == 0] = math.inf
    of_x, of_u = np.split(rounding_errors(pairs)[0] / extents, [xs.shape[1]])
    blur = math.hypot(*of_x, *np.minimum(of_u, _COARSER * of_x.max()))
    # The values belong to the unrounded pair. The steepest chords bound what that changes.
    lengths = np.maximum(np.linalg.norm((pairs - pairs[0]) / extents, axis=1), 2 * blur)
    slopes = np.fmax.reduce(np.abs(values - values[0]) / lengths[:, None], axis=0, initial=0.0)
    allowed = 2 * (rounding_errors(values)[0] + blur * slopes)
    allowed += _RECOMPUTED * np.fmax.reduce(np.abs(values), axis=0)
    return not (np.abs(table.outputs_at(today) - values[0]) > allowed).any()
