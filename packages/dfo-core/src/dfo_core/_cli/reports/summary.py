"""The best point by name, its active limits and the failures: as rows, and as plain text."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from dfo_core._cli.reports.fit_summary import fit_lines, with_error
from dfo_core._cli.reports.point_tables import front_headline, front_table
from dfo_core._cli.reports.run_record import Best, RunRecord
from dfo_core._cli.reports.sensitivity import SHARE, Sensitivity, sensitivity_of
from dfo_core._problem.description import Variable
from dfo_core._problem.outputs import Cell, EvaluationFailed
from dfo_core._problem.pieces import plain
from dfo_core._problem.study_values import inputs_at

# A limit is active within this share of its size, and a bound within that of its variable's range.
_NEAR_LIMIT, _NEAR_BOUND = 2e-3, 1e-4
# A feasible point is said to be beyond a limit from this share on, which noise may allow.
_VISIBLE = 1e-5
_MOST_REASONS, _LONGEST_REASON, _MOST_MINIMA, _MOST_LISTED = 10, 300, 10, 30


class Line(NamedTuple):
    """A row of one of the summary's tables."""

    cells: list[str]
    is_violated: bool = False


def summary(record: RunRecord) -> str:
    parts = ["\n".join([state(record), *pulse(record), headline(record)])]
    if record.front:
        parts += [aligned(front_table(record)), "At the knee:"]
    if (best := record.best) is not None:
        parts += [
            aligned([line.cells for line in rows(record, best)])
            for rows in (variable_rows, output_rows)
        ]
    if notes := [*remarks(record), *_option_lines(record), *_other_minima(record)]:
        parts.append("\n".join(notes))
    if reasons := record.failure_groups:
        lines = [f"{len(record.failures)} of {record.count} evaluations failed:"]
        for group in reasons[:_MOST_REASONS]:
            brief, indices = " ".join(group.text.split()), group.places
            if len(brief) > _LONGEST_REASON:
                brief = f"{brief[: _LONGEST_REASON // 2]} ... {brief[-_LONGEST_REASON // 2 :]}"
            lines.append(
                f"{len(indices):6}  {brief}{group.others} (first at evaluation {indices[0] + 1})"
            )
        if rest := sum(len(reason.places) for reason in reasons[_MOST_REASONS:]):
            lines.append(f"{rest:6}  for {len(reasons) - _MOST_REASONS} other reasons")
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def state(record: RunRecord) -> str:
    """Whether the run goes on, has ended, or was cut off."""
    if (ending := record.ending) is not None:
        outcome = "Success" if ending.success else "Stopped"
        return f"{outcome} ({ending.status}). {record.by_names(ending.reason or ending.message)}"
    if record.is_running:
        return "The run is going on" + (
            f", with a budget of {record.budget}." if record.budget else "."
        )
    if record.budget is None:
        return "The journal has no final result, and no run is using it."
    return "The journal has no final result: its run was killed, or is an AskTell that was closed."


def pulse(record: RunRecord) -> list[str]:
    """For a run without an ending: when it last wrote to its journal, and what it has left."""
    if record.ending is not None:
        return []
    when = datetime.fromtimestamp(record.written).astimezone()
    ago = timedelta(seconds=max(round(time.time() - record.written), 0))
    line = f"It was last heard from at {when:%Y-%m-%d %H:%M:%S %Z}, {ago} before this report."
    if record.budget:
        left = max(record.budget - record.spent, 0)
        line += f" Of its budget of {record.budget}, {left} {'is' if left == 1 else 'are'} left."
    return [line]


def headline(record: RunRecord) -> str:
    if (best := record.best) is None:
        lack = "the run has chosen no point" if record.history.is_sampled else "no point has worked"
        return f"After {record.count} evaluations, {lack}."
    if record.front:
        return front_headline(record)
    if record.seeks_front:
        place = f"evaluation {(best.evaluation or 0) + 1} of {record.count}"
        return f"There is no front, since no point is feasible. The nearest is {place}."
    value = f"{record.description.objective_name} = {spell(best.objective)}"
    if record.ending is not None and math.isfinite(error := record.ending.fun_stderr):
        name = record.description.objective_name
        value = f"an estimated {name} = {with_error(best.objective, error)}"
    place = f"an estimate from {record.spent} evaluations"
    if best.evaluation is not None:
        place = f"evaluation {best.evaluation + 1} of {record.count}"
    kind = "feasible" if best.is_feasible else "NOT feasible"
    return f"The best point has {value} and is {kind} ({place})."


def variable_rows(record: RunRecord, best: Best) -> list[Line]:
    """A header, then a row for each variable. Its last cell says which bound is active."""
    rows = [["Variable", "Value", "Lower", "Upper", ""]]
    for one, value in zip(record.description.variables, best.x.tolist(), strict=True):
        bounds = (spell(bound) if math.isfinite(bound) else "" for bound in (one.lower, one.upper))
        cells = [spell(value), *bounds, _bound_state(one, value)]
        rows.append([one.name, *([str(one.shown(value)), "", "", ""] if one.options else cells)])
    if record.ending is not None and len(record.ending.errors) == len(rows) - 1:
        errors = map(with_error, best.x.tolist(), record.ending.errors)
        for row, cell in zip(rows, ["With its error", *errors], strict=True):
            row.insert(2, cell)
    with suppress(EvaluationFailed):
        inputs, blanks = inputs_at(record.description, best.x), [""] * (len(rows[0]) - 3)
        for name in record.description.derived:
            formula = f"= {record.description.formulas[name]}"
            rows.append([name, spell_cell(plain(inputs[name])), *blanks, formula])
    return [*map(Line, rows)]


def output_rows(record: RunRecord, best: Best) -> list[Line]:
    """A header, then a row for each output. Its last cell names an active or violated limit."""
    pairs = zip(record.description.outputs, record.best_cells, strict=True)
    rows = [[one.name, spell_cell(value), one.demands, ""] for one, value in pairs]
    limits, violated = list(record.description.limits()), set()
    outputs = record.description.outputs
    for limit, span in zip(limits, record.limit_spans, strict=True):
        tolerance = record.goals.tolerances[span].max(initial=0.0) or record.goals.tolerance
        excess, known = limit.excess(best.outputs), limit.excess(record.outputs.T)
        known = known[np.isfinite(known)]
        # A constraint's size is its largest value in the first steps along each variable.
        size = np.abs(known[: 2 * best.x.size + 1]).max(initial=0.0)
        size = min(size, abs(limit.value) or math.inf)
        # One that only says yes or no is not held at its limit.
        values = np.unique(known)
        is_verdict = values.size <= 2 and not (values < 0).any() and not limit.is_equality
        if excess > tolerance and not best.is_feasible:
            violated.add(limit.output)
            rows[limit.output][-1] = f"violated by {excess:.3g}"
        elif excess > _VISIBLE * size > 0:
            rows[limit.output][-1] = f"active, {excess:.2g} beyond"
        elif (
            excess >= -max(_NEAR_LIMIT * size, outputs[limit.output].tolerance or 0)
            and not is_verdict
        ):
            rows[limit.output][-1] = rows[limit.output][-1] or "active"
    lines = [Line(row, i in violated) for i, row in enumerate(rows)]
    if best.evaluation is None:  # An estimate has no row, and so no other outputs.
        lines = [line for line in lines if line.cells[1]]
    return [Line(["Output", "Value", "Asked", ""]), *lines]


def remarks(record: RunRecord) -> list[str]:
    """Sentences on an estimate, on a fit's quality, and on the prices and moves."""
    found = sensitivity_of(record)
    lines = [*fit_lines(record), *_price_lines(record, found), *_move_lines(record, found)]
    return [*_estimate_lines(record), *lines]


def _estimate_lines(record: RunRecord) -> list[str]:
    if record.best is None:
        return []
    if record.history.is_sampled:
        lines = ["Each row is one scenario or batch of samples, and does not judge its point."]
        violation = f"The largest violation at the best point is {record.standing.maxcv:.3g}."
        return lines + [violation] * (record.standing.maxcv > 0)
    is_estimate = record.ending is not None and math.isfinite(record.ending.fun_stderr)
    return ["The outputs are the noisy readings at that point, not the estimate."] * is_estimate


def _price_lines(record: RunRecord, found: Sensitivity) -> list[str]:
    goal, lines = record.description.objective_name, []
    for one in (one for one in found.prices if one.is_known):
        # An equality is relaxed towards the side that gains.
        side = one.side or (1 if record.description.sign * one.price <= 0 else -1)
        change = side * one.price
        effect = f"{'raises' if change > 0 else 'lowers'} {goal} by {abs(change):.3g} per unit"
        effect = effect if change else "gains next to nothing"
        lines.append(f"{'Raising' if side > 0 else 'Lowering'} {one.title} {effect}.")
    if withheld := [one.title for one in found.prices if not one.is_known]:
        lines.append(f"The evaluations do not tell the price of {_listed(withheld)}.")
    return lines


def _move_lines(record: RunRecord, found: Sensitivity) -> list[str]:
    if not found.moves:
        return []
    moves = [f"{one.name} by {'over ' * one.is_more}{one.length:.2g}" for one in found.moves]
    worth = ", or an active limit by as much at its price" * any(p.is_limit for p in found.prices)
    subject = f"To change {record.description.objective_name} by {SHARE:.0%}{worth}"
    return [f"{subject}, move one variable (those that matter most first): {_listed(moves)}."]


def _option_lines(record: RunRecord) -> list[str]:
    found: dict[str, list[str]] = {}
    for one, option, best in record.best_by_option():
        place = (
            f"evaluation {(best.evaluation or 0) + 1}{', not feasible' * (not best.is_feasible)}"
        )
        found.setdefault(one.name, []).append(f"{option} {best.objective:.7g} ({place})")
    goal = record.description.objective_name
    return [
        f"The best {goal} found with each {name}: {_listed(row)}." for name, row in found.items()
    ]


def _listed(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_LISTED} more"] * (len(items) > _MOST_LISTED)
    return ", ".join(items[:_MOST_LISTED] + more)


def _other_minima(record: RunRecord) -> list[str]:
    found = [f"{record.objective[i]:.7g} (evaluation {i + 1})" for i in record.minima]
    return [f"Other local optima: {', '.join(found[:_MOST_MINIMA])}."] * bool(found)


def spell(value: float) -> str:
    return "" if math.isnan(value) else f"{value + 0.0:.10g}"


def spell_cell(cell: Cell) -> str:
    if not np.ndim(cell):
        return spell(float(cell))
    return f"{np.min(cell):.7g} to {np.max(cell):.7g} ({np.size(cell)} values)"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _bound_state(variable: Variable, value: float) -> str:
    lower, upper = variable.lower, variable.upper
    if lower == upper:
        return "fixed"
    step = max(variable.step, variable.integer)
    for side, bound in (("lower", lower), ("upper", upper)):
        size = upper - lower if math.isfinite(upper - lower) else abs(variable.start - bound)
        size = min(size, abs(bound)) if variable.log else size
        # On a grid, the last value before the bound is at it.
        near = step * (1 - _NEAR_BOUND) if step else _NEAR_BOUND * size
        if math.isfinite(bound) and abs(value - bound) <= near:
            return f"at {side} bound"
    return ""
