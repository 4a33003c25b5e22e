"""The public names and signatures are pinned, documented, and all that a solver package uses."""

import ast
import importlib
import re

import pytest

import dfo_core
from public_api import RECORD, describe, modules
from solvers import packages

ROOT = RECORD.parents[1]
pytestmark = pytest.mark.parametrize("package", sorted({"dfo_core", *packages()}))


def test_names_and_signatures_are_as_recorded(package):
    """Programs rely on each line. One may gain a last, optional parameter, and no other change."""
    recorded = [line for line in RECORD.read_text().splitlines() if line.startswith(f"{package}.")]
    assert list(describe(package)) == recorded


def test_every_public_name_is_in_the_reference(package):
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    rendered = set(re.findall(r"^::: (\S+)", pages, re.M))
    for module in map(importlib.import_module, modules(package)):
        for name in module.__all__:
            assert {module.__name__, f"{module.__name__}.{name}"} & rendered


def test_a_package_imports_only_itself_and_public_names_of_core(package):
    public = {"dfo_core": dfo_core.__all__, "dfo_core.engine": dfo_core.engine.__all__}
    for path in ROOT.glob(f"packages/*/src/{package}/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            source = getattr(node, "module", None) or ""
            if source.startswith("dfo_") and not source.startswith(package):
                assert {alias.name for alias in node.names} <= set(public.get(source, ())), path
