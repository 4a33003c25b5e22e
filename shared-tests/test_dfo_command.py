"""The `dfo` command with each solver that a study can name."""

import importlib.util
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize

from command_line import ROOT, SIMULATOR, calls, dfo, enter, write_study
from dfo_core._cli.commands.solvers import PACKAGES
from solvers import packages

# `pareto_front` needs several goals, and has tests of its own.
INSTALLED = [name for name, one in PACKAGES.items() if one.replace("-", "_") in packages()]
OURS = [name for name in INSTALLED if name != "pareto_front"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)


if OURS:

    @pytest.mark.parametrize("name", OURS)
    def test_each_solver_runs_a_study(name):
        changes = {
            "lam": [", upper = 0", ""],
            "szo_qq": [
                "a = { start = 0",
                "a = { start = -1",
                "solver",
                "lipschitz = 20\nsmoothness = 3\nsolver",
            ],
        }
        study = write_study(*changes.get(name, []), "maxfev = 12", "tol = 1e-2")
        outcome = dfo("run", study, "--solver", name, "--json")
        found = outcome.json
        assert (outcome.status, found["success"], found["nfev"]) == (0, True, len(calls()))
        assert list(found["x"].values()) == pytest.approx(
            [3, -1] if name == "lam" else [2, -2], abs=0.02
        )
        deck = Path("bowl.runs/best/deck.txt").read_text().split()
        assert [float(deck[1]), float(deck[3])] == list(found["x"].values())


def write_spreadsheet(factor=1):
    """A grid of the bowl's values, as a German spreadsheet saves it. Its last row has failed."""
    grid = [(a / 2, b / 2) for a in range(1, 7, 2) for b in range(-5, 1, 2)]
    rows = [f"{b};{a};{a + b};{factor * ((a - 3) ** 2 + (b + 1) ** 2)}" for a, b in grid]
    text = "\r\n".join(["März;;;", "B;A;Sum;Cost", *rows, "1;0;;"]).replace(".", ",")
    Path("old.csv").write_bytes(text.encode("cp1252"))
    return grid


REUSING = [name for name in OURS if name not in ("lam", "szo_qq")]
REUSE = "maxfev = 12", 'reuse = ["old.csv"]'

if REUSING:

    @pytest.mark.parametrize("name", REUSING)
    @pytest.mark.parametrize("factor", [1, 1000])
    def test_a_spreadsheet_guides_a_run_and_every_output_says_so(name, factor):
        grid, study = write_spreadsheet(factor), write_study(*REUSE)
        before = Path("old.csv").read_bytes()
        outcome = dfo("run", study, "--solver", name, "--json")
        found, paid = outcome.json, calls()
        assert (found["success"], found["nfev"]) == (True, len(paid))
        assert found["fun"] == pytest.approx(2, abs=1e-4)
        assert tuple(found["x"].values()) in paid
        assert len(set(grid) & set(paid)) <= 2
        assert "Reusing 10 evaluations of reuse[0] (old.csv)." in outcome.err
        again = dfo("run", study, "--solver", name)
        report = dfo("report", study, "--html", "page.html").out
        for text in (found["message"], again.out, report, Path("page.html").read_text("utf-8")):
            assert "10 earlier evaluations were reused" in text
            assert ("contradict those of reuse[0] (old.csv)" in text) == (factor != 1)
        assert f"cost = {found['fun']:.10g} and is feasible" in report
        assert (calls(), Path("old.csv").read_bytes()) == (paid, before)
        assert "warning" not in again.err


if "log_ds" in OURS:
    LOG_DS = '"compass"', '"log_ds"'

    @pytest.mark.parametrize("command", ["check", "run"])
    @pytest.mark.parametrize(
        ("name", "expected"),
        [
            ("old.csv", "old.csv: line 2: has no column for sum"),
            ("bowl.jsonl", "is the run's own journal"),
        ],
    )
    def test_a_bad_reused_file_is_refused_before_any_evaluation(command, name, expected):
        Path(name).write_text("Title\na;b;cost\n1;2;3\n")
        study = write_study(*LOG_DS, "maxfev = 12", f"reuse = ['{name}']")
        assert expected in dfo(command, study).error
        assert (calls(), Path(name).read_text()) == ([], "Title\na;b;cost\n1;2;3\n")

    @pytest.mark.parametrize(
        ("old", "new", "x"),
        [
            ("upper = 0", "upper = -1", [1.5, -2.5]),
            ("upper = 4", "upper = 1", [1, -1]),
            ("upper = 0", "equals = 3", [3.5, -0.5]),
        ],
    )
    def test_a_run_resumes_after_a_change_with_no_flag(old, new, x):
        dfo("run", write_study(*LOG_DS, "maxfev = 12", ""))
        outcome = dfo("run", write_study(*LOG_DS, "maxfev = 12", "", old, new), "--json")
        found = outcome.json
        assert (found["success"], "warning" in outcome.err) == (True, False)
        assert list(found["x"].values()) == pytest.approx(x, abs=1e-3)
        assert found["nfev"] == len(calls())
        # One point may be repeated after failures, to test for an outage.
        assert len({call for call in calls() if calls().count(call) > 1}) <= 1

    def test_a_variable_with_was_is_added_to_a_study_that_has_run():
        dfo("run", write_study(*LOG_DS))
        before = Path("bowl.jsonl").read_bytes()
        variable = "\n[program]", "c = { start = 0, lower = -1, upper = 2, was = 0 }\n[program]"
        study = write_study(*LOG_DS, *variable, '"awk",', '"awk", "-v", "c={{c}}",')
        Path("bowl.awk").write_text(SIMULATOR.replace("^ 2, a + b", "^ 2 + c * (c - 2), a + b"))
        assert "It is kept as bowl.before-c.jsonl" in dfo("run", study, "--maxfev", 3).err
        found = dfo("run", study, "--maxfev", 200, "--json").json
        assert (found["success"], found["nfev"]) == (True, len(calls()) - 12)
        assert list(found["x"].values()) == pytest.approx([2, -2, 1], abs=1e-2)
        assert "12 earlier evaluations were reused" in found["message"]
        assert "contradict" not in found["message"]
        assert Path("bowl.before-c.jsonl").read_bytes() == before
        assert "Reusing 12 evaluations" in dfo("check", study).err

    def write_parameters(*lines):
        """The bowl for NOMAD, without its limit."""
        Path("box").write_text(
            """#!/bin/sh\ncat "$1" >> "$CALLS"\n"""
            """awk '{ if ($2 > 0.5) exit 1; print ($1 - 3) ^ 2 + ($2 + 1) ^ 2 }' "$1"\n"""
        )
        Path("box").chmod(0o755)
        basic = "DIMENSION 2", "BB_EXE box", "BB_OUTPUT_TYPE OBJ", "MAX_BB_EVAL 6"
        Path("param.txt").write_text("\n".join([*basic, *lines]))
        return "param.txt"

    def test_all_starts_of_a_parameter_file_are_evaluated_although_the_first_fails():
        found = dfo("run", write_parameters("X0 (0 4)", "X0 (9 -9)", "X0 (3 -1)"), "--json").json
        np.testing.assert_allclose(calls()[:3], [(0, 4), (9, -9), (3, -1)], atol=1e-12)
        assert (found["fun"], found["nfev"]) == (0, 6)

    def test_a_latin_hypercube_finds_a_start_that_works():
        box = "LOWER_BOUND * -4", "UPPER_BOUND * 4"
        assert dfo("run", write_parameters(*box, "X0 (0 4)", "LH_SEARCH 4 0")).status == 0
        assert sorted(b // 2 for _, b in calls()[1:5]) == [-2, -1, 0, 1]

    def test_a_parameter_file_without_a_start_goes_on_from_its_cache():
        Path("cache").write_text("( 0 0 ) BB_EVAL_OK ( 10 )\n( 3 -2 ) BB_EVAL_OK ( 1 )\n")
        found = dfo("run", write_parameters("CACHE_FILE cache"), "--json").json
        assert calls()[0] == pytest.approx((3, -2))
        assert (0, 0) not in calls()
        assert found["fun"] < 1.001

    def test_a_fit_finds_what_curve_fit_does():
        times, measured = [1, 2, 3, 4], [2.1, 1.2, 0.8, 0.4]
        Path("decay.in").write_text(
            'BEGIN { for (t = 1; t < 5; t++) printf "y %.17g\\n", {{size}} * exp(-({{rate}}) * t) }'
        )
        Path("fit.toml").write_text(f"""
            variables = {{ size = {{ start = 3 }}, rate = {{ start = 1, lower = 0 }} }}
            program = {{ run = ["awk", "-f", "decay"], templates = {{ decay = "decay.in" }} }}
            outputs.y = {{ pattern = 'y (\\S+)', measured = {measured} }}
        """)
        x, covariance = curve_fit(lambda t, size, rate: size * np.exp(-rate * t), times, measured)
        assert list(dfo("run", "fit.toml", "--json").json["x"].values()) == pytest.approx(
            x, rel=1e-5
        )
        lines = [line.split() for line in dfo("report", "fit.toml").out.splitlines()]
        errors = [float(line[4]) for line in lines if line[:1] in (["size"], ["rate"])]
        assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.05)

    def test_the_example_finds_the_lightest_heat_sink():
        folder = Path(
            shutil.copytree(
                ROOT / "docs/examples/heat_sink",
                "sink",
                ignore=shutil.ignore_patterns("*.jsonl", "*.runs"),
            )
        )
        study = folder / "heat_sink.toml"
        study.write_text(study.read_text().replace('"python3"', f"'{sys.executable}', '-S'"))
        spec = importlib.util.spec_from_file_location("simulate", folder / "simulate.py")
        spec.loader.exec_module(simulate := importlib.util.module_from_spec(spec))

        def least_mass(fins):
            def value(x, name):
                return simulate.analyse(0.06, 0.08, 0.004, 90, 25, fins, *x / 1e3)[name][0]

            limits = [
                {"type": "ineq", "fun": lambda x: 70 - value(x, "chip temperature")},
                {"type": "ineq", "fun": lambda x: 25 - 100 * value(x, "fan power")},
            ]
            bounds = [(0.4, 0.7), (10, 60), (0.5, 20)]
            return minimize(value, [0.5, 20, 4], "mass", bounds=bounds, constraints=limits).fun

        found = dfo("run", study, "--json").json
        assert found["success"]
        assert found["fun"] == pytest.approx(min(map(least_mass, range(15, 33))), rel=1e-4)
