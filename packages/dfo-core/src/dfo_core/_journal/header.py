"""A journal's first record, and the description of a run that it is made from or held against."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dfo_core._journal.lines import FORMAT, VERSION
from dfo_core._journal.randomness import describe_seed
from dfo_core._journal.records import OBJECTIVES
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.options import Settings
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._problem.variables import Region


@dataclass(frozen=True)
class RunDescription:
    """What a journal must know of its run. `objective` is a key of `OBJECTIVES`.

    `default_seed` stands in for the user's in a new journal. `is_told` says that the values come
    from `AskTell`, so that no function is known and a failure is the user's word.
    """

    solver: str
    region: Region
    objective: str
    constraints: Sequence[Constraint]
    oracle: Oracle
    settings: Settings
    default_seed: int | None
    workers: int
    is_told: bool

    @property
    def study(self) -> dict[str, Any] | None:
        """The names and limits of a `Study`, if `fun` is one."""
        study = getattr(self.oracle.objective.fun, "_dfo_study", None)
        return study if isinstance(study, dict) else None


def header_record(run: RunDescription, seed: Any) -> dict[str, Any]:
    opening = {"format": FORMAT, "version": VERSION, "solver": run.solver}
    return opening | _shape(run) | {"seed": describe_seed(seed), "workers": run.workers}


def check_header(name: str, header: dict[str, Any], run: RunDescription) -> None:
    """Refuse the journal of a problem with other variables, constraints or arguments."""
    for key, now in _shape(run).items():
        if (was := header[key]) != now:
            shown = (OBJECTIVES[was], OBJECTIVES[now]) if key == "objective" else (was, now)
            raise other_shape(name, key, *shown)


def check_lengths(name: str, first: Reading | None, reading: Reading) -> None:
    """Refuse a point with more or fewer values than the `first` of the journal."""
    if first is None or math.isnan(reading.objective):
        return
    old, new = ([one.size for one in each.blocks if one is not None] for each in (first, reading))
    if old != new:
        raise other_shape(name, "the numbers of values of its constraints and Outputs", old, new)
    was, now = first.residuals, reading.residuals
    if was is not None and now is not None and was.size != now.size:
        raise other_shape(name, "the number of residuals", was.size, now.size)


def other_shape(name: str, what: str, old: object, new: object) -> ValueError:
    if not name:
        return ValueError(f"this value differs from the first in {what}: {old} there, {new} here")
    return ValueError(
        f"the journal {name} is of a problem of another shape. It differs in {what}: "
        f"{old} there, {new} here. Give journal another path."
    )


def _shape(run: RunDescription) -> dict[str, Any]:
    return {
        "variables": run.region.lower.size,
        "objective": run.objective,
        "constraints": [
            "function" if c.matrix is None else f"{c.matrix.shape[0]} linear"
            for c in run.constraints
        ],
    }
