"""The table `[variables]` of a study."""

import math
import re

from dfo_core._cli.studies.choices import read_choices
from dfo_core._cli.studies.tables import Table
from dfo_core._problem.description import MOST_VARIABLES, Variable
from dfo_core._programs.template import NAME

_KEYS = ("start", "lower", "upper", "integer", "step", "log", "was", "choices")
# The other columns of a report's table.
RESERVED = ("evaluation", "sum_of_squares", "maxcv", "feasible", "failure")


def read_variables(table: Table) -> tuple[tuple[Variable, ...], dict[str, Table]]:
    """The variables, and the entries of the inputs that formulas derive from them."""
    if not 0 < (count := len(table.entries)) <= MOST_VARIABLES:
        raise ValueError(f"variables: there must be from 1 to {MOST_VARIABLES}, not {count}.")
    entries = {name: named_table(table, name, (*_KEYS, "formula")) for name in table.entries}
    derived = {name: entry for name, entry in entries.items() if "formula" in entry}
    for entry in derived.values():
        for key in entry.entries.keys() - {"formula", "integer"}:
            advice = " A limit on a formula belongs among the outputs." * (key in _KEYS[1:3])
            raise entry.error(key, f"cannot go with formula.{advice}")
    if len(derived) == count:
        raise ValueError("variables: all have a formula, so there is nothing to vary.")
    variables = tuple(_read_variable(*one) for one in entries.items() if one[0] not in derived)
    for name in entries.keys() & {
        f"{one.name}.{key}" for one in variables for key in one.properties
    }:
        raise table.error(name, "is also the name of a property. Rename one.")
    return variables, derived


def named_table(table: Table, name: str, keys: tuple[str, ...]) -> Table:
    """The entry of one variable or output."""
    if not re.fullmatch(NAME, name):
        rule = "a name begins with a letter, and has up to 100 letters, digits and any of _ . -"
        raise table.error(name, rule)
    if name in RESERVED:
        raise table.error(name, "reports have a column of that name. Choose another.")
    if isinstance(table.entries[name], str | int | float):
        raise table.error(
            name,
            f"must be a table, such as {{ {keys[0]} = ... }}. A keyword of the solver belongs at "
            "the top of the file, before all tables.",
        )
    return Table(table.key(name), table.entries[name], keys)


def read_range(table: Table) -> tuple[float, float]:
    lower, upper = table.number("lower", -math.inf, True), table.number("upper", math.inf, True)
    if lower > upper:
        raise table.error("lower", f"{lower:.15g} is above upper, {upper:.15g}.")
    return lower, upper


def _read_variable(name: str, table: Table) -> Variable:
    if "choices" in table:
        return read_choices(name, table)
    (lower, upper), is_log = read_range(table), table.flag("log")
    if is_log and lower <= 0 <= upper:
        raise table.error("log", "needs bounds that exclude zero. Give a positive lower.")
    if "start" not in table and not math.isfinite(upper - lower):
        raise table.error("start", "is missing. Give it, or both lower and upper.")
    middle = lower / 2 + upper / 2
    if is_log:
        middle = math.copysign(math.sqrt(abs(lower)) * math.sqrt(abs(upper)), lower)
    start = table.number("start", min(max(middle, lower), upper))
    if not lower <= start <= upper:
        raise table.error("start", f"{start:.15g} is not from {lower:.15g} to {upper:.15g}.")
    if (step := table.number("step", 0.0)) < 0:
        raise table.error("step", f"must be positive, not {step:g}.")
    was = table.number("was") if "was" in table else None
    return Variable(name, start, lower, upper, table.flag("integer"), step, is_log, was)
