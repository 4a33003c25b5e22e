"""Names the variables and outputs of a run that no study describes, with its own limits."""

import math
from typing import Any

import numpy as np

from dfo_core._problem.description import Description, Output, Variable
from dfo_core._problem.normal_form import NormalForm
from dfo_core._results.history import History

_KEYS = {1: "upper", -1: "lower", 0: "equals"}


def describe(history: History) -> Description:
    """The outputs are the objectives, the values of all constraints, and a scenario's inputs."""
    count = history._table.objective_count
    outputs = (
        *(Output(f"fun_{i}" if count > 1 else "fun", goal="minimize") for i in range(count)),
        *_constraint_values(history._goals.form),
        *(Output(f"u_{i}") for i in range(0 if history.u is None else history.u.shape[1])),
    )
    size = history.x.shape[1]
    sides, nominal = np.tile([-math.inf, math.inf], (size, 1)), np.zeros(size, bool)
    if (region := history._goals.region) is not None:
        sides, nominal = np.column_stack([region.lower, region.upper]), region.multiples.nominal
    variables = (
        Variable(f"x_{i}", math.nan, pair[0], pair[1], bool(nominal[i]))
        for i, pair in enumerate(sides.tolist())
    )
    return Description(tuple(variables), outputs)


def limit_rows(history: History) -> list[int]:
    """The row of the normal form for each of the limits that `describe` gives, in their order."""
    origins = history._goals.form.origins()
    keys = [(side == 0, place, -side) for place, side, _ in origins]
    return sorted(range(len(keys)), key=keys.__getitem__)


def _constraint_values(form: NormalForm) -> list[Output]:
    """Those of `constraints` are named as the user indexes them, the others as in `History`."""
    fields: list[dict[str, Any]] = [
        {"name": f"constraints[{i}]" + f"[{j}]" * (size > 1)}
        for i, size in enumerate(form.sizes[: form.given_count])
        for j in range(size)
    ]
    fields += [{} for _ in range(form.width - len(fields))]
    for row, (place, side, limit) in enumerate(form.origins()):
        fields[place].setdefault("name", f"ineq_{row}" if side else f"eq_{row - form.n_ineq}")
        fields[place][_KEYS[side]] = limit
    return [Output(**one) for one in fields]
