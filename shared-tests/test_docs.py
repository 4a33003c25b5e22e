"""Every Python block in the docs runs, in the environment of the package that it imports."""

import re
from pathlib import Path

import pytest

from solvers import packages

ROOT = Path(__file__).parents[1]


def blocks():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        found = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        for number, code in enumerate(found, 1):
            needed = set(re.findall(r"^(?:from|import) (dfo_\w+)", code, re.M)) - {"dfo_core"}
            assert len(needed) <= 1, f"no environment can run block {number} of {page.name}"
            if needed <= set(packages()):
                yield pytest.param(code, id=f"{page.name}-{number}")


@pytest.mark.parametrize("code", list(blocks()))
def test_the_block_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
