"""`dfo run` and `dfo check` on a study: results, resuming, kept folders and interruptions."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

from command_line import calls, dfo, write_study
from dfo_core import Outputs, read_journal
from dfo_core._cli.main import main
from toy_solvers import compass


def cost(a, b):
    return (a - 3) ** 2 + (b + 1) ** 2


def test_json_is_one_object_with_the_best_feasible_point_by_name():
    outcome = dfo("run", write_study(folder="elsewhere"), "--json")
    a, b = min((point for point in calls() if sum(point) <= 0), key=lambda point: cost(*point))
    found = outcome.json
    assert outcome.status == 0
    assert " ".join(found) == "x fun outputs maxcv status success message nfev prices"
    assert list(found["x"].items()) == [("a", a), ("b", b)]
    assert found["outputs"] == {"cost": cost(a, b), "sum": a + b, "product": a * b}
    assert (found["fun"], found["maxcv"]) == (cost(a, b), 0)
    assert (found["status"], found["success"]) == ("MAXFEV", False)
    assert found["nfev"] == len(calls()) == len(read_journal("elsewhere/bowl.jsonl")) == 12
    assert "evaluation 1 of at most 12: cost = 10" in outcome.err


def test_a_maximum_and_its_target_have_the_users_sign():
    study = write_study('"minimize"', '"maximize"', "maxfev = 12", "target = 30\nmaxfev = 99")
    found = dfo("run", study, "--json").json
    assert (found["status"], found["success"]) == ("TARGET", True)
    assert found["fun"] == cost(*found["x"].values()) == 37


@pytest.mark.parametrize(("limit", "maxcv"), [("lower = 50", 49), ("equals = -50", 49)])
def test_an_infeasible_point_gives_status_1(limit, maxcv):
    outcome = dfo("run", write_study("upper = 0", limit), "--maxfev", 5)
    assert outcome.status == 1
    assert "NOT feasible" in outcome.out
    assert f"violated by {maxcv}" in outcome.out


def test_running_again_resumes_and_pays_for_nothing_twice():
    study = write_study()
    dfo("run", study, "--maxfev", 7)
    resumed = dfo("run", study, "--json")
    assert "Resuming from bowl.jsonl, which has 7 evaluations" in resumed.err
    assert len(set(calls())) == len(calls()) == 12
    journal = Path("bowl.jsonl").read_bytes()
    assert dfo("run", study, "--json").json == resumed.json
    assert (len(calls()), Path("bowl.jsonl").read_bytes()) == (12, journal)
    assert dfo("run", study, "--json", "--journal", "other").json == resumed.json


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("deck.in", "\nb", "\n\nb", "the template of deck.txt"),
        ("bowl.awk", "99", "98", "the file bowl.awk"),
        ("bowl.toml", "sum = (", "sum =.(", "the pattern of sum"),
    ],
)
def test_a_changed_study_is_refused(file, old, new, named):
    dfo("run", write_study(), "--maxfev", 2)
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert named in dfo("run", "bowl.toml").error
    assert len(calls()) == 2
    assert dfo("run", "bowl.toml", "--maxfev", 3, "--accept-changes").status == 0
    assert len(calls()) == 3


@pytest.mark.filterwarnings("ignore:this run diverges")
@pytest.mark.parametrize(
    ("old", "new", "holds"),
    [
        ("upper = 0", "upper = 1", lambda a, b: a + b <= 1),
        ("upper = 0", "equals = -1", lambda a, b: a + b == -1),
        (", upper = 0", "", lambda a, b: True),
        ("minimize", "maximize", lambda a, b: a + b <= 0),
        ('"more.txt"', '"more.txt", lower = -0.5', lambda a, b: a + b <= 0 and a * b >= -0.5),
    ],
)
def test_a_changed_goal_or_limit_is_applied_to_the_values_that_were_read(old, new, holds):
    dfo("run", write_study())
    resumed = dfo("run", write_study(old, new), "--json", "--maxfev", 60).json
    costs = [(a - 3) ** 2 + (b + 1) ** 2 for a, b in calls() if b <= 0.5 and holds(a, b)]
    assert holds(**resumed["x"])
    assert resumed["fun"] == (max if new == "maximize" else min)(costs)
    assert len(set(calls())) == len(calls()) > 12
    assert f"cost = {resumed['fun']:.10g} and is feasible" in dfo("report", "bowl.jsonl").out


def test_variables_in_another_order_are_refused_even_if_changes_are_accepted():
    dfo("run", write_study(), "--maxfev", 2)
    study = write_study("\nb = {", "\nc = {", "\na = {", "\nb = {", "\nc = {", "\na = {")
    assert "variables" in dfo("run", study, "--accept-changes").error


def test_the_journal_of_another_function_is_refused():
    compass(lambda x: Outputs(-5.0, ineq=[-1.0]), [0, 0], maxfev=2, journal="bowl.jsonl")
    assert "is of a function in Python" in dfo("run", write_study()).error


def test_a_search_for_a_start_that_finds_none_gives_status_1():
    study = write_study("maxfev = 12", 'failed_start = "search"', "sum = (", "total = (")
    outcome = dfo("run", study, "--maxfev", 3, "--json")
    assert (outcome.status, outcome.json["status"]) == (1, "FAILED_START")
    assert [outcome.json["fun"], *outcome.json["outputs"].values()] == [None] * 4
    assert "After 3 evaluations, no point has worked" in dfo("report", study, "--html", "page").out


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    main(["run", str(write_study())])
    assert re.search(r"\rcompass: 12/12 \|.*cost = 4, 1 failed", capsys.readouterr().err)
    main(["run", str(write_study("maxfev", "progress = false\nmaxfev")), "--journal", "quiet"])
    assert capsys.readouterr().err == ""


def test_a_study_that_is_moved_or_only_reworded_resumes():
    dfo("run", write_study("[outputs]", 'files = ["."]\n[outputs]', folder="one"), "--maxfev", 4)
    study = Path("one").rename("two") / "bowl.toml"
    study.write_text(f"# A comment\n{study.read_text().replace('12', '5')}")
    Path("two/notes.txt").write_text("new")
    assert dfo("run", study, "--json").json["nfev"] == len(calls()) == 5
    assert not {"bowl.toml", "bowl.jsonl", "bowl.runs"} & set(os.listdir("two/bowl.runs/best"))


@pytest.mark.parametrize("workers", [1, 2])
def test_the_folders_of_the_best_point_and_the_first_failures_are_kept(workers):
    study = write_study("upper = 0", "upper = 9", "b = { start = 0", "b = { start = -0.25")
    Path("bowl.awk").write_text(Path("bowl.awk").read_text().replace("b > 0.5", "b > 0 || b < -2"))
    outcome = dfo("run", study, "--maxfev", 20, "--workers", workers, "--json")
    history = read_journal("bowl.jsonl")
    assert history.failed.sum() > 3
    assert sorted(os.listdir("bowl.runs")) == ["best", "failed-1", "failed-2", "failed-3"]
    points = [outcome.json["x"].values(), *history.x[history.failed][:3].tolist()]
    for name, point in zip(sorted(os.listdir("bowl.runs")), points, strict=True):
        assert Path("bowl.runs", name, "deck.txt").read_text() == "a {}\nb {}\n".format(*point)
    assert "cost = " in Path("bowl.runs/best/dfo_stdout.txt").read_text()
    assert "no mesh" in Path("bowl.runs/failed-1/dfo_stderr.txt").read_text()
    assert "status 3" in Path("bowl.runs/failed-1/dfo_failure.txt").read_text()
    Path("bowl.jsonl").unlink()
    assert "Files of the best point: bowl.runs/best" in dfo("run", study, "--maxfev", 1).out
    assert os.listdir("bowl.runs") == ["best"]


def test_folders_that_cannot_be_kept_cost_no_evaluation():
    Path("bowl.runs").write_text("in the way")
    outcome = dfo("run", write_study(), "--json")
    assert (outcome.status, outcome.json["nfev"]) == (0, 12)
    assert outcome.err.count("cannot be kept") == 1


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_pattern_that_finds_nothing_at_the_start_is_an_error(command):
    error = dfo(command, write_study("sum = (", "total = (")).error
    assert r"bowl.toml: the start fails: outputs.sum: the pattern 'total = (\S+)' finds" in error
    (folder,) = Path("bowl.runs").iterdir()
    assert "sum = 0" in (folder / "dfo_stdout.txt").read_text()
    assert dfo("run", write_study(), "--maxfev", 2).status == 0


def test_later_it_is_a_failed_point_with_that_reason():
    outcome = dfo("run", write_study(r"sum = (\S+)", r"sum = (\d\S*)"), "--maxfev", 5)
    assert (
        r"2  outputs.sum: the pattern 'sum = (\d\S*)' finds nothing in the standard" in outcome.out
    )


def test_check_shows_what_went_in_and_came_out_and_writes_no_journal():
    outcome = dfo("check", write_study("a = { start = 0", "a = { start = 1.5"))
    rows = [line.split() for line in outcome.out.splitlines()]
    assert (outcome.status, calls()) == (0, [(1.5, 0)])
    for row in ("1 | a 1.5", "3 | sum = 1.5", "1 | product: 0", "cost 3.25 minimize cost = 3.25"):
        assert row.split() in rows
    assert ["sum", "1.5", "<=", "0", "violated", "sum", "=", "1.5"] in rows
    assert not Path("bowl.jsonl").exists()


def start_in_background(study):
    """A run that waits in its fourth evaluation."""
    with open("bowl.awk", "a") as simulator:
        simulator.write("""END {
            close(ENVIRON["CALLS"]); "wc -l < $CALLS" | getline count
            if (count == 4) system("echo > $CALLS.waits; sleep 200")
        }""")
    process = subprocess.Popen(
        [sys.executable, "-m", "dfo_core", "run", study, "--json"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # noqa: PLW1509
    )
    while not Path("../calls.waits").exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)
    return process


def test_a_report_works_during_a_run_and_ctrl_c_prints_the_best_point():
    study = write_study("upper = 0", "upper = 9")
    with start_in_background(study) as process:
        report, second = dfo("report", "bowl.jsonl"), dfo("run", study)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert "cost = 5 and is feasible (evaluation 2 of 3)" in report.out
    assert "in use by another run" in second.error
    assert (process.returncode, "Traceback" in err) == (130, False)
    found = json.loads(out)
    assert (found["x"], found["outputs"]["cost"]) == ({"a": 1, "b": 0}, 5)
    assert (found["status"], found["success"]) == ("INTERRUPTED", False)
    assert dfo("run", study, "--json").json["nfev"] == 12
    assert calls().count((0, 0)) == calls().count((1, 0)) == 1


def test_a_killed_run_leaves_no_scratch_folder():
    with start_in_background(write_study()) as process:
        process.kill()
    while os.listdir("../scratch"):
        time.sleep(0.02)
    assert len(read_journal("bowl.jsonl")) == 3


@pytest.mark.parametrize(
    ("origin", "expected"),
    [
        (None, "pip install ./packages/dfo-core ./packages/dfo-sqp"),
        ({"url": "FOLDER/dfo-core", "dir_info": {}}, "work/dfo-sqp"),
        (
            {"url": "file:///dfo", "vcs_info": {"vcs": "git", "commit_id": "abc"}},
            "pip install 'dfo-sqp @ git+file:///dfo@abc#subdirectory=packages/dfo-sqp'",
        ),
    ],
)
def test_a_solver_that_is_not_installed_gets_its_command(origin, expected, monkeypatch):
    Path("dfo-sqp").mkdir()
    text = origin and json.dumps(origin).replace("FOLDER", Path.cwd().as_uri())
    monkeypatch.setattr(metadata, "entry_points", lambda group: metadata.EntryPoints())
    monkeypatch.setattr(
        metadata, "distribution", lambda _: SimpleNamespace(read_text=lambda _: text)
    )
    assert dfo("run", write_study(), "--solver", "rsqp").error.endswith(f"{expected}\n")


def test_help_loads_no_numerical_library():
    code = "import sys; from dfo_core._cli.main import main; main(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"check", "run", "report", "argparse"} <= set(words)
    assert not {"numpy", "scipy", "psutil"} & set(words)
