"""Every Python block in the docs runs, in the environment of the package that it imports."""

import re
import shutil
from pathlib import Path

import pytest

import slurm_page
from dfo_core import read_journal
from solvers import packages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def fenced(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def blocks():
    for page in (
        page for page in PAGES if page.name != "frameworks.md"
    ):  # It has its own environment.
        found = [code for language, code in fenced(page) if language == "python"]
        for number, code in enumerate(found, 1):
            needed = set(re.findall(r"^(?:from|import) (dfo_\w+)", code, re.M)) - {"dfo_core"}
            assert len(needed) <= 1, f"no environment can run block {number} of {page.name}"
            if needed <= set(packages()):
                yield pytest.param(code, id=f"{page.name}-{number}")


@pytest.mark.parametrize("code", list(blocks()))
def test_the_block_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "docs/examples/" in code:
        shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    exec(code, {"__name__": "__main__"})


def test_no_block_is_in_a_language_that_goes_untried():
    """`installs.py` runs the shell blocks, and text is a formula, a diagram or an output.

    The two scripts that need SLURM run in its benchmark, and the batch script also in core's tests.
    """
    languages = {
        language for page in PAGES if page != slurm_page.PAGE for language, _ in fenced(page)
    }
    assert [language for language, _ in fenced(slurm_page.PAGE)] == ["python", "bash", "py"]
    assert languages <= {"python", "json", "sh", "text", "toml"}


def test_each_study_that_is_shown_is_part_of_an_example():
    examples = [path.read_text("utf-8") for path in (ROOT / "docs" / "examples").rglob("*.toml")]
    shown = [code for page in PAGES for language, code in fenced(page) if language == "toml"]
    assert shown
    assert [code for code in shown if not any(code in text for text in examples)] == []


def test_the_journal_that_is_shown_opens(tmp_path):
    (text,) = [code for page in PAGES for language, code in fenced(page) if language == "json"]
    (tmp_path / "run").write_text(text)
    assert read_journal(tmp_path / "run").fun.tolist() == [9]
