"""A report as one HTML page, which loads nothing and runs no script."""

import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import combinations

import numpy as np

from dfo_core._cli.reports.charts import Chart, Marks, draw
from dfo_core._cli.reports.front_summary import front_table
from dfo_core._cli.reports.run_record import RunRecord
from dfo_core._cli.reports.scatter import scatter
from dfo_core._cli.reports.style import STYLE
from dfo_core._cli.reports.summary import (
    Line,
    headline,
    output_rows,
    remarks,
    state,
    variable_rows,
)
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.description import Variable

_MOST_CHARTS, _MOST_CELLS, _MOST_REASONS = 120, 1_000_000, 100
# A browser lays out only the parts of the table that are opened.
_ROWS_IN_A_PART = 500
_LISTED_EVALUATIONS, _LONGEST_CELL = 8, 100
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">"""
_LEGEND = """<p class="legend">
<span class="feasible"><b>●</b> feasible</span><span class="infeasible"><b>●</b> infeasible</span>
<span class="failed"><b>●</b> failed</span><span class="best"><b>○</b> best point</span>
<span class="best"><b>—</b> best feasible value so far</span>
<span>A dashed line is a limit. A stroke on a chart's edge is a value beyond it.</span></p>"""
_FRONT_LEGEND = """<p class="legend"><span class="best"><b>●</b> front</span>
<span class="feasible"><b>●</b> dominated</span><span class="infeasible"><b>●</b> infeasible</span>
<span>Points far from the front are left out.</span></p>"""


def page(record: RunRecord) -> str:
    name, best = _text(record.path.stem), record.best
    parts = [_HEAD, f"<title>{name}: dfo report</title>", f"<style>{STYLE}</style>"]
    parts += [f"<h1>{name}</h1>", f"<p>{_text(headline(record))}</p>"]
    parts.append(f'<p class="muted">{_text(state(record))}</p>')
    parts += _front(record) if record.front else ()
    if best is not None:
        tables = map(_summary_table, (variable_rows(record, best), output_rows(record, best)))
        parts.append(f'<div class="pair">{"".join(tables)}</div>')
    parts += [f"<p>{_text(text)}</p>" for text in remarks(record)]
    if record.count:
        parts += [*_fit(record), *_charts(record), *_failures(record), *_evaluations(record)]
    return "\n".join([*parts, "</html>\n"])


def _text(text: str) -> str:
    """The only way by which a name or a program's words get into the page."""
    return escape(text).replace("\0", "\ufffd")


def _row(cells: Iterable[str], kind: str = "", tag: str = "td") -> str:
    opening = f'<tr class="{kind}">' if kind else "<tr>"
    return opening + "".join(f"<{tag}>{_text(cell)}" for cell in cells)


def _summary_table(rows: Sequence[Line]) -> str:
    body = (_row(row.cells, "violated" if row.is_violated else "active") for row in rows[1:])
    return f'<div class="card"><table>{_row(rows[0].cells, tag="th")}{"".join(body)}</table></div>'


def _front(record: RunRecord) -> Iterator[str]:
    """Each pair of goals, and each variable along the front."""
    description, on_front = record.description, np.isin(np.arange(record.count), record.front)
    goals = dict(zip(description.goal_names, record.outputs[:, description.goals].T, strict=True))
    front = {"large best": on_front}
    layers = {"small infeasible": ~record.feasible, "small feasible": record.feasible & ~on_front}

    def figure(across: str, name: str, values: Array, layers: dict[str, Mask]) -> str:
        caption = f"<figcaption>{_text(name)} <span>against {_text(across)}</span></figcaption>"
        drawing = scatter(f"{name} against {across}", goals[across], values, layers, on_front)
        return f"<figure>{caption}{drawing}</figure>"

    pairs = (figure(a, b, goals[b], layers | front) for a, b in combinations(goals, 2))
    yield f'<h2>Front</h2>{_FRONT_LEGEND}<div class="charts wide">{"".join(pairs)}</div>'
    yield f"<p></p>{_summary_table([*map(Line, front_table(record))])}"
    variables = list(zip(description.variables, record.x.T, strict=True))[:_MOST_CHARTS]
    along = (figure(description.objective_name, one.name, x, front) for one, x in variables)
    yield f'<h2>Along the front</h2><div class="charts">{"".join(along)}</div><h2>At the knee</h2>'


def _fit(record: RunRecord) -> Iterator[str]:
    """Each list of measured values beside the model, all single ones as one, and the residuals."""
    series: dict[str, list[tuple[float, float]]] = {}
    values = [] if record.best is None else record.best.outputs.tolist()
    for one, value in zip(record.description.outputs, values, strict=False):
        if one.measured is not None and math.isfinite(value):
            name, bracket, _ = one.name.partition("[")
            series.setdefault(name if bracket else "Outputs", []).append((one.measured, value))
    charts = [
        (Chart(name, data, curve=model), "measured (dots) and fitted (line)")
        for name, pairs in list(series.items())[:_MOST_CHARTS]
        for data, model in [np.array(pairs).T]
    ]
    if record.ending is not None and (residuals := np.array(record.ending.residuals)).size:
        charts.append((Chart("Residuals", residuals, curve=0 * residuals), "in their order"))
    figures = "".join(
        _figure(chart, note, Marks(known := np.isfinite(chart.values), ~known, None))
        for chart, note in charts
    )
    if figures:
        yield f'<h2>Fit</h2><div class="charts">{figures}</div>'


def _charts(record: RunRecord) -> Iterator[str]:
    description, sign = record.description, record.description.sign
    failed = record.history.failed
    marks = Marks(record.feasible, failed, None if record.best is None else record.best.evaluation)
    so_far = sign * np.fmin.accumulate(np.where(record.feasible, sign * record.objective, np.nan))
    trace = None if record.history.is_sampled else so_far
    progress = Chart(
        description.objective_name, record.objective, trace=trace, is_log=None, size=(1130, 240)
    )
    yield f"<h2>Progress</h2>{_LEGEND}"
    yield _figure(progress, "maximize" if sign < 0 else "minimize", marks)
    variables = [
        (Chart(one.name, values, one.lower, one.upper, is_log=one.log), _note(one))
        for one, values in zip(description.variables, record.x.T, strict=True)
    ]
    outputs = [
        (
            Chart(one.name, values, one.lower, one.upper, _levels(one.equals, one.measured)),
            one.demands,
        )
        for one, values in zip(description.outputs, record.outputs.T, strict=True)
    ]
    for title, charts in (("Outputs", outputs), ("Variables", variables)):
        figures = "".join(_figure(chart, note, marks) for chart, note in charts[:_MOST_CHARTS])
        yield f'<h2>{title}</h2><div class="charts">{figures}</div>'
        if len(charts) > _MOST_CHARTS:
            yield f'<p class="muted">These are the first {_MOST_CHARTS} of {len(charts):,}.</p>'


def _note(variable: Variable) -> str:
    options = ", ".join(f"{k} = {name}" for k, name in enumerate(variable.options))
    return options or "logarithmic" * variable.log


def _levels(*values: float | None) -> list[float]:
    return [value for value in values if value is not None]


def _figure(chart: Chart, note: str, marks: Marks) -> str:
    caption = f"<figcaption>{_text(chart.title)} <span>{_text(note)}</span></figcaption>"
    return f"<figure>{caption}{draw(chart, marks)}</figure>"


def _failures(record: RunRecord) -> Iterator[str]:
    yield "<h2>Failed points</h2>"
    if not (reasons := record.failure_groups):
        yield "<p>No evaluation failed.</p>"
        return
    yield '<div class="card"><table class="reasons">'
    yield _row(["Count", "Evaluations", "Reason"], tag="th")
    for group in reasons[:_MOST_REASONS]:
        text, indices = group.text + group.others, group.places
        listed = ", ".join(str(index + 1) for index in indices[:_LISTED_EVALUATIONS])
        yield _row(
            [f"{len(indices):,}", listed + ", …" * (len(indices) > _LISTED_EVALUATIONS), text]
        )
    if rest := sum(len(reason.places) for reason in reasons[_MOST_REASONS:]):
        yield _row([f"{rest:,}", "", f"{len(reasons) - _MOST_REASONS:,} other reasons"])
    yield "</table></div>"


def _evaluations(record: RunRecord) -> Iterator[str]:
    columns = record.columns()
    first = max(record.count - _MOST_CELLS // len(columns), 0)
    best = None if record.best is None else record.best.evaluation
    yield "<h2>Evaluations</h2>"
    if first:
        yield f'<p class="muted">The first {first:,} are left out here. The CSV has them all.</p>'
    for start in range(first, record.count, _ROWS_IN_A_PART):
        stop = min(start + _ROWS_IN_A_PART, record.count)
        title = f"{start + 1:,} to {stop:,}" + ", with the best point" * (
            best in range(start, stop)
        )
        yield f"<details{' open' * (record.count <= _ROWS_IN_A_PART)}><summary>{title}</summary>"
        yield f"<table>{_row(columns, tag='th')}"
        for i in range(start, stop):
            kind = "best" if i == best else "failed" * (i in record.failures)
            yield _row((_cell(column[i]) for column in columns.values()), kind)
        yield "</table></details>"


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.7g}"
    text = "" if value is None else str(value)
    return text if len(text) <= _LONGEST_CELL else f"{text[:_LONGEST_CELL]}…"
