"""Studies with several goals, and NOMAD's files with several objectives."""

import csv
from pathlib import Path

import numpy as np
import pytest

from command_line import dfo, enter, page_columns, page_json

STUDY = """
maxfev = {maxfev}
{top}
[variables]
a = {{ start = 0.5, lower = -1, upper = 2 }}
b = {{ start = 1, lower = -1, upper = 2 }}
[program]
run = ["awk", "-f", "part.awk"]
templates = {{ "part.awk" = "part.in" }}
[outputs]
mass = {{ pattern = 'mass (\\S+)', goal = "minimize" }}
gain = {{ pattern = 'gain (\\S+)', {gain} }}
"""
PART = """BEGIN { a = {{a}}; b = {{b}}
printf "mass %.15g gain %.15g\\n", a * a + b * b, 1 - (a - 1) ^ 2 - b * b }
"""
GOAL = 'goal = "maximize"'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)
    Path("part.in").write_text(PART)


def write(gain=GOAL, maxfev=30, top="", name="part.toml"):
    Path(name).write_text(STUDY.format(gain=gain, maxfev=maxfev, top=top))
    return name


def values(found):
    return np.array([[*one["outputs"].values()] for one in found["front"]])


def test_the_json_the_summary_the_table_and_the_page_show_one_front():
    found = dfo("run", write(top='solver = "log_ds"'), "--json").json
    mass, gain = values(found).T
    assert (np.diff([mass, gain]) > 0).all()
    assert np.median(np.sqrt(mass) + np.sqrt(1 - gain)) == pytest.approx(1, abs=0.01)
    assert {key: found[key] for key in ("x", "outputs")} in found["front"]
    assert found["fun"] == pytest.approx([0.25, 0.75], abs=0.15)
    summary = dfo("report", "part.jsonl", "--csv", "part.csv", "--html", "part.html").out
    assert f"The front of mass and gain has {len(mass)} points, of 30 evaluations." in summary
    assert summary.index("least mass") < summary.index("knee") < summary.index("most gain")
    with open("part.csv") as file:
        marked = [float(row["gain"]) for row in csv.DictReader(file) if row["front"] == "True"]
    assert sorted(marked) == gain.tolist()
    page = page_json("part.html")
    names = [*page_columns(page["run"])]
    charts = [one for kind in ("front", "along") for one in page["charts"][kind]["charts"]]
    assert [(names[c["x"]], names[c["y"]]) for c in charts] == [
        ("mass", y) for y in ("gain", *"ab")
    ]


@pytest.mark.parametrize("source", [None, "part.jsonl", "part.csv"])
def test_a_front_serves_a_later_run_with_one_goal_and_a_limit(source):
    dfo("run", write())
    dfo("report", "part.jsonl", "--csv", "part.csv")
    top, name = (f'reuse = ["{source}"]', "later.toml") if source else ("", "part.toml")
    found = dfo("run", write("lower = 0.64", 99, top, name), "--json").json
    assert (found["success"], found["fun"]) == (True, pytest.approx(0.16, abs=1e-5))
    assert found["nfev"] - 30 * (not source) < 15


@pytest.mark.parametrize("reuses", [False, True])
def test_a_run_with_one_goal_serves_a_later_front(reuses):
    first = dfo("run", write("lower = 0.64", 99), "--json").json
    study = (
        write(GOAL, 12, 'reuse = ["part.jsonl"]', "later.toml")
        if reuses
        else write(GOAL, first["nfev"] + 12)
    )
    found = dfo("run", study, "--json").json
    mass, gain = values(found).T
    assert (np.sqrt(mass) + np.sqrt(1 - gain) < 1.02).sum() >= 5
    assert "contradict" not in found["message"]


def test_no_feasible_point_is_no_front():
    ran = dfo("run", write(GOAL + ", lower = 3", 12))
    assert (ran.status, "There is no front" in ran.out, "violated by" in ran.out) == (1, True, True)
    assert dfo("run", "part.toml", "--json").json["front"] == []


def test_another_solver_is_refused_before_any_evaluation():
    assert "pareto_front" in dfo("run", write(), "--solver", "log_ds").err
    assert not Path("part.jsonl").exists()


def test_a_file_of_nomad_with_two_objectives():
    Path("box.awk").write_text("{ print $1 * $1 + $2 * $2, 0.3 - $1, ($1 - 1) ^ 2 + $2 * $2 }")
    Path("param.txt").write_text(
        'DIMENSION 2\nBB_EXE "$awk $-f box.awk"\nBB_OUTPUT_TYPE OBJ PB OBJ\nX0 ( 1 1 )\n'
        "LOWER_BOUND * -1\nUPPER_BOUND * 2\nMAX_BB_EVAL 30\nDMULTIMADS_OPTIMIZATION yes\n"
        "DIRECTION_TYPE ORTHO N+1 NEG\nSOLUTION_FILE front.txt\n"
    )
    found = dfo("run", "param.txt", "--json").json
    assert [*found["outputs"]] == ["obj0", "c0", "obj1"]
    assert values(found)[0, 0] == pytest.approx(0.09, abs=0.03)
    assert np.loadtxt("front.txt")[:, 2:].tolist() == values(found).tolist()
