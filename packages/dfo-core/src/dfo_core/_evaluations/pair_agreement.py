"""Whether a reused value of `fun(x, u)` agrees with today's, as far as its digits tell."""

import numpy as np

from dfo_core._evaluations.rounding import allowed_difference, rounding_errors, spread_over
from dfo_core._evaluations.table import Table

# Scenarios are often round numbers, so `u` counts as at most this much coarser than `x`.
_COARSER = 10.0


def pairs_agree(table: Table, source: range, earlier: int, today: int) -> bool:
    """Compare the row `earlier`, one of those of a `source`, with the row of the same pair `today`.

    A failure on either side contradicts nothing, since it may be one by chance.
    """
    rows = [earlier, *spread_over(source)]
    xs, values = table.points.take(rows), table.outputs(rows)
    pairs = np.hstack([xs, table.second_arguments(rows)])
    blurs, extents, size = rounding_errors(pairs)[0], np.ptp(pairs, axis=0), xs.shape[1]
    share = (blurs / np.where(extents > 0, extents, np.inf))[:size].max()
    blurs[size:] = np.minimum(blurs, _COARSER * share * extents)[size:]
    allowed = allowed_difference(pairs, values, 0, blurs)
    return not (np.abs(table.outputs_at(today) - values[0]) > allowed).any()
