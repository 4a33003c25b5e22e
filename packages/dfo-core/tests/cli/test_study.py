"""`Study` as a function: what its program gets, and what the solver is given."""

import math
import pickle
from pathlib import Path

import pytest

from command_line import dfo, write_study
from dfo_core import EvaluationFailed, Study
from toy_solvers import compass, robust


def echo(outputs, variables=None, **program):
    """A study whose program copies its input to its output."""
    Path("input").write_text("x = {{x}}\ny = 2\ny = 3\n")
    variables = variables or {"x": {"start": 1}}
    program = {"run": ["cat"], "stdin": "input"} | program
    return Study({"variables": variables, "program": program, "outputs": outputs})


X = {"pattern": r"x = (\S+)"}
GOAL = {"value": X | {"goal": "minimize"}}


def test_limits_become_constraints_and_a_maximum_a_minimum():
    outputs = {
        "fixed": X | {"equals": 2},
        "value": X | {"goal": "maximise", "lower": 1, "upper": 7},
        "noted": X,
    }
    found = pickle.loads(pickle.dumps(echo(outputs)))([5])
    assert (found.objective, found.ineq.tolist(), found.eq.tolist()) == (-5, [-2, -4], [3])
    assert echo(GOAL)([0.1 + 0.2]) == 0.1 + 0.2


def test_measured_values_become_residuals():
    series = {"pattern": r"y = (\S+)", "measured": [1, 1], "sigma": [1, 4]}
    study = echo({"one": X | {"measured": 2, "sigma": 0.5}, "curve": series})
    assert study([5]).residuals.tolist() == [6, 1, 0.5]
    assert study.evaluate([5]) == {"one": 5, "curve[0]": 2, "curve[1]": 3}


def test_the_options_hold_the_kinds_and_a_missing_start_is_in_the_middle():
    variables = {
        "x": {"lower": 1, "upper": 100, "log": True},
        "n": {"start": 2, "integer": True},
        "s": {"lower": 0, "upper": 1, "step": 0.25},
    }
    study = echo(GOAL, variables, run=["sh", "-c", "cat", "{{n}}", "{{s}}"])
    assert (study.variables, study.x0.tolist()) == (["x", "n", "s"], [10, 2, 0.5])
    assert study.options == {
        "bounds": [(1, 100), (-math.inf, math.inf), (0, 1)],
        "integrality": [False, True, False],
        "granularity": [0, 0, 0.25],
        "log_scale": [True, False, False],
    }


def test_arguments_are_filled_and_no_shell_reads_them():
    integer = {"x": {"start": 1, "integer": True}}
    outputs = {"value": {"pattern": r"^\$HOME;\* (\d+)$", "goal": "minimize"}}
    assert echo(outputs, integer, run=["echo", "$HOME;*", "{{x}}"])([4]) == 4


def test_the_program_may_be_a_template_and_print_to_standard_error():
    Path("run.in").write_text("#!/bin/sh\necho x = {{x}} >&2")
    outputs = {"value": GOAL["value"] | {"stream": "stderr"}}
    assert echo(outputs, run=["./run.sh"], templates={"run.sh": "run.in"})([2.5]) == 2.5


def test_files_from_a_trial_by_hand_are_never_read():
    study = write_study("[outputs]", 'files = ["."]\n[outputs]')
    Path("deck.txt").write_text("a 9\nb -9\n")
    Path("more.txt").write_text("product: 77\n")
    assert Study(study).evaluate([2, -1]) == {"cost": 1, "sum": 1, "product": -2}
    Path("bowl.awk").write_text(Path("bowl.awk").read_text().replace("more.txt", "other.txt"))
    with pytest.raises(EvaluationFailed, match=r"outputs\.product: awk wrote no file more\.txt"):
        Study(study)([2, -1])


def test_nan_fails_the_point_unless_the_output_is_only_recorded():
    other = {"pattern": r"^(nan)$"}
    program = {"run": ["sh", "-c", "cat; echo nan"]}
    assert math.isnan(echo(GOAL | {"other": other}, **program).evaluate([1])["other"])
    with pytest.raises(EvaluationFailed, match=r"outputs\.other: sh gave nan"):
        echo(GOAL | {"other": other | {"upper": 1}}, **program)([1])


def test_the_timeout_fails_the_point():
    with pytest.raises(EvaluationFailed, match=r"timed out after 0\.05 s"):
        echo(GOAL, run=["sleep", "200"], timeout=0.05)([1])


def test_a_run_from_python_and_the_command_continue_each_other():
    study = Study(write_study())
    first = compass(study, study.x0, **study.options | {"maxfev": 6}, journal="bowl.jsonl")
    assert f"cost = {first.fun:g} and is feasible" in dfo("report", "bowl.jsonl").out
    assert "which has 6 evaluations" in dfo("run", "bowl.toml").err


def test_further_arguments_are_the_last_variables():
    study = Study(write_study("upper = 0", "upper = 9"))
    result = robust(study, [3], scenarios=[[0], [-3]], maxfev=7, journal="worst.jsonl")
    assert result.history.fun[:2].tolist() == [1, 4]
    assert "x_0" in dfo("report", "worst.jsonl").out
    compass(study, [3], args=(-1,), maxfev=1, journal="part.jsonl")
    assert "fun = 0 and is feasible" in dfo("report", "part.jsonl").out
    with pytest.raises(ValueError, match="has 2 variables, but got 3 numbers"):
        study([1, 2], 3)
