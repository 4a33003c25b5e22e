"""What the report's script gets: columns of numbers with their axes, and which charts to draw."""

import base64
import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfo_core._cli.reports.axis_range import AxisRange, range_around, range_from_zero, whole_range
from dfo_core._cli.reports.run_record import RunRecord
from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Output

Json = dict[str, Any]

# These keep a page under about 40 MB, and its table within the height that browsers allow.
_MOST_CELLS, _MOST_ROWS, _MOST_LETTERS = 3_000_000, 400_000, 5_000_000
_MOST_CHARTS, _SHORTEST_REASON = 120, 60
# The codes of a row's state, as in `browser/rows.js`.
_FAILED, _UNCHECKED, _INFEASIBLE, _FEASIBLE, _FRONT = range(5)


def page_data(record: RunRecord) -> Json:
    run = _RunColumns(record)
    return {"run": run.rows(), "charts": run.charts(), "fits": [*_fits(record)][:_MOST_CHARTS]}


class _RunColumns:
    """The evaluation's number, the goals, the other outputs, the violation, and the variables."""

    def __init__(self, record: RunRecord) -> None:
        self._record, description, sign = record, record.description, record.description.sign
        best = None if record.best is None else record.best.evaluation
        self._best, self._answer = best, record.front or ([] if best is None else [best])
        known = record.goals.form.violations(record.history._constraints())
        self._violations = np.where(record.history.failed | record.unchecked, np.nan, known)
        self._gains = _record_lows(np.where(record.feasible, sign * record.objective, np.nan))
        self._approach = _record_lows(self._violations)
        if record.history.is_sampled:  # No single evaluation ranks its point.
            self._gains = self._approach = []
        self._trail = [] if record.front else self._gains or self._approach
        self._kept = self._rows_to_keep(len(description.variables) + len(description.outputs))
        self._columns: list[Json] = []
        numbers = np.arange(1.0, record.count + 1)
        self._add("evaluation", numbers, whole_range(numbers), integer=True)
        outputs = [*zip(description.outputs, record.outputs.T, self._tolerances(), strict=True)]
        self._goals = [self._add_output(*one) for one in outputs if one[0].goal]
        if not self._goals:
            squares = Output(description.objective_name, "minimize")
            self._goals = [self._add_output(squares, record.objective, 0.0)]
        # The entries of a measured list have their own chart, and may be thousands.
        shown = (one for one in outputs if one[0].measured is None or one[0].base == one[0].name)
        self._outputs = [self._add_output(*one) for one in shown if not one[0].goal]
        self._violation = self._add_violation() if record.limit_spans else None
        self._variables = [*self._add_variables()]

    def rows(self) -> Json:
        record, kept = self._record, self._kept
        states = np.select(
            [record.feasible, record.unchecked], [_FEASIBLE, _UNCHECKED], _INFEASIBLE
        )
        states[record.history.failed], states[record.front] = _FAILED, _FRONT
        reasons = [record.failures.get(i, "") for i in kept.tolist()]
        codes = {text: code for code, text in enumerate(dict.fromkeys(["", *reasons]))}
        longest = max(_MOST_LETTERS // len(codes), _SHORTEST_REASON)
        is_feasible = record.best is not None and record.best.is_feasible
        return {
            "columns": self._columns,
            "states": _packed(states[kept], "u1"),
            "reasons": [text[:longest] + "…" * (len(text) > longest) for text in codes],
            "reasonOf": _packed(np.array([codes[text] for text in reasons]), "<u4"),
            "best": None if self._best is None else self._places([self._best])[0],
            "bestTitle": "knee" if record.front else "best" if is_feasible else "nearest",
            "leftOut": record.count - kept.size,
        }

    def charts(self) -> Json:
        """By section. A chart has the places of its two columns, and maybe rows for a line."""
        first = self._goals[0]
        progress = [{"x": 0, "y": first, "steps": self._places(self._gains)}]
        if len(self._goals) > 1:
            progress = [{"x": 0, "y": goal} for goal in self._goals]
        if self._violation and self._approach and not self._record.feasible[self._approach[0]]:
            chart = {"x": 0, "y": self._violation, "steps": self._places(self._approach)}
            progress.insert(len(progress) * bool(self._record.feasible.any()), chart)
        sections: dict[str, list[Json]] = {
            "front": [{"x": x, "y": y} for x, y in combinations(self._goals, 2)],
            "along": [{"x": first, "y": y, "only": _FRONT} for y in self._variables],
            "progress": progress,
            "free": [{"x": next(iter(self._variables), 0), "y": first}],
            "outputs": [{"x": 0, "y": y} for y in self._outputs],
            "variables": [{"x": 0, "y": y} for y in self._variables],
        }
        if not self._record.front:
            del sections["along"]
        return {
            name: {"charts": charts[:_MOST_CHARTS], "count": len(charts)}
            for name, charts in sections.items()
        }

    def _rows_to_keep(self, width: int) -> NDArray[np.intp]:
        """All if they fit; or those that the summary names, then the improvements and the last."""
        record = self._record
        ranks = np.arange(record.count) / record.count
        ranks[self._gains + self._approach] += 1
        named = [best.evaluation or 0 for *_, best in record.best_by_option()]
        ranks[self._answer + record.minima + named] += 2
        ranks[[] if self._best is None else [self._best]] += 4
        return np.sort(np.argsort(-ranks)[: min(_MOST_CELLS // (width + 3), _MOST_ROWS)])

    def _places(self, evaluations: Sequence[int]) -> list[int]:
        return np.flatnonzero(np.isin(self._kept, evaluations)).tolist()

    def _tolerances(self) -> list[float]:
        record = self._record
        found = [0.0] * len(record.description.outputs)
        for limit, span in zip(record.description.limits(), record.limit_spans, strict=True):
            found[limit.output] = float(record.goals.tolerances[span].max(initial=0.0))
        return found

    def _add_output(self, one: Output, values: Array, tolerance: float) -> int:
        lower, upper = one.sides
        limits = [lower, upper, *([] if one.measured is None else [one.measured])]
        axis = range_around(values, values[self._answer], values[self._trail], limits)
        fields = {"note": one.demands, "level": one.measured, "tolerance": tolerance}
        return self._add(one.name, values, axis, lower=lower, upper=upper, **fields)

    def _add_violation(self) -> int:
        # What rounding leaves of an equality would take up half of the axis.
        axis = range_from_zero(self._violations, self._record.goals.tolerance / 1000)
        note = "the largest of any limit" + "; 0 is on the lower edge" * axis.is_log
        return self._add("violation", self._violations, axis, note=note)

    def _add_variables(self) -> Iterator[int]:
        for one, values in zip(self._record.description.variables, self._record.x.T, strict=True):
            axis = whole_range(values, (one.lower, one.upper), one.log)
            if one.options:
                axis = whole_range(np.array([-0.3, len(one.options) - 0.7]))
            bounds = {} if one.options else {"lower": one.lower, "upper": one.upper}
            yield self._add(
                one.name, values, axis, integer=one.integer, options=one.options, **bounds
            )

    def _add(self, name: str, values: Array, axis: AxisRange, **fields: Any) -> int:
        self._columns.append(_column(name, values[self._kept], axis, **fields))
        return len(self._columns) - 1


def _fits(record: RunRecord) -> Iterator[Json]:
    """Each list of measured values beside the model, all single ones as one, and the residuals."""
    series: dict[str, list[tuple[Output, float]]] = {}
    values = [] if record.best is None else record.best.outputs.tolist()
    for one, value in zip(record.description.outputs, values, strict=False):
        if one.measured is not None and math.isfinite(value):
            title = "Outputs" if one.base == one.name else one.base
            series.setdefault(title, []).append((one, value))
    for title, pairs in series.items():
        measured, fitted = np.array([(one.measured, value) for one, value in pairs]).T
        axis = whole_range(np.append(measured, fitted))
        columns = [
            _column(title, measured, axis, note="measured (dots) and fitted (line)"),
            _column("fitted", fitted, axis),
        ]
        names = [one.name for one, _ in pairs]
        yield _fit(columns, names, are_apart=pairs[0][0].base == names[0]) | {"curve": 2}
    if record.ending is not None and (residuals := np.array(record.ending.residuals, float)).size:
        axis = whole_range(np.append(residuals, 0.0))
        names = [f"Residual {k + 1}" for k in range(residuals.size)]
        yield _fit([_column("Residuals", residuals, axis, level=0.0)], names)


def _fit(columns: list[Json], names: Sequence[str], are_apart: bool = False) -> Json:
    """Readings that `are_apart` form no curve, and have their names on the axis."""
    places, options = np.arange(1.0, len(names) + 1), ["", *names] * are_apart
    axis = whole_range(np.array([0.7, len(names) + 0.3]))
    first = _column("reading", places, axis, integer=True, options=options)
    states = _packed(np.full(places.size, _FEASIBLE), "u1")
    return {"columns": [first, *columns], "states": states, "names": names}


def _column(name: str, values: Array, axis: AxisRange, **fields: Any) -> Json:
    given = {k: v for k, v in fields.items() if not (isinstance(v, float) and math.isinf(v))}
    ranges = {"near": axis.near, "all": axis.whole, "log": axis.is_log}
    return {"name": name, "values": _packed(values, "<f8"), **ranges, **given}


def _packed(values: NDArray[Any], kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _record_lows(values: Array) -> list[int]:
    """The places of the values that are below all earlier ones."""
    before = np.fmin.accumulate(np.append(np.inf, values))[:-1]
    return np.flatnonzero(values < before).tolist()
