"""Every block in the docs runs, in the environment of its package, and the figures are as saved."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import slurm_page
from benchmarks.manual import pictures, tables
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
    """`installs.py` runs the shell blocks, and core's tests the batch script."""
    languages = {
        language for page in PAGES if page != slurm_page.PAGE for language, _ in fenced(page)
    }
    assert [language for language, _ in fenced(slurm_page.PAGE)] == ["python", "bash", "py"]
    assert languages <= {"python", "json", "sh", "text", "toml"}
    with_text = [page.name for page in PAGES for language, _ in fenced(page) if language == "text"]
    assert with_text == ["architecture.md"]  # Its diagram.


if "dfo_directsearch" in packages():

    def test_the_script_for_many_jobs_runs_on_a_local_cluster(tmp_path, monkeypatch):
        from distributed import LocalCluster  # noqa: PLC0415

        class Jobs(LocalCluster):
            def __init__(self, death_timeout, cores, processes, memory, walltime):
                local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
                super().__init__(n_workers=0, processes=False, protocol="tcp", **local)

            def adapt(self, minimum_jobs, maximum_jobs):
                self.scale(minimum_jobs)

        monkeypatch.chdir(tmp_path)
        monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=Jobs))
        exec(slurm_page.script("py"), {"__name__": "__main__"})
        assert read_journal("run.jsonl").fun.min() < 0.5


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_tables_are_those_of_the_saved_results(page):
    assert "<!-- table:" in page.read_text("utf-8")
    assert tables.rewritten(page) == page.read_text("utf-8")


@pytest.mark.parametrize("problems", pictures.PROFILES)
def test_a_profile_agrees_with_the_table_beside_it(problems):
    rows = tables.by_first(problems, *pictures.PROFILES[problems])
    for solver, limits, shares in pictures.curves(problems):
        drawn = [shares[limits <= budget][-1] for budget in (20, 100)]
        assert drawn == pytest.approx([float(rows[solver][t]) for t in ("S20", "S100")], abs=0.06)


def test_each_picture_is_made_by_the_command_for_the_manual():
    made = [f"{name}.png" for name in [*pictures.DRAWN_BY_EXAMPLES, "report"]]
    made += [f"profile-{problems}.svg" for problems in pictures.PROFILES]
    assert sorted(path.name for path in pictures.PICTURES.iterdir()) == sorted(made)


def test_each_study_that_is_shown_is_part_of_an_example():
    examples = [path.read_text("utf-8") for path in (ROOT / "docs" / "examples").rglob("*.toml")]
    shown = [code for page in PAGES for language, code in fenced(page) if language == "toml"]
    assert shown
    assert [code for code in shown if not any(code in text for text in examples)] == []


def test_the_journal_that_is_shown_opens(tmp_path):
    (text,) = [code for page in PAGES for language, code in fenced(page) if language == "json"]
    (tmp_path / "run").write_text(text)
    assert read_journal(tmp_path / "run").fun.tolist() == [9]
