"""The progress of runs, as a figure."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dfo_core._checks.arrays import Array
from dfo_core._checks.parameters import check_number
from dfo_core._journal.records import read_journal
from dfo_core._results.history import History
from dfo_core._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Values that span more than this factor get a logarithmic axis.
_WIDE = 1e3
# Larger values stand in for failures, and overflow an axis.
_HUGE = 1e100


def plot_history(
    *runs: Result | History | str | os.PathLike[str],
    labels: Sequence[str] | None = None,
    feasibility_tol: float = 1e-6,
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
        The largest violation that counts as feasible.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure of `pyplot`, with the objective's axes above the violation's.
    """
    try:
        from matplotlib import pyplot  # noqa: PLC0415  (optional)
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: install dfo-core[plot]") from error
    tolerance = check_number("feasibility_tol", feasibility_tol, ends="[)")
    histories = [_history(run) for run in runs]
    if not histories:
        raise TypeError("plot_history needs a result, a history or the path of a journal")
    if labels is None:
        labels = [_name(run, number) for number, run in enumerate(runs, 1)]
    labels = [labels] if isinstance(labels, str) else labels
    if len(labels) != len(runs):
        raise ValueError(f"labels has {len(labels)} entries for {len(runs)} runs")
    figure, (upper, lower) = pyplot.subplots(2, sharex=True, layout="constrained")
    for i, (history, label) in enumerate(zip(histories, labels, strict=True)):
        _draw(upper, lower, history, tolerance, i, label)
    _scale_objective(upper, np.concatenate([_drawable(history.fun) for history in histories]))
    lower.set_yscale("symlog", linthresh=tolerance or 1e-12)
    lower.set_ylim(bottom=-0.3 * (tolerance or 1e-12), top=max(lower.get_ylim()[1], 1e-5))
    upper.set_ylabel("objective")
    lower.set(xlabel="evaluations", ylabel="violation")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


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


def _draw(
    upper: "Axes", lower: "Axes", history: History, tolerance: float, position: int, label: str
) -> None:
    spent, colour = np.cumsum(history.cost), f"C{position}"
    fun, maxcv = _drawable(history.fun), _drawable(history.maxcv)
    upper.plot(spent, fun, ".", color=colour, alpha=0.4, markersize=4, label=label)
    lower.plot(spent, maxcv, ".", color=colour, alpha=0.4, markersize=4)
    if not history.is_sampled:
        best = np.fmin.accumulate(np.where(maxcv <= tolerance, fun, np.nan))
        least = np.fmin.accumulate(np.where(np.isnan(fun), np.nan, maxcv))
        upper.plot(spent, best, color=colour, drawstyle="steps-post")
        lower.plot(spent, least, color=colour, drawstyle="steps-post")
    failed = spent[history.failed]
    if failed.size:
        heights, along_top = (
            np.full(failed.size, 0.97 - 0.05 * position),
            upper.get_xaxis_transform(),
        )
        upper.plot(
            failed, heights, "x", color=colour, transform=along_top, label=f"{label}: failed"
        )


def _drawable(values: Array) -> Array:
    return np.clip(values, -_HUGE, _HUGE)


def _scale_objective(axes: "Axes", values: Array) -> None:
    values = values[~np.isnan(values)]
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return
    typical = float(np.median(sizes))
    if (values > 0).all() and sizes.max() > _WIDE * sizes.min():
        axes.set_yscale("log")
    elif sizes.max() > _WIDE * typical:
        axes.set_yscale("symlog", linthresh=max(typical, 1e-16 * sizes.max()))
