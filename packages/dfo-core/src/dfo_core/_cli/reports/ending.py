"""How a run of the command ended. It is noted in the journal, so that a report agrees with it."""

import math
import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from dfo_core._journal.file import JournalFile
from dfo_core._journal.lines import as_text
from dfo_core._results.result import Result
from dfo_core._run.driver import Run

# A report lists the failures by itself.
_FAILURES = re.compile(r" \d+ of \d+ evaluations failed.*", re.S)


@dataclass(frozen=True)
class Ending:
    """`fun` is what the solver minimised. `tolerances` are the constraints', in the user's units.

    A fit has the standard `errors` of its variables, and a global search its `minima`.
    """

    x: list[float]
    fun: float
    maxcv: float
    feasible: bool
    success: bool
    status: str
    message: str
    nfev: int
    tolerances: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    minima: list[list[float]] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        outcome = "Success" if self.success else "Stopped"
        return f"{outcome} ({self.status}). {_FAILURES.sub('', self.message)}"


def ending_of(result: Result, run: Run, error: BaseException | None) -> Ending:
    """`error` is what ended the run early."""
    tolerance, tolerances, errors = run.settings.feasibility_tol, [], []
    is_feasible = bool(result.success or result.maxcv <= tolerance)
    if not math.isfinite(result.fun):
        is_feasible = False
    elif not run.is_searching and run.problem is not None:
        scales, point = run.log.scales, run.builder.point
        tolerances = (scales.tolerances / scales.factors[1:]).tolist()
        if np.array_equal(run.space.to_user(point.x), result.x):
            is_feasible = bool(point.violation <= tolerance)
    if result.get("covariance") is not None:
        errors = np.sqrt(np.abs(np.diag(result["covariance"]))).tolist()
    cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else "An error"
    return Ending(
        result.x.tolist(),
        float(result.fun),
        float(result.maxcv),
        is_feasible,
        bool(result.success),
        result.status.name,
        result.message if error is None else f"{cause} ended the run. The same command resumes it.",
        int(result.nfev),
        tolerances,
        errors,
        [minimum.x.tolist() for minimum in result.get("minima") or ()],
    )


def append_ending(journal: Path, ending: Ending) -> None:
    """Unless the journal ends with it already."""
    record = {"kind": "result", "result": {k: _written(v) for k, v in vars(ending).items()}}
    with closing(JournalFile(journal)) as file:
        last = None
        for _, last in file.read():  # noqa: B007
            pass
        if last not in (None, record):
            file.append([as_text(record)])


def read_ending(record: Mapping[str, Any]) -> Ending:
    given = {one.name: record[one.name] for one in fields(Ending) if one.name in record}
    for key in given.keys() & {"fun", "maxcv", "tolerances", "errors"}:
        given[key] = np.array(given[key], float).tolist()
    return Ending(**given)


def _written(value: object) -> object:
    """As in the journal's other records, NaN is `null` and an infinity is text."""
    if isinstance(value, list):
        return list(map(_written, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
