"""The blocks of the manual that need the frameworks."""

import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "frameworks.md"


@pytest.mark.parametrize(
    "code",
    re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S),
    ids=lambda code: code.split()[1],
)
def test_the_block_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
