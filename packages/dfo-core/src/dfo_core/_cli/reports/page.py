"""A report as one HTML page that loads nothing. Its script only adds the charts and the table."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import chain, repeat

from dfo_core._cli.reports import summary
from dfo_core._cli.reports.page_data import page_data
from dfo_core._cli.reports.point_tables import front_table, point_table
from dfo_core._cli.reports.run_record import Best, RunRecord
from dfo_core._cli.reports.summary import Line

# Each uses only those before it.
_SCRIPTS = (
    "elements",
    "rows",
    "filter",
    "view",
    "axis",
    "marks",
    "chart",
    "table",
    "details",
    "page",
)
_MOST_REASONS, _MOST_POINTS, _LISTED_EVALUATIONS, _MOST_MISSED = 100, 100, 8, 5


def page(record: RunRecord) -> str:
    script = "".join(_asset(f"{name}.js") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    name = _text(record.path.stem)
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{name}: dfo report</title>\n<style>{_asset('page.css')}</style>",
        f"<main><h1>{name}</h1>",
        *_verdict(record),
        *_answer(record),
        '<div id="explore"><noscript><p>The charts and the table of evaluations need scripts.',
        "</p></noscript></div>",
        *_failures(record),
        "</main>",
    ]
    if record.count:
        # Without a `<`, no name or error text can end the element.
        data = json.dumps(page_data(record), allow_nan=False).replace("<", "\\u003c")
        parts.append(f'<script type="application/json" id="data">{data}</script>')
        parts.append(f'<script type="module">{script}</script>')
    return "\n".join([*parts, "</html>\n"])


def _asset(name: str) -> str:
    return files("dfo_core._cli.reports").joinpath("browser", name).read_text("utf-8")


def _text(text: str) -> str:
    """The only way by which a name or a program's words get into the markup."""
    return escape(text).replace("\0", "\ufffd")


def _verdict(record: RunRecord) -> Iterator[str]:
    warning, is_success = _warning(record), record.ending is not None and record.ending.success
    yield f'<div class="card verdict {"warning" if warning else "success" * is_success}">'
    yield f'<p class="lead">Warning: {_text(warning)}</p>' * bool(warning)
    yield f'<p class="{"lead" * (not warning)}">{_text(summary.headline(record))}</p>'
    yield f'<p class="muted">{_text(summary.state(record))}</p>'
    yield from (f"<p>{_text(line)}</p>" for line in summary.pulse(record))
    if record.ending is None and record.budget:
        yield f'<progress aria-label="Budget spent" value="{record.spent}" max="{record.budget}">'
        yield "</progress>"
    yield "</div>"


def _warning(record: RunRecord) -> str:
    if (best := record.best) is None:
        return "every evaluation has failed." * (0 < record.count == len(record.failures))
    if best.is_feasible:
        return ""
    rows = [row.cells for row in summary.output_rows(record, best) if row.is_violated]
    missed = [f" The limit on {row[0]} is {row[-1]}." for row in rows[:_MOST_MISSED]]
    is_none = not record.history.is_sampled and not record.feasible.any()
    fault = "no feasible point was found." if is_none else "the returned point is not feasible."
    return "".join([fault, *missed])


def _answer(record: RunRecord) -> Iterator[str]:
    if record.front:
        yield f"<h2>Points of the front</h2>{_points(front_table(record))}<h2>At the knee</h2>"
    if (best := record.best) is not None:
        both = summary.variable_rows(record, best), summary.output_rows(record, best)
        yield f'<div class="pair">{_table("Variables", both[0])}{_table("Outputs", both[1])}</div>'
    if remarks := summary.remarks(record):
        yield f"<ul>{''.join(f'<li>{_text(text)}' for text in remarks)}</ul>"
    options: dict[str, list[Best]] = {}
    for variable, _, best in record.best_by_option():
        options.setdefault(variable.name, []).append(best)
    for name, bests in options.items():
        labels = {one.evaluation or 0: "not feasible" * (not one.is_feasible) for one in bests}
        table = _points(point_table(record, labels), [not one.is_feasible for one in bests])
        yield f"<h2>The best with each {_text(name)}</h2>{table}"
    if minima := dict.fromkeys(record.minima[:_MOST_POINTS], ""):
        yield f"<h2>Other local optima</h2>{_points(point_table(record, minima))}"


def _points(rows: Sequence[list[str]], are_violated: Sequence[bool] = ()) -> str:
    """`are_violated` has an entry for each row below the header, or none."""
    lines = [*map(Line, rows, chain([False], are_violated, repeat(False)))]
    return _table("Chosen evaluations", lines, is_numbered=True)


def _table(title: str, rows: Sequence[Line], is_numbered: bool = False) -> str:
    """Each cell repeats its column's title, which a narrow screen shows in place of the header."""
    titles = [*map(_text, rows[0].cells)]
    header = "".join(f"<th>{one}" if one else "<td>" for one in titles)
    parts = [f'<div class="card summary" tabindex="0" role="group" aria-label="{title}">']
    parts.append(f"<table><thead><tr>{header}<tbody>")
    for row in rows[1:]:
        first, *others = map(_text, row.cells)
        parts.append('<tr class="violated">' if row.is_violated else "<tr>")
        parts.append(f"<th>{_evaluation(int(first)) if is_numbered else first}")
        parts += [f'<td data-title="{t}">{c}' for t, c in zip(titles[1:], others, strict=True)]
    return "".join([*parts, "</table></div>"])


def _evaluation(number: int) -> str:
    """The script makes it a button that selects the evaluation."""
    return f'<span class="evaluation">{number}</span>'


def _failures(record: RunRecord) -> Iterator[str]:
    yield "<h2>Failed points</h2>"
    if not (reasons := record.failure_groups):
        yield "<p>No evaluation failed.</p>"
        return
    yield '<ul class="card reasons">'
    for group in reasons[:_MOST_REASONS]:
        count = len(group.places)
        listed = [_evaluation(index + 1) for index in group.places[:_LISTED_EVALUATIONS]]
        listed += ["…"] * (count > _LISTED_EVALUATIONS)
        yield f"<li><b>{count:,} failed</b>: evaluation{'s' * (count > 1)} {', '.join(listed)}"
        yield f"<pre>{_text(group.text + group.others)}</pre>"
    if rest := sum(len(reason.places) for reason in reasons[_MOST_REASONS:]):
        yield f"<li><b>{rest:,} failed</b> for {len(reasons) - _MOST_REASONS:,} other reasons"
    yield "</ul>"
