"""From the tables of a study to its `Setup`."""

import difflib
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.studies.formulas import read_formulas
from dfo_core._cli.studies.outputs import read_outputs
from dfo_core._cli.studies.program import KEYS, read_program
from dfo_core._cli.studies.setup import DEFAULT_SOLVER, Setup
from dfo_core._cli.studies.tables import Table
from dfo_core._cli.studies.variables import read_variables
from dfo_core._problem.description import Description, numeric_inputs
from dfo_core._problem.options import Options

TABLES = ("variables", "program", "outputs")
# The solvers' keywords that a study gives in another way.
REPLACED = {
    "x0": "each variable its start",
    "bounds": "each variable its lower and upper",
    "integrality": "a variable integer = true",
    "granularity": "a variable its step",
    "choices": "a variable its choices",
    "categorical": "a variable its choices, by name",
    "log_scale": "a variable log = true",
    "constraints": "outputs their lower, upper or equals",
}


def read_study(entries: Mapping[str, Any], path: Path) -> Setup:
    """`path` is absolute, and other paths are relative to its folder."""
    top = Table("", entries)
    _check_layout(top)
    variables, derived = read_variables(Table("variables", entries["variables"]))
    inputs, lists = [*numeric_inputs(variables), *derived], set[str]()
    formulas = read_formulas(derived, inputs, lists)
    found = read_outputs(Table("outputs", entries["outputs"]), inputs, lists, path.parent)
    for name in {one.name for one in found.outputs} & {one.name for one in variables}:
        raise ValueError(f"outputs.{name}: a variable has that name. Rename one.")
    tolerance = top.number("feasibility_tol") if "feasibility_tol" in top else None
    if tolerance == 0 and any(one.tolerance for one in found.outputs):
        raise top.error("feasibility_tol", "must be positive, since an output has a tolerance.")
    description = Description(variables, found.outputs, tolerance, formulas | found.formulas)
    integers = {name: one.flag("integer") for name, one in derived.items() if name not in lists}
    reuse = [path.parent / Path(name).expanduser() for name in top.texts("reuse")]
    table = Table("program", entries["program"], KEYS)
    program = read_program(table, description, found.readers, integers, path, reuse + found.data)
    keywords = {key: value for key, value in entries.items() if key not in (*TABLES, "solver")}
    if isinstance(keywords.get("target"), numbers.Real):
        target = keywords["target"]
        keywords["target"] = description.sign * (
            target if abs(target) == math.inf else top.number("target")
        )
    if "journal" in top:
        keywords["journal"] = path.parent / Path(top.text("journal")).expanduser()
    if "reuse" in top:
        keywords["reuse"] = reuse or None
    solver = top.text("solver") if "solver" in top else DEFAULT_SOLVER
    return Setup(description, program, keywords, solver)


def _check_layout(top: Table) -> None:
    for key, value in top.entries.items():
        if key in REPLACED:
            raise top.error(key, f"is no key of a study. Give {REPLACED[key]}.")
        if key not in TABLES and isinstance(value, Mapping):
            advice = (
                f"Write {key} = ... at the top." if key == "solver" else suggestion(key, TABLES)
            )
            raise top.error(key, f"unknown table. {advice}")
    for name in TABLES:
        if name not in top:
            for key in difflib.get_close_matches(name, top.entries.keys() - set(TABLES), 1, 0.8):
                raise top.error(key, f"unknown key. Did you mean {name!r}?")
            raise ValueError(f"{name}: the table [{name}] is missing.")
    program = Table("program", top.entries["program"])
    for key in program.entries:
        if key not in KEYS and (key == "solver" or key in Options.__annotations__):
            raise program.error(key, "belongs at the top of the file, before all tables.")
