"""The best point by name, its active limits and the failures: as rows, and as plain text."""

import math
from collections.abc import Sequence

import numpy as np

from dfo_core._cli.reports.failures import by_reason
from dfo_core._cli.reports.run_record import Best, RunRecord
from dfo_core._cli.studies.description import Variable

# A limit is active within this share of its size, and a bound within that of its variable's range.
_NEAR_LIMIT, _NEAR_BOUND = 2e-3, 1e-4
# A feasible point is said to be beyond a limit from this share on, which noise may allow.
_VISIBLE = 1e-5
_MOST_REASONS, _LONGEST_REASON, _MOST_MINIMA = 10, 300, 10


def summary(record: RunRecord) -> str:
    parts = [f"{state(record)}\n{headline(record)}"]
    if (best := record.best) is not None:
        parts += [aligned(variable_rows(record, best)), aligned(output_rows(record, best))]
    if others := other_minima(record):
        parts.append(others)
    if reasons := by_reason(record.failures):
        lines = [f"{len(record.failures)} of {record.count} evaluations failed:"]
        for text, indices in reasons[:_MOST_REASONS]:
            brief = " ".join(text.split())
            if len(brief) > _LONGEST_REASON:
                brief = f"{brief[: _LONGEST_REASON // 2]} ... {brief[-_LONGEST_REASON // 2 :]}"
            lines.append(f"{len(indices):6}  {brief} (first at evaluation {indices[0] + 1})")
        if rest := sum(len(reason.evaluations) for reason in reasons[_MOST_REASONS:]):
            lines.append(f"{rest:6}  for {len(reasons) - _MOST_REASONS} other reasons")
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def state(record: RunRecord) -> str:
    if record.ending is not None:
        return record.ending.verdict
    return (
        "The journal has no final result: its run is going on, was killed, or was made in Python."
    )


def headline(record: RunRecord) -> str:
    if (best := record.best) is None:
        lack = "the run has chosen no point" if record.is_sampled else "no point has worked"
        return f"After {record.count} evaluations, {lack}."
    value = f"{record.description.objective_name} = {spell(best.objective)}"
    place = "an estimate" if best.evaluation is None else f"evaluation {best.evaluation + 1}"
    kind = "feasible" if best.is_feasible else "NOT feasible"
    return f"The best point has {value} and is {kind} ({place} of {record.count})."


def variable_rows(record: RunRecord, best: Best) -> list[list[str]]:
    """A header, then a row for each. The last cell says which bound is active."""
    rows = [["Variable", "Value", "Lower", "Upper", ""]]
    for one, value in zip(record.description.variables, best.x.tolist(), strict=True):
        bounds = (spell(bound) if math.isfinite(bound) else "" for bound in (one.lower, one.upper))
        rows.append([one.name, spell(value), *bounds, _bound_state(one, value)])
    if record.ending is not None and len(record.ending.errors) == len(rows) - 1:
        errors = [f"{e:.2g}" if e > 0 else "" for e in record.ending.errors]
        for row, cell in zip(rows, ["Standard error", *errors], strict=True):
            row.insert(2, cell)
    return rows


def output_rows(record: RunRecord, best: Best) -> list[list[str]]:
    """A header, then a row for each. The last cell says whether a limit is active or violated."""
    pairs = zip(record.description.outputs, best.outputs.tolist(), strict=True)
    rows = [[one.name, spell(value), one.demands, ""] for one, value in pairs]
    for i, limit in enumerate(record.description.limits()):
        excess = limit.sign * (best.outputs[limit.output] - limit.value)
        excess = abs(excess) if limit.is_equality else excess
        size = min(record.sizes[i], abs(limit.value) or math.inf)
        # One that only says yes or no is not held at its limit.
        values = np.unique(record.violations[:, i][np.isfinite(record.violations[:, i])])
        is_verdict = values.size <= 2 and not (values < 0).any() and not limit.is_equality
        if excess > record.tolerances[i] and not best.is_feasible:
            rows[limit.output][-1] = f"violated by {excess:.3g}"
        elif excess > _VISIBLE * size > 0:
            rows[limit.output][-1] = f"active, {excess:.2g} beyond"
        elif excess >= -_NEAR_LIMIT * size and not is_verdict:
            rows[limit.output][-1] = rows[limit.output][-1] or "active"
    return [["Output", "Value", "Asked", ""], *rows]


def other_minima(record: RunRecord) -> str:
    points = [] if record.ending is None else record.ending.minima[1 : 1 + _MOST_MINIMA]
    indices = [index for index in map(record.find, points) if index is not None]
    listed = ", ".join(f"{record.objective[i]:.7g} (evaluation {i + 1})" for i in indices)
    return f"Other local optima: {listed}." * bool(indices)


def spell(value: float) -> str:
    return "" if math.isnan(value) else f"{value + 0.0:.10g}"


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
