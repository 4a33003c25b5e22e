"""The `dfo` command with each solver that a study can name."""

import importlib.util
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize

from command_line import ROOT, calls, dfo, enter, write_study
from dfo_core._cli.commands.solvers import PACKAGES
from solvers import packages

OURS = [name for name, package in PACKAGES.items() if package.replace("-", "_") in packages()]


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


if "log_ds" in OURS:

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
        errors = [float(line[2]) for line in lines if line[:1] in (["size"], ["rate"])]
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
