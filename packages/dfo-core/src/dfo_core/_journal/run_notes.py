"""What a journal says of a run besides its evaluations: its goals, its choice and its ending."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from dfo_core._journal.json_numbers import packed, unpacked, written
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.options import Settings
from dfo_core._problem.variable_kinds.multiples import Multiples
from dfo_core._problem.variables import Region


@dataclass(frozen=True)
class Standing:
    """What the rows do not tell of a run: the constraints' `tolerances`, and the `x` that it chose.

    `fun` is what the solver minimises. Each list is empty while the run has nothing to put there.
    """

    tolerances: list[float] = field(default_factory=list)
    x: list[float] = field(default_factory=list)
    fun: float = math.nan
    maxcv: float = math.nan
    feasible: bool = False

    def record(self) -> dict[str, Any]:
        return {key: written(value) for key, value in vars(self).items()}


@dataclass(frozen=True)
class Ending(Standing):
    """How a run has ended. `reason` is its `message` without the count of failures.

    A global search has its `minima`. A fit has its `residuals`, and with a covariance the standard
    `errors`, the degrees of `freedom`, and the strong `correlations` after their two variables.
    Each of the `options` has its variable, its value, and the best `x` and `fun` that it has had.
    """

    success: bool = False
    status: str = ""
    message: str = ""
    reason: str = ""
    nfev: int = 0
    errors: list[float] = field(default_factory=list)
    minima: list[list[float]] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    correlations: list[tuple[int, int, float]] = field(default_factory=list)
    freedom: int | None = None
    absolute_sigma: bool = False
    fun_stderr: float = math.nan
    options: list[list[Any]] = field(default_factory=list)


def read_standing(record: Mapping[str, Any]) -> Standing:
    """An `Ending`, if the record has a status."""
    kind = Ending if "status" in record else Standing
    given = {one.name: record[one.name] for one in fields(kind) if one.name in record}
    for key in given.keys() & {"x", "fun", "maxcv", "tolerances", "errors", "fun_stderr"}:
        given[key] = np.array(given[key], float).tolist()
    return kind(**given)


def run_record(
    solver: str, region: Region, constraints: Sequence[Constraint], settings: Settings
) -> dict[str, Any]:
    """A run's goals and budget."""
    given = {
        "feasibility_tol": settings.feasibility_tol if settings.is_tolerance_given else math.inf,
        **{key: getattr(settings, key) for key in ("target", "maxfev", "maxiter", "maxtime")},
    }
    return {
        "solver": solver,
        "lower": written(region.lower),
        "upper": written(region.upper),
        "steps": written(region.multiples.steps),
        **_kinds_record(region.multiples),
        "constraints": [_constraint_record(constraint) for constraint in constraints],
        **{key: value for key, value in given.items() if math.isfinite(value)},
    }


def read_region(record: Mapping[str, Any]) -> Region:
    lower, upper = (np.array(record[key], float) for key in ("lower", "upper"))
    choices = record.get("choices") or [None] * lower.size
    steps = [0 if listed else step for step, listed in zip(record["steps"], choices, strict=True)]
    return Region(
        lower, upper, Multiples(None, steps, lower.size, choices, record.get("categorical"))
    )


def _kinds_record(multiples: Multiples) -> dict[str, Any]:
    listed = [multiples.choices.get(i) for i in range(multiples.steps.size)]
    record = {
        "choices": [None if one is None else one.tolist() for one in listed],
        "categorical": multiples.nominal.tolist(),
    }
    return {key: row for key, row in record.items() if any(row)}


def read_constraints(records: Sequence[Mapping[str, Any]], size: int) -> list[Constraint]:
    """The constraints of a `run_record` in `size` variables, without their functions."""
    from scipy import sparse  # noqa: PLC0415  (slow to import)

    constraints = []
    for one in records:
        lower, upper = (np.array(one[key], float) for key in ("lower", "upper"))
        matrix: Any = None
        if "matrix" in one:
            matrix = unpacked(one["matrix"])
        elif "entries" in one:
            rows, columns, entries = unpacked(one["entries"])
            shape = lower.size, size
            matrix = sparse.csr_array((entries, (rows.astype(int), columns.astype(int))), shape)
        constraints.append(Constraint("", lower, upper, np.array(one["keep"], bool), matrix=matrix))
    return constraints


def _constraint_record(constraint: Constraint) -> dict[str, Any]:
    record = {key: written(getattr(constraint, key)) for key in ("lower", "upper")}
    record["keep"] = constraint.keep_feasible.tolist()
    if isinstance(matrix := constraint.matrix, np.ndarray):
        record["matrix"] = packed(matrix)
    elif matrix is not None:
        entries = matrix.tocoo()
        record["entries"] = packed(np.array([entries.row, entries.col, entries.data], float))
    return record
