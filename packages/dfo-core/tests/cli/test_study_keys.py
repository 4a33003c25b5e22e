"""Formulas, lists, steps and tolerances in a study, and what a resumed run makes of a change."""

import os
from pathlib import Path

import pytest

from command_line import calls, dfo, write_study
from dfo_core import EvaluationFailed, Study

RUN = 'run = ["awk", "-f", "bowl.awk", "deck.txt"]'
BOTH = "both = { pattern = '^(?:sum|cost) = (\\S+)$', all = true, upper = 9.5 }"


def adding(*lines, table="[outputs]"):
    return table, "\n".join([table, *lines])


def executable(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{text}\n")
    Path(path).chmod(0o755)


def test_formulas_derive_inputs_and_outputs_in_any_order():
    derived = 'twice = { formula = "2 * half", integer = true }', 'half = { formula = "b / 2" }'
    outputs = 'z = { formula = "max(y) + half" }', 'y = { formula = "both * a" }', BOTH
    path = write_study(*adding(*derived, table="[variables]"), *adding(*outputs))
    Path("deck.in").write_text("a {{a}}\nb {{twice}}\n")
    study = Study(path)
    found = study.evaluate([2, -2])
    assert (study.variables, calls()) == (["a", "b"], [(2, -2)])
    assert (found["both"], found["y"], found["z"]) == ([2, 0], [4, 0], 3)
    assert study([2, -2]).ineq.tolist() == [-7.5, -9.5, 0]
    checked = [" ".join(line.split()) for line in dfo("check", path).out.splitlines()]
    assert {"2 | b 0", "half 0 = b / 2", "z 0 = max(y) + half"} <= set(checked)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ('y = { formula = "cots" }', "outputs.y.formula: cots is unknown. Did you mean 'cost'"),
        ('y = { formula = "z" }\nz = { formula = "y" }', "is a cycle: y uses z uses y"),
        ('y = { formula = "a", file = "f" }', "formula: cannot go with file"),
        ('y = { formula = "a", tolerance = 1 }', "needs a limit"),
        ('y = { formula = "a", upper = 1, tolerance = 0 }', "must be positive"),
        ('y = { formula = "[a, b]", goal = "minimize" }', "goal: needs one number"),
        ('y = { formula = "a", measured = [1, 2] }', "measured: must be one number"),
        ("y = { column = 0 }", "counts from 1"),
        ("y = { column = 1, measured = { file = 'no.csv', column = 1 } }", "no.csv does not exist"),
        ("y = { column = 1, measured = { file = 'deck.in', column = 'y' } }", "finds nothing"),
    ],
)
def test_bad_keys_are_refused_before_any_evaluation(line, fault):
    assert fault in dfo("run", write_study(*adding(line))).error
    assert not calls()


def test_an_input_cannot_come_from_an_output():
    study = write_study(*adding('c = { formula = "cost" }', table="[variables]"))
    assert "variables.c.formula: cost is unknown" in dfo("run", study).error


def test_a_changed_input_formula_is_a_changed_program():
    def run(formula):
        study = write_study(*adding(f'c = {{ formula = "{formula}" }}', table="[variables]"))
        Path("deck.in").write_text("a {{a}}\nb {{c}}\n")
        return dfo("run", study)

    run("b")
    assert "the formula of c" in run("b - 1").error


def test_measured_values_come_from_a_table_beside_the_study():
    Path("data.csv").write_text("t;y;error\n0;1,5;0,5\n1;2;0,25\n")
    columns = [f"{{ file = 'data.csv', column = '{name}' }}" for name in ("y", "error")]
    line = 'y = {{ formula = "[sum, product]", measured = {}, sigma = {} }}'.format(*columns)
    study = Study(write_study(', goal = "minimize" }', " }", *adding(line)))
    assert study([3, -1]).residuals.tolist() == [1, -20]


def test_each_limit_can_have_its_own_tolerance():
    lines = (
        'near = { formula = "a", upper = 0.9, tolerance = 0.15 }',
        'on = { formula = "b", lower = -1.1 }',
    )
    study = write_study(*adding(*lines), "maxfev = 12", "maxfev = 60")
    for _ in range(2):
        outcome = dfo("run", study, "--json")
        assert outcome.status == 0
        assert 1 <= outcome.json["x"]["a"] <= 1.05
        assert outcome.json["x"]["b"] >= -1.1
        assert outcome.json["maxcv"] == pytest.approx(outcome.json["x"]["a"] - 0.9)
    assert "and is feasible" in dfo("report", study).out


def test_steps_share_a_folder_and_a_failure_names_its_step():
    steps = (
        '[["sh", "-c", "cp deck.txt mesh"], ["awk", "-f", "bowl.awk", "mesh"], ["cat", "more.txt"]]'
    )
    Path("mesh").write_text("a 0\nb 0\n")  # left from a trial by hand
    study = Study(write_study(RUN, f"run = {steps}", ', file = "more.txt"', ""))
    assert study.evaluate([2, -2]) == {"cost": 2, "sum": 0, "product": -4}
    with pytest.raises(EvaluationFailed, match=r"step 2, awk, exited with status 3.*no mesh"):
        study([0, 1])
    assert "program.run, step 2: " in dfo("run", write_study(RUN, 'run = [["cat"], ["no"]]')).error


def test_a_step_may_run_what_an_earlier_one_has_made():
    executable("solver", "awk -f bowl.awk deck.txt")
    files = '\nfiles = ["bowl.awk"]'
    study = Study(write_study(RUN, f'run = [["cp", "solver", "made"], ["./made"]]{files}'))
    assert study.evaluate([2, -2])["cost"] == 2
    with pytest.raises(EvaluationFailed, match=r"step 2, made, is no program"):
        Study(write_study(RUN, 'run = [["true"], ["./made"]]'))([0, 0])


@pytest.mark.parametrize(
    "words", ['"env", "A=1", "solve"', '"nice", "solve"', '"sh", "-c", "true; solve"']
)
def test_a_new_program_behind_another_is_noticed(words, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path('../bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    study = write_study(RUN, f'run = [{words}]\nfiles = ["bowl.awk"]')
    executable("../bin/solve", "awk -f bowl.awk deck.txt")
    assert dfo("run", study).status == dfo("run", study).status == 0
    executable("../bin/solve", "awk -f bowl.awk deck.txt # version 2")
    assert "the program solve" in dfo("run", study).error


def test_a_deleted_input_is_noticed_and_the_commands_own_files_are_not():
    study = write_study(RUN, f'{RUN}\nfiles = ["."]')
    Path("load.cfg").write_text("1")
    for maxfev in (2, 4):
        outcome = dfo("run", study, "--maxfev", maxfev, "--json", "--journal", "trial.jsonl")
        Path("out.json").write_text(outcome.out)
        summary = dfo("report", "trial.jsonl", "--html", "page.htm", "--csv", "rows.csv").out
        Path("summary.txt").write_text(summary)
        assert dfo("run", study, "--maxfev", maxfev).status == 0
    Path("rows.csv").unlink()
    assert dfo("run", study).status == 0
    Path("load.cfg").unlink()
    assert "the file load.cfg (it is gone)" in dfo("run", study).error


def test_a_dangling_link_gets_a_sentence_unless_it_is_hidden():
    Path("data").mkdir()
    study = write_study(RUN, f'{RUN}\nfiles = ["data"]')
    Path("data/.#mesh").symlink_to("someone@somewhere")
    assert dfo("check", study).status == 0
    Path("data/mesh").symlink_to("old/mesh")
    assert "it is a link to old/mesh, which does not exist." in dfo("check", study).error


def test_a_value_that_would_shift_the_columns_never_reaches_the_program():
    study = write_study("a = { start = 0", "a = { start = -1")
    Path("deck.in").write_text("a {{a:4.2f}}\nb {{b}}\n")
    assert "a = -1.0 does not suit its placeholder {{a:4.2f}}" in dfo("run", study).error
    assert not calls()
