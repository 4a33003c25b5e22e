"""`plot_history`, which draws results and journals."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dfo_core._checks.parameters import check_number
from dfo_core._journal.reader import read_journal
from dfo_core._results.history import History
from dfo_core._results.plot import draw_histories
from dfo_core._results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_history(
    *runs: Result | History | str | os.PathLike[str],
    labels: Sequence[str] | None = None,
    feasibility_tol: float | None = None,
) -> "Figure":
    """Draw the objective and the violation against the evaluations. It needs `dfo-core[plot]`.

    Dots are evaluations, and crosses along the top are failed ones. Lines follow the best point
    so far: the objective's from the first feasible one on. Runs with samples have no lines.

    Parameters
    ----------
    *runs
        Results, histories, or the paths of journals.
    labels
        A name for each, for the legend.
    feasibility_tol
        The largest violation that counts as feasible. By default each run has its own tolerances.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure of `pyplot`, with the objective's axes above the violation's.
    """
    if (tolerance := feasibility_tol) is not None:
        tolerance = check_number("feasibility_tol", tolerance, ends="[)")
    histories = [_history(run) for run in runs]
    if not histories:
        raise TypeError("plot_history needs a result, a history or the path of a journal")
    if labels is None:
        labels = [_name(run, number) for number, run in enumerate(runs, 1)]
    labels = [labels] if isinstance(labels, str) else labels
    if len(labels) != len(runs):
        raise ValueError(f"labels has {len(labels)} entries for {len(runs)} runs")
    return draw_histories(histories, labels, tolerance)


def _history(run: object) -> History:
    if isinstance(run, str | os.PathLike):
        return read_journal(run)
    history = getattr(run, "history", run)
    if not isinstance(history, History):
        raise TypeError(
            f"plot_history takes results, histories or paths of journals, not {type(run).__name__}"
        )
    return history


def _name(run: object, number: int) -> str:
    return Path(run).name if isinstance(run, str | os.PathLike) else f"run {number}"
