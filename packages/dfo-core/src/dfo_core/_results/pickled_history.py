"""A history as the plain data of a pickle, and the layouts that earlier releases pickled."""

from array import array
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.point_store import PointStore
from dfo_core._evaluations.table import State, Table, column
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.normal_form import NormalForm, plain_form

# So many points are unpacked at a time.
_AT_ONCE = 1024


def to_state(table: Table, goals: Goals, rows: Sequence[int], reused: int) -> dict[str, Any]:
    """The first `reused` of the `rows` are those of other runs."""
    points, form = PointStore(table.points.size), goals.form
    for start in range(0, len(rows), _AT_ONCE):
        for x in table.points.take(rows[start : start + _AT_ONCE]):
            points.append(x)
    given = zip(form.constraints, form.are_linear, strict=False)
    limits = [(one.lower, one.upper, is_linear) for one, is_linear in given]
    return {
        "size": points.size,
        "is_sampled": table.is_sampled,
        "points": points.entries,
        "outputs": table.outputs(rows)[:, : 1 + form.width],
        "is_read": column(table.is_read, bool, rows),
        "costs": column(table.costs, np.int64, rows),
        "failures": {i: str(table.failures[r]) for i, r in enumerate(rows) if r in table.failures},
        "arguments": {i: table.arguments[r] for i, r in enumerate(rows) if r in table.arguments},
        "objectives": table.objectives_of(rows) if table.objective_count > 1 else None,
        "reused": reused,
        "void": [i for i, row in enumerate(rows) if table.states[row] == State.VOID],
        "limits": None if form.is_plain else limits,
        "sizes": form.sizes,
        "tolerances": (goals.tolerance, goals.tolerances),
    }


def from_state(state: dict[str, Any]) -> tuple[Table, Goals]:
    state = state if "outputs" in state else _migrated(state)
    table, outputs = Table(state["size"], state["is_sampled"]), state["outputs"]
    table.points.entries, table.failures = state["points"], state["failures"]
    table.cells, (table.count, table.width) = array("d", outputs.tobytes()), outputs.shape
    table.costs, table.is_read = array("q", state["costs"].tolist()), bytearray(state["is_read"])
    table.states = bytearray(State.FAILED * (row in table.failures) for row in range(table.count))
    for row in state.get("void", ()):
        table.states[row] = State.VOID
    table.arguments, table.reused = state["arguments"], array("q", range(state["reused"]))
    if (objectives := state.get("objectives")) is not None:
        table.objectives, table.objective_count = dict(enumerate(objectives)), objectives.shape[1]
    if state["limits"] is None:
        form = plain_form(*state["sizes"][:2]).widened(table.width - 1)
    else:
        form = NormalForm([_constraint(*limits) for limits in state["limits"]], state["sizes"])
    return table, Goals(form, None, state["tolerances"][0], True, state["tolerances"][1])


def _constraint(lower: Any, upper: Any, is_linear: bool) -> Constraint:
    """Of a matrix, a history needs to know only that there was one."""
    constraint = Constraint("", lower, upper, np.zeros(1, bool))
    return replace(constraint, matrix=np.empty((0, 0))) if is_linear else constraint


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases kept the objective, the violation, and the constraints less their limits."""
    fields = state["fields"] if "fields" in state else vars(state["_records"])
    count, width, n_ineq = state["_length"], fields["width"], fields["n_ineq"]
    values = np.frombuffer(fields["_values"])[: count * width].reshape(count, width)
    arguments = PointStore(fields.get("argument_size", 0))
    arguments.entries = _entries(fields.get("arguments") or {"_entries": []})[:count]
    return {
        "size": fields["size"],
        "is_sampled": fields.get("is_sampled", False),
        "points": _entries(fields["points"]),
        "outputs": np.delete(values, 1, axis=1),
        "is_read": ~np.isnan(values[:, 1]),
        "costs": fields["costs"][:count],
        "failures": fields["failures"],
        "arguments": dict(enumerate(map(bytes, arguments.take(range(len(arguments.entries)))))),
        "reused": 0,
        "limits": None,
        "sizes": [n_ineq, width - 2 - n_ineq],
        "tolerances": (Goals.tolerance, None),
    }


def _entries(store: Any) -> list[Any]:
    """The first release pickled objects where the second has dicts."""
    return list((store if isinstance(store, dict) else vars(store))["_entries"])
