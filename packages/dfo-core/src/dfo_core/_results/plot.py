"""The progress of runs, as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dfo_core._evaluations.goals import Goals
from dfo_core._numerics.arrays import Array
from dfo_core._results.history import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Values that span more than this factor get a logarithmic axis.
_WIDE = 1e3
# Larger values stand in for failures, and overflow an axis.
_HUGE = 1e100


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot  # noqa: PLC0415  (optional)
    except ImportError as error:
        raise ImportError("a plot needs matplotlib: install dfo-core[plot]") from error
    return pyplot


def draw_histories(
    histories: Sequence[History], labels: Sequence[str], tolerance: float | None
) -> "Figure":
    """A new figure, with the objective's axes above the violation's."""
    figure, (upper, lower) = load_pyplot().subplots(2, sharex=True, layout="constrained")
    for i, (history, label) in enumerate(zip(histories, labels, strict=True)):
        _draw(upper, lower, history, tolerance, i, label)
    _scale_objective(
        upper, np.concatenate([_drawable(history._first_objective) for history in histories])
    )
    linear = (1e-6 if tolerance is None else tolerance) or 1e-12
    lower.set_yscale("symlog", linthresh=linear)
    lower.set_ylim(bottom=-0.3 * linear, top=max(lower.get_ylim()[1], 1e-5))
    upper.set_ylabel("objective")
    lower.set(xlabel="evaluations", ylabel="violation")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure  # type: ignore[no-any-return]


def _draw(
    upper: "Axes",
    lower: "Axes",
    history: History,
    tolerance: float | None,
    position: int,
    label: str,
) -> None:
    spent, colour = np.cumsum(history.cost), f"C{position}"
    fun, maxcv = _drawable(history._first_objective), _drawable(history.maxcv)
    upper.plot(spent, fun, ".", color=colour, alpha=0.4, markersize=4, label=label)
    lower.plot(spent, maxcv, ".", color=colour, alpha=0.4, markersize=4)
    if not history.is_sampled:
        goals = history._goals
        goals = goals if tolerance is None else Goals(goals.form, goals.region, tolerance)
        is_feasible = goals.feasible(history._table, history._rows)
        fun = np.where(history.reused, np.nan, fun)  # They may be wrong, and are never the answer.
        best = np.fmin.accumulate(np.where(is_feasible, fun, np.nan))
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
