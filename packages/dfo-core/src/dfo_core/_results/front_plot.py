"""A front among the other evaluations, and the variables along it, as a figure."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from dfo_core._numerics.arrays import Array
from dfo_core._results.history import History
from dfo_core._results.plot import load_pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS, _MOST_NAMED = 4, 10


def draw_front(history: History, xs: Array, front: Array) -> "Figure":
    """A panel for each pair of objectives, and a last one for the variables."""
    values, pairs = history.fun, list(combinations(range(history._table.objective_count), 2))
    is_feasible = history._goals.feasible(history._table, history._rows)
    columns = min(len(pairs) + 1, _COLUMNS)
    rows = -(-(len(pairs) + 1) // columns)
    figure = load_pyplot().figure(figsize=(4 * columns, 3.4 * rows), layout="constrained")
    for place, (i, j) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, place, xlabel=f"fun[{i}]", ylabel=f"fun[{j}]")
        axes.plot(*values[~is_feasible][:, [i, j]].T, "x", color="C1", ms=3, label="infeasible")
        axes.plot(*values[is_feasible][:, [i, j]].T, ".", color="0.7", label="dominated")
        axes.plot(*front[:, [i, j]].T, "o", color="C0", ms=4, label="front")
        if len(front) > 1:
            axes.set(
                xlim=_around(front[:, i], values[:, i]), ylim=_around(front[:, j], values[:, j])
            )
        if place == 1:
            axes.legend()
    axes = figure.add_subplot(rows, columns, len(pairs) + 1, xlabel="fun[0]")
    axes.set_ylabel("variable, as a share of its range")
    tried = history.x if len(history) else np.zeros((1, xs.shape[1]))
    shares = (xs - tried.min(axis=0)) / np.fmax(np.ptp(tried, axis=0), np.finfo(float).tiny)
    for i, share in enumerate(shares.T):
        axes.plot(front[:, 0], share, ".", label=f"x[{i}]" if i < _MOST_NAMED else None)
    axes.legend()
    return figure  # type: ignore[no-any-return]


def _around(front: Array, values: Array) -> tuple[float, float]:
    """An axis that shows the front, and the other values within half of its extent."""
    reach = float(np.ptp(front)) / 2 or abs(float(front[0])) or 1.0
    near = values[(values >= front.min() - reach) & (values <= front.max() + reach)]
    shown = np.append(near, front)
    return float(shown.min()) - reach / 10, float(shown.max()) + reach / 10
