"""The formulas of a study: their names, their order, and which of them give lists."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from dfo_core._cli.studies.tables import Table
from dfo_core._problem.formula import Formula


def read_formulas(
    tables: Mapping[str, Table], known: Collection[str], lists: set[str]
) -> dict[str, str]:
    """The text of each, after those that it uses. Those that give lists are added to `lists`."""
    formulas = {}
    for name, table in tables.items():
        text = table.text("formula")
        with table.about("formula"):
            formulas[name] = Formula(text, known)
    try:
        uses = {name: formula.names for name, formula in formulas.items()}
        order = [name for name in TopologicalSorter(uses).static_order() if name in formulas]
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise tables[cycle[0]].error("formula", f"is a cycle: {' uses '.join(cycle)}.") from None
    for name in order:
        if formulas[name].is_list(lists):
            lists.add(name)
    return {name: tables[name].text("formula") for name in order}
