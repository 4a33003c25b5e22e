"""Turns a result into that of a front."""

import math

import numpy as np

from dfo_core._engine.protocol import Stop
from dfo_core._engine.status import Status
from dfo_core._evaluations.table import Table
from dfo_core._results.messages import MESSAGES
from dfo_core._results.result import Result
from dfo_core._run.answer import Answer

_MESSAGES = {
    Status.MAXFEV: "The evaluation budget is spent.",
    Status.MAXITER: "The iteration limit is reached.",
    Status.MAXTIME: "The time limit is reached.",
    Status.STALLED: "The run stalled.",
}


def describe_front(stop: Stop, answer: Answer, size: int) -> str:
    text = f"{(MESSAGES | _MESSAGES)[stop.status]} {stop.detail}".strip()
    if size:
        text += f" The front has {size} point{'s' * (size > 1)}, which no evaluation dominates."
        return text + " Further ones may improve it." * (stop.status != Status.CONVERGED)
    if not math.isfinite(answer.fun):
        return text
    lack = " No feasible point was found." * (stop.status != Status.INFEASIBLE)
    return f"{text}{lack} The least violation is {answer.maxcv:.3g}."


def add_front(result: Result, table: Table, answer: Answer, rows: list[int]) -> None:
    """Without `rows`, `maxcv` stays that of the `answer`: the least violation."""
    form = answer.goals.form
    result.update(x=table.points.take(rows), fun=table.objectives_of(rows), active_bounds=None)
    if rows:
        result.maxcv = float(np.max(form.violations(form.rows(table.outputs(rows)[:, 1:]))))
