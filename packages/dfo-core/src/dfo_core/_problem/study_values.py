"""From the values that a study has read, by its formulas and goals, to what a solver is given."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Description, Limit, Output, base_name
from dfo_core._problem.oracle import Reading, read_value
from dfo_core._problem.outputs import (
    Cell,
    EvaluationFailed,
    FormulaFailed,
    NamedOutputs,
    NamedValue,
    StudyNotes,
)
from dfo_core._problem.pieces import MOST_PIECES, Value, pieces_of, plain, regrouped

# By name. The outputs `level[0]`, `level[1]`, ... of a fit are the one list `level`.
Values: TypeAlias = dict[str, Value]
# For each limit on a list or a formula, its number of constraints, which the first point settles.
Counts: TypeAlias = dict[str, str]
COUNT_OF = "entries of"
# What a solver is told of a constraint that an infinite value satisfies.
_SATISFIED = -1.0


def given_at(study: Description, x: Array) -> dict[str, Any]:
    """The variables' values, with the name and the properties of each option."""
    pairs = zip(study.variables, x.tolist(), strict=True)
    return {name: found for one, value in pairs for name, found in one.inputs(value).items()}


def inputs_at(study: Description, x: Array) -> Values:
    """The numbers among those, and the inputs that are derived from them."""
    given = given_at(study, x).items()
    values: Values = {name: float(value) for name, value in given if not isinstance(value, str)}
    for name in study.derived:
        values[name] = _computed(study, name, values)
    return values


def completed(study: Description, values: Values) -> Values:
    """Add the outputs' formulas to the inputs and the values that were read."""
    values = dict(values)
    try:
        for name in study.formulas:
            if name not in values:
                values[name] = _computed(study, name, values)
    except EvaluationFailed as failure:
        raise FormulaFailed(str(failure), cells_of(study, values)) from None
    return values


def cells_of(study: Description, values: Values) -> tuple[Cell, ...]:
    """A number or a list for each output, as a journal keeps them."""
    return tuple(_cell(output, values.get(output.base, math.nan)) for output in study.outputs)


def gathered(names: Iterable[str], cells: Iterable[Cell]) -> Values:
    """The inverse of `cells_of`, for outputs with these names."""
    values: dict[str, Any] = {}
    for name, cell in zip(names, cells, strict=False):
        if (base := base_name(name)) == name:
            values[name] = cell
        else:
            values.setdefault(base, []).append(cell)
    return {name: np.array(one) if isinstance(one, list) else one for name, one in values.items()}


def for_solver(study: Description, values: Values, counts: Counts) -> NamedValue | NamedOutputs:
    """A limit on a list, or on a formula's largest or smallest piece, is a constraint for each."""
    cells, limits = cells_of(study, values), list(study.limits())
    parts = [_excesses(study, limit, values, cells[limit.output], counts) for limit in limits]
    ineq, eq = (
        [
            value
            for one, part in zip(limits, parts, strict=True)
            if one.is_equality == is_
            for value in part
        ]
        for is_ in (False, True)
    )
    ineq = [_SATISFIED if value == -math.inf and study.takes_infinity else value for value in ineq]
    own = np.array([study.outputs[one.output].tolerance for one in limits], float)
    tolerances = None if np.isnan(own).all() else np.repeat(own, [*map(len, parts)])
    constraints = [np.array(part) if part else None for part in (ineq, eq)]
    if study.goal is None:
        pairs = zip(cells, study.outputs, strict=True)
        misfits = [(v - one.measured) / one.sigma for v, one in pairs if one.measured is not None]
        notes = StudyNotes(cells, tolerances)
        return NamedOutputs(None, constraints[0], constraints[1], np.array(misfits), notes)
    if len(study.goals) > 1:
        objectives = study.signs * np.array([cells[i] for i in study.goals])
        notes = StudyNotes(cells, tolerances)
        return NamedOutputs(objectives, constraints[0], constraints[1], None, notes)
    pieces = pieces_of(values[study.objective_name], study.sign)
    is_computed = study.objective_name in study.formulas
    notes = StudyNotes(cells, tolerances, pieces if is_computed else None)
    objective = NamedValue(study.sign * cells[study.goal])
    objective.notes = notes
    if limits:
        return NamedOutputs(float(objective), constraints[0], constraints[1], None, notes)
    return objective


def restated(
    study: Description, old: Reading, x: Array, writer: Description, count: int, counts: Counts
) -> Reading:
    """The reading that the study `writer` gave at `x`, under this one's formulas and goals.

    Its first `count` blocks are those of other constraints. A failure stays one, unless it was
    that of a formula.
    """
    known = gathered((one.name for one in writer.outputs), old.named)
    if not known.keys() >= set(study.read_names):  # Outputs may have been renamed.
        if len(old.named) != len(study.outputs):
            return old
        known = gathered((one.name for one in study.outputs), old.named)
    is_ours = any(np.isnan(plain(known.get(name, 0.0))).all() for name in writer.formulas)
    new = Reading(old.blocks[:count], failure=None if is_ours else old.failure)
    try:
        read = {name: known[name] for name in study.read_names}
        read_value(for_solver(study, completed(study, inputs_at(study, x) | read), counts), new)
    except EvaluationFailed as failure:
        new.failure = new.failure or str(failure)
        new.named = getattr(failure, "named", new.named)
    if new.failure is not None or (math.isnan(old.objective) and old.failure is None):
        new.objective, new.residuals = math.nan, None
    return new


def limit_sizes(study: Description, counts: Counts) -> Sequence[int]:
    """How many constraints each limit makes."""
    return [int(counts.get(_key(study, limit), 1)) for limit in study.limits()]


def _computed(study: Description, name: str, values: Values) -> Value:
    formula, subject = (
        study.compiled[name],
        f"{'variables' if name in study.derived else 'outputs'}",
    )
    subject = f"{subject}.{name}: the formula '{study.formulas[name]}'"
    # A comparison would hide a NaN.
    if lacking := [one for one in formula.names if not np.isfinite(plain(values[one])).all()]:
        if name in study.needed:
            raise EvaluationFailed(f"{subject} needs {lacking[0]}, which is not finite.")
        return math.nan
    try:
        value = formula(values)
    except ArithmeticError as error:
        raise EvaluationFailed(f"{subject} {error}") from None
    size, wanted = plain(value).size, study.lengths.get(name)
    if not size or wanted not in (None, size):
        due = "" if wanted is None else f", but {wanted} are measured"
        raise EvaluationFailed(f"{subject} gives {size} values{due}.")
    return value


def _cell(output: Output, value: Value) -> Cell:
    if isinstance(value, float):
        return value
    entries = plain(value).ravel()
    if output.is_list:
        return entries
    # A journal's list may have had another length before its values were measured.
    return float(entries[output.index]) if output.index < entries.size else math.nan


def _key(study: Description, limit: Limit) -> str:
    return f"{COUNT_OF} {study.outputs[limit.output].name} {limit.sign:+} {study.formulas_digest}"


def _excesses(
    study: Description, limit: Limit, values: Values, cell: Cell, counts: Counts
) -> list[float]:
    output = study.outputs[limit.output]
    if not (output.is_list or output.name in study.formulas):
        return [limit.sign * (float(cell) - limit.value)]
    if limit.is_equality:
        entries = np.atleast_1d(cell) - limit.value
        if (count := int(counts.setdefault(_key(study, limit), str(entries.size)))) != entries.size:
            raise EvaluationFailed(
                f"outputs.{output.name}: has {entries.size} entries for equals, but had {count}."
            )
        return [*entries.tolist()]
    entries = pieces_of(values[output.name], limit.sign).ravel() - limit.sign * limit.value
    if not np.isfinite(entries).all():
        raise EvaluationFailed(f"outputs.{output.name}: is not finite.")
    count = int(counts.setdefault(_key(study, limit), str(min(entries.size, MOST_PIECES))))
    return [*regrouped(entries, count).tolist()]
