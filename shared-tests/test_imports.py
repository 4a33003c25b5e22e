"""A package loads a slow library only for the feature that needs it."""

import subprocess
import sys

import pytest

from solvers import packages

AFFORDABLE = "import daqp, lazy_loader, scipy.optimize"


def modules_after(statement):
    code = f"import sys; {statement}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


@pytest.mark.parametrize("package", packages())
def test_the_public_names_load_no_more_than_scipy_optimize_and_light_libraries(package):
    added = modules_after(f"from {package} import *") - modules_after(AFFORDABLE)
    assert package in added
    allowed = {package, "dfo_core", *sys.stdlib_module_names}
    assert {name for name in added if name.partition(".")[0] not in allowed} == set()


def test_core_alone_loads_no_scipy():
    assert "scipy" not in modules_after("import dfo_core")
