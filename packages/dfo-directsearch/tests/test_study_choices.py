"""Studies with stock sizes, and with options that have names and properties."""

import csv
from pathlib import Path

import pytest

from command_line import dfo, enter
from dfo_core import Study

# The iron core wins, with the 0.4 wire and 3 turns.
CORES = (
    'air = { mu = 1, tag = "A" }, iron = { mu = 2.5, tag = "Fe 1" }, "304" = { mu = 2, tag = "S" }'
)
STUDY = """
maxfev = 600
[variables]
turns = {{ start = 1, lower = 0, upper = 6 }}
wire = {{ choices = [0.63, 0.25, 0.4] }}
core = {{ choices = {{ {cores} }} }}
[program]
run = ["awk", "-f", "coil.awk"]
templates = {{ "coil.awk" = "coil.in" }}
[outputs]
raw = {{ pattern = 'raw = (\\S+)' }}
loss = {{ formula = "raw - core.mu", goal = "minimize" }}
"""
COIL = """BEGIN { # {{core}}, {{core.tag}}, {{core.mu}}
printf "raw = %.15g\\n", ({{turns}} - 3) ^ 2 + ({{wire}} - 0.42) ^ 2 + ("{{core}}" == "air") }
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)
    Path("coil.in").write_text(COIL)


def write(cores=CORES, old="", new="", name="coil.toml"):
    Path(name).write_text(STUDY.format(cores=cores).replace(old, new, 1))
    return name


def test_names_stand_in_the_templates_the_json_the_summary_the_table_and_the_page():
    assert "BEGIN { # air, A, 1.0\n" in dfo("check", write()).out
    found = dfo("run", "coil.toml", "--json").json
    assert found["success"]
    assert found["x"] == {"turns": pytest.approx(3, abs=1e-3), "wire": 0.4, "core": "iron"}
    assert list(found["options"]["core"]) == ["iron", "304", "air"]
    assert found["options"]["core"]["304"]["fun"] == pytest.approx(-2, abs=0.1)
    summary = dfo("report", "coil.jsonl", "--csv", "coil.csv", "--html", "coil.html").out
    assert "The best loss found with each core: iron -2.4996 (evaluation" in summary
    with open("coil.csv") as file:
        assert {row["core"] for row in csv.DictReader(file)} == {"air", "iron", "'304"}
    page = Path("coil.html").read_text("utf-8")
    assert '<td data-title="Value">iron' in page
    assert '<td data-title="core">iron' in page


@pytest.mark.parametrize("source", ["coil.jsonl", "coil.csv"])
def test_reuse_matches_options_by_name_in_any_order(source):
    dfo("run", write())
    dfo("report", "coil.jsonl", "--csv", "coil.csv")
    cores = ", ".join(reversed(CORES.replace("}, ", "}|").split("|")))
    study = Study(write(cores, name="again.toml"))
    xs, values = study._dfo_reuse(source)
    assert values[::9] == pytest.approx([study(x) for x in xs[::9]])
    assert "other choices for core" in dfo("run", write(cores)).err


def test_an_option_that_is_appended_resumes_the_journal_and_one_that_changes_does_not():
    dfo("run", write())
    found = dfo("run", write(CORES + ', mix = { mu = 9, tag = "M" }'), "--json").json
    assert (found["x"]["core"], found["success"]) == ("mix", True)
    assert (
        "option 2 of core"
        in dfo("run", write(CORES.replace("2.5", "7") + ', mix = { mu = 9, tag = "M" }')).err
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[0.63, 0.25, 0.4]", "[]", "variables.wire.choices: must have from 1"),
        ("0.63, 0.25", "0.4, 0.25", "variables.wire.choices: has 0.4 twice"),
        ("0.63, 0.25", '"thick", 0.25', "variables.wire.choices: mixes names and numbers"),
        ("0.4] ", "0.4], start = 0.3 ", "variables.wire.start: 0.3 is none of the choices"),
        ("0.4] ", "0.4], step = 1 ", "variables.wire.step: cannot go with choices"),
        ("core = { ", 'core = { start = "irn", ', "variables.core.start: 'irn' is unknown.*iron"),
        ("mu = 2.5, ", "", "variables.core.choices.iron.mu: is missing"),
        ("mu = 2.5", 'mu = "high"', "variables.core.choices.iron.mu: must be a number"),
        ("raw - core.mu", "raw - core", "core is unknown"),
        ("raw = {", "core = {", "raw is unknown|outputs.core"),
    ],
)
def test_bad_input_is_refused_by_name(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        Study(write(old=old, new=new))


def test_a_study_in_stated_noise_reports_an_estimate():
    study = write(old="maxfev = 600", new="maxfev = 40\nnoise_sd = 0.1")
    found = dfo("run", study, "--json").json
    assert 0 < found["fun_stderr"] < 0.1
    assert (found["x"]["core"], found["fun"]) == ("iron", pytest.approx(-2.5, abs=0.2))
    assert "has an estimated loss = -2." in dfo("report", "coil.jsonl").out
