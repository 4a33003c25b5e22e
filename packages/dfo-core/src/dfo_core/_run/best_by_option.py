"""The best design that a run has found with each option of its categorical variables."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_core._evaluations.table import Table
from dfo_core._run.answer import Answer


def best_by_option(
    table: Table, answer: Answer, rows: Sequence[int]
) -> dict[int, dict[int, OptimizeResult]]:
    """By variable and option, the best first. One at which no point has worked is left out."""
    goals = answer.goals
    assert goals.region is not None
    if answer.beliefs is not None:
        ranked, values = answer.beliefs.rows, answer.beliefs.means
    else:
        excesses, values = goals.excesses(table, rows), table.outputs(rows)[:, 0]
        order = np.lexsort((values, excesses))[: np.count_nonzero(excesses < math.inf)]
        ranked, values = [rows[k] for k in order], values[order]
    if answer.row is not None:
        ranked, values = [answer.row, *ranked], np.append(answer.fun, values)
    xs, found = table.points.take(ranked), dict[int, dict[int, OptimizeResult]]()
    for i in np.flatnonzero(goals.region.multiples.nominal).tolist():
        found[i] = {}
        for k in np.sort(np.unique(xs[:, i], return_index=True)[1]):
            found[i][int(xs[k, i])] = design = OptimizeResult()
            maxcv = goals.form.violation_of(table.outputs_at(ranked[k])[1:])
            design.update(x=xs[k], fun=float(values[k]), maxcv=maxcv)
    return found
