"""A history as the plain data of a pickle, in the layout that every release reads."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_core._evaluations.goals import Goals
from dfo_core._evaluations.point_store import PointStore
from dfo_core._evaluations.table import State, Table
from dfo_core._numerics.arrays import Array
from dfo_core._problem.normal_form import plain_form

# So many points are unpacked at a time.
_AT_ONCE = 1024


def to_state(table: Table, goals: Goals, rows: Sequence[int], values: Array) -> dict[str, Any]:
    """`values` has the objective, the violation and the constraints of each of the `rows`."""
    own = PointStore(table.points.size)
    for start in range(0, len(rows), _AT_ONCE):
        for x in table.points.take(rows[start : start + _AT_ONCE]):
            own.append(x)
    fields = {
        "size": own.size,
        "n_ineq": goals.form.n_ineq,
        "width": values.shape[1],
        "is_sampled": table.is_sampled,
        "points": {"_entries": own.entries},
        "_values": array("d", values.tobytes()),
        "costs": array("q", [table.costs[row] for row in rows]),
        "failures": {i: str(table.failures[r]) for i, r in enumerate(rows) if r in table.failures},
        "tolerances": (goals.tolerance, goals.tolerances),
    }
    if table.arguments and rows:
        fields["arguments"] = {"_entries": [table.arguments[row] for row in rows]}
        fields["argument_size"] = len(table.arguments[rows[0]]) // 8
    return {"_length": len(rows), "fields": fields}


def from_state(state: dict[str, Any]) -> tuple[Table, Goals]:
    """The first release pickled objects where later ones have dicts."""
    fields = state["fields"] if "fields" in state else vars(state["_records"])
    count, width, n_ineq = state["_length"], fields["width"], fields["n_ineq"]
    table = Table(fields["size"], fields.get("is_sampled", False))
    values = np.frombuffer(fields["_values"])[: count * width].reshape(count, width)
    table.points.entries, table.failures = _entries(fields["points"]), fields["failures"]
    table.cells, table.width = array("d", np.delete(values, 1, axis=1).tobytes()), width - 1
    table.costs, table.count = fields["costs"], count
    table.is_read = bytearray(~np.isnan(values[:, 1]))
    table.states = bytearray(State.FAILED * (row in table.failures) for row in range(count))
    if fields.get("arguments") is not None:
        store = PointStore(fields["argument_size"])
        store.entries = _entries(fields["arguments"])
        table.arguments = {row: u.tobytes() for row, u in enumerate(store.take(range(count)))}
    tolerance, tolerances = fields.get("tolerances", (Goals.tolerance, None))
    return table, Goals(plain_form(n_ineq, width - 2 - n_ineq), None, tolerance, True, tolerances)


def _entries(store: Any) -> list[Any]:
    return list((store if isinstance(store, dict) else vars(store))["_entries"])
