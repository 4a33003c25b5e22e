"""The key `choices` of a study's variable: a list of numbers, or options with names."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from dfo_core._cli.studies.tables import Table, is_list, quoted
from dfo_core._problem.description import Variable
from dfo_core._problem.variable_kinds.multiples import MOST_OPTIONS

_LONGEST_NAME = 100
_PROPERTY = re.compile(r"\w{1,40}")


def read_choices(name: str, table: Table) -> Variable:
    given = table.entries["choices"]
    if not (is_list(given) or isinstance(given, Mapping)):
        raise table.error("choices", f"must be a list or a table of options, not {quoted(given)}.")
    if not 0 < len(given) <= MOST_OPTIONS:
        raise table.error("choices", f"must have from 1 to {MOST_OPTIONS} entries.")
    has_names = [isinstance(entry, str) for entry in given]
    if any(has_names) and not all(has_names):
        raise table.error("choices", "mixes names and numbers. Put all in quotes, or none.")
    entries: list[Any] = [*given] if all(has_names) else table.numbers("choices")
    if (twice := Counter(entries).most_common(1)[0])[1] > 1:
        raise table.error("choices", f"has {quoted(twice[0])} twice.")
    for key in table.entries.keys() - {"choices", "start", "was", *("log",) * (not all(has_names))}:
        raise table.error(key, "cannot go with choices.")
    return _options(name, table, given) if all(has_names) else _numbers(name, table, entries)


def _numbers(name: str, table: Table, values: list[float]) -> Variable:
    values.sort()
    if (start := table.number("start", values[(len(values) - 1) // 2])) not in values:
        raise table.error("start", f"{start:.15g} is none of the choices.")
    if table.flag("log") and values[0] <= 0 <= values[-1]:
        raise table.error("log", "needs choices that are all of one sign, and not zero.")
    is_whole = all(isinstance(value, int) for value in table.entries["choices"])
    was = table.number("was") if "was" in table else None
    return Variable(
        name, start, values[0], values[-1], is_whole, 0.0, table.flag("log"), was, values
    )


def _options(name: str, table: Table, given: Any) -> Variable:
    """Their numbers are their places in the list."""
    names, owner = (
        [*given],
        Table(table.key("choices"), given if isinstance(given, Mapping) else {}),
    )
    for one in names:
        if not (one.isprintable() and one == one.strip() and 0 < len(one) <= _LONGEST_NAME):
            rule = f"up to {_LONGEST_NAME} printable characters, with no space at either end"
            raise table.error("choices", f"{quoted(one)} is no name, which has {rule}.")
    rows = [Table(owner.key(one), row) for one, row in owner.entries.items()]
    properties = {}
    for key in dict.fromkeys(key for row in rows for key in row.entries):
        first = next(row for row in rows if key in row)
        if not _PROPERTY.fullmatch(key):
            raise first.error(key, "a property's name has up to 40 letters, digits and _.")
        for row in (row for row in rows if key not in row):
            raise row.error(key, f"is missing, but {first.path} has it. Give it to every option.")
        is_text = isinstance(first.entries[key], str)
        properties[key] = [row.text(key) if is_text else _number(row, key) for row in rows]
    start, was = (
        float(names.index(table.choice(key, names))) if key in table else None
        for key in ("start", "was")
    )
    return Variable(
        name,
        start or 0.0,
        0.0,
        len(names) - 1.0,
        True,
        was=was,
        options=names,
        properties=properties,
    )


def _number(row: Table, key: str) -> float:
    """One that is written as a whole number stays so."""
    number = row.number(key)
    return int(number) if isinstance(row.entries[key], int) else number
