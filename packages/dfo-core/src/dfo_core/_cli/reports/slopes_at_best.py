"""Quadratic models of a run's outputs around its best point, from the rows that it has."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from dfo_core._cli.reports.run_record import RunRecord
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.taylor_fit import TaylorFit
from dfo_core._problem.pieces import MOST_PIECES, regrouped

# A fit costs the sixth power of the number of variables.
_MOST_VARIABLES = 30
# The outputs' error is not known, so these shares of their variation are tried in turn.
_NOISES = (1e-14, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


@dataclass(frozen=True, eq=False)
class BestPointModels:
    """The outputs are the objective's `pieces`, or itself, and then the constraints.

    `values` are theirs at the best point. A step of 1 changes each of the `free` variables by
    about its entry of `units`, or its logarithm by a fixed amount. `room` has the steps to the
    lower and the upper bounds.
    """

    fit: TaylorFit
    values: Array
    pieces: int
    free: Mask
    units: Array
    room: Array

    @property
    def slope_errors(self) -> Array:
        """A row for each output, like `fit.models.gradients`."""
        spreads = self.fit.spread(self.fit.terms(np.eye(self.units.size), is_linear=True))
        return np.outer(self.fit.amplitudes, spreads)


def models_at(record: RunRecord, best: int) -> list[BestPointModels]:
    """The most accurate models, and ones that allow for more noise; none if the rows are too few.

    They are in the variables that are neither fixed nor on a grid.
    """
    region, history, variables = record.goals.region, record.history, record.description.variables
    assert region is not None
    steps = np.array([max(one.step, one.integer) for one in variables]) + region.multiples.steps
    free = (region.lower < region.upper) & (steps == 0)
    usable = np.isfinite(history.fun) & (record.x == record.x[best])[:, ~free].all(axis=1)
    if not 0 < (size := int(free.sum())) <= _MOST_VARIABLES:
        return []
    is_log, x = np.array([one.log for one in variables])[free], record.x[best, free]

    def away(xs: Array) -> Array:
        return np.asarray(np.where(is_log, np.sign(x) * np.log(np.abs(xs / x)), xs - x))

    moves = away(record.x[:, free])
    # The first rows lie about as far apart as the variables are large.
    spans = np.ptp(np.vstack([moves[: 4 * x.size + 4], 0 * x]), axis=0)
    spans = np.where(spans > 0, spans, np.ptp(moves, axis=0))
    distances = np.where(usable, norm(moves / spans, axis=1), np.nan)
    near = np.argsort(distances)[: 3 * (size + 2) * (size + 4) // 2]
    rows = [best, *near[distances[near] > 1e-12].tolist()]
    pieces = [history._table.pieces.get(history._rows[i], history.fun[i : i + 1]) for i in rows]
    count = min(pieces[0].size, MOST_PIECES)
    objectives = np.array([regrouped(one, count) for one in pieces])
    values = np.hstack([objectives, history.ineq[rows], history.eq[rows]])
    changes, sample = values[1:] - values[0], moves[rows[1:]] / spans
    if len(sample) < size or not np.isfinite(changes).all():
        return []
    room = away(np.array([region.lower, region.upper])[:, free]) / spans
    units = spans * np.where(is_log, np.abs(x), 1.0)
    sizes = np.abs(changes).max(axis=0) / max(norm(sample, axis=1).max(), 1e-300)
    weights = np.where(sizes > 0, 1 / sizes, 0.0) * (np.abs(values[0]) < 0.1 * sizes)
    weights[:count] = (objectives[0] == objectives[0].max()) / np.fmax(sizes[:count], 1e-300)
    models = [
        BestPointModels(
            TaylorFit(sample, changes, noise * sizes, weights), values[0], count, free, units, room
        )
        for noise in _NOISES
    ]
    errors = np.array([norm(weights @ one.slope_errors) for one in models])
    least = int(np.nan_to_num(errors[:-1], nan=np.inf).argmin())
    pair = models[least : least + 2]
    is_sound = all(np.isfinite(one.slope_errors + one.fit.models.gradients).all() for one in pair)
    return pair * is_sound
