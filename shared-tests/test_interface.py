"""Every solver has a row in the suite, and the same calling convention."""

import importlib
import inspect

import pytest

from dfo_core import Options
from solvers import FRONTS, ROWS, packages


def is_solver(value):
    return inspect.isfunction(value) and "maxfev" in inspect.signature(value).parameters


@pytest.mark.parametrize("package", packages())
def test_every_exported_solver_has_a_row(package):
    module = importlib.import_module(package)
    exported = {name for name in module.__all__ if is_solver(getattr(module, name))}
    assert exported == {row.name for row in ROWS + FRONTS if row.package == package}


def test_a_solver_takes_fun_x0_args_and_then_only_keywords(solver):
    parameters = inspect.signature(solver.function).parameters
    positional = [name for name, p in parameters.items() if p.kind != p.KEYWORD_ONLY]
    assert positional == ["fun", "x0", "args"]
    assert set(Options.__annotations__) <= set(parameters)
