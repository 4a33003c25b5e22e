"""The table of all evaluations, as `dfo report --csv` writes it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dfo_core._cli.reports.run_record import RunRecord
from dfo_core._numerics.arrays import Array


def csv_columns(record: RunRecord) -> dict[str, Sequence[object]]:
    """A value that was not obtained is `None`."""
    description, places = record.description, range(record.count)
    columns: dict[str, Sequence[object]] = {"evaluation": range(1, record.count + 1)}
    for one, values in zip(description.variables, record.x.T, strict=True):
        columns[one.name] = [None if math.isnan(v) else one.shown(v) for v in values.tolist()]
    for name, values in _results(record).items():
        columns[name] = [None if math.isnan(v) else v for v in values.tolist()]
    for k, output in enumerate(description.outputs):
        if output.is_list:
            rows = map(record.cells, places)
            columns[output.name] = [str(np.asarray(r[k]).tolist()) if r else None for r in rows]
    marks = zip(record.feasible.tolist(), record.unchecked, strict=True)
    columns["feasible"] = [None if is_unchecked else mark for mark, is_unchecked in marks]
    if record.seeks_front:
        # A variable or an output may be called `front` too.
        name = next(name for k in itertools.count() if (name := "front" + "_" * k) not in columns)
        columns[name] = np.isin(places, record.front).tolist()
    return columns | {"failure": [record.failures.get(i, "") for i in places]}


def _results(record: RunRecord) -> dict[str, Array]:
    description, history = record.description, record.history
    if record.is_named:
        found = dict(zip((one.name for one in description.outputs), record.outputs.T, strict=True))
    else:
        table, kinds = history.table(), ("fun", "ineq_", "eq_", "u_")
        found = {name: table[name] for kind in kinds for name in table if name.startswith(kind)}
    fit = {"sum_of_squares": record.objective} if description.goal is None else {}
    return found | fit | {"maxcv": history.maxcv}
