"""`dfo report`: the summary, the CSV and the page."""

import csv
import os
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from command_line import calls, dfo, page_columns, page_json, write_study
from dfo_core import EvaluationFailed, Outputs, read_journal
from dfo_core._cli.reports import page_data
from dfo_core._cli.reports.axis_range import range_around, range_from_zero, whole_range
from toy_solvers import compass

JOURNALS = Path(__file__).parents[1] / "journals"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, text):
        self.texts.append(text.strip())


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_the_summary_needs_only_the_journal_and_agrees_with_the_run():
    study = write_study("lower = -4, upper = 4", "lower = -4, upper = 1", folder="study")
    printed = dfo("run", study).out
    Path("study/bowl.jsonl").rename("copy.jsonl")
    report = dfo("report", "copy.jsonl").out
    assert printed.startswith(report)
    expected = {"a 1 -4 1 at upper bound", "b -1 -4 4", "sum 0 <= 0 active", "product -1"}
    assert expected <= set(rows(report))
    failed = [i for i, (_, b) in enumerate(calls(), 1) if b > 0.5]
    reason = "awk exited with status 3. Its standard error: no mesh at b = 1.0"
    assert f"{len(failed)} {reason} (first at evaluation {failed[0]})" in rows(report)


def test_a_journal_cut_anywhere_shows_the_best_feasible_point_so_far():
    dfo("run", write_study('"minimize"', '"maximize"'))
    whole = Path("bowl.jsonl").read_bytes()
    for end in range(0, whole.rindex(b'"result"'), 211):
        Path("cut.jsonl").write_bytes(whole[:end])
        points = calls()[: len(read_journal("cut.jsonl"))]
        costs = [(a - 3) ** 2 + (b + 1) ** 2 for a, b in points if a + b <= 0 and b <= 0.5]
        report = dfo("report", "cut.jsonl", "--html", "cut.html", "--csv", "cut.csv").out
        assert "no final result" in report
        assert (f"cost = {max(costs):g} and is feasible" if costs else "no point has") in report


def test_a_small_constraint_is_not_passed_as_feasible_during_a_run():
    study = write_study()
    Path("bowl.awk").write_text(Path("bowl.awk").read_text().replace(", a + b", ", (a + b) * 1e-9"))
    dfo("run", study, "--maxfev", 5)
    lines = Path("bowl.jsonl").read_text().splitlines(keepends=True)
    Path("bowl.jsonl").write_text("".join(lines[:-1]))
    assert "cost = 9 and is feasible" in dfo("report", study).out


def test_the_csv_has_a_row_per_evaluation_and_a_column_per_name():
    dfo("run", write_study("a = { start = 0", "a = { start = 0.1"))
    dfo("report", "bowl.jsonl", "--csv", "run.csv")
    table = read_csv("run.csv")
    assert ",".join(table[0]) == "evaluation,a,b,cost,sum,product,maxcv,feasible,failure"
    for row, (a, b) in zip(table, read_journal("bowl.jsonl").x.tolist(), strict=True):
        assert (float(row["a"]), float(row["b"]), bool(row["failure"])) == (a, b, b > 0.5)
        assert row["feasible"] == str(b <= 0.5 and a + b <= 0)
        assert row["product"] == ("" if b > 0.5 else str(a * b))


def test_the_page_and_the_table_cannot_share_a_file():
    dfo("run", write_study(), "--maxfev", 3)
    outcome = dfo("report", "bowl.jsonl", "--html", "out", "--csv", "./out")
    assert (outcome.status, "its own file" in outcome.err, Path("out").exists()) == (2, True, False)


def test_a_programs_text_stays_text():
    study, text = write_study(), "</td><script>alert(1)</script>&lt;;=1+1"
    Path("bowl.awk").write_text(Path("bowl.awk").read_text().replace("no mesh", rf"{text}\033]0;"))
    outcome = dfo("run", study, "--maxfev", 5)
    assert text in outcome.out
    assert "\x1b" not in outcome.out + outcome.err + dfo("check", write_study()).out
    dfo("report", "bowl.jsonl", "--html", "run.html", "--csv", "run.csv")
    page = Page("run.html")
    assert any(text in piece for piece in page.texts)
    assert (page.tags.count("script"), {"link", "img"} & set(page.tags)) == (2, set())
    assert any(text in reason for reason in page_json("run.html")["run"]["reasons"])
    assert not {"src", "href"} & page.attributes
    assert any(";'=1+1" in row["failure"] for row in read_csv("run.csv"))


def test_the_page_has_every_value_exactly():
    dfo("run", write_study("a = { start = 0", "a = { start = 0.1"))
    dfo("report", "bowl.jsonl", "--html", "run.html")
    columns, history = page_columns(page_json("run.html")["run"]), read_journal("bowl.jsonl")
    assert [*columns] == ["evaluation", "cost", "sum", "product", "violation", "a", "b"]
    assert np.array_equal(np.column_stack([columns["a"], columns["b"]]), history.x)
    assert np.array_equal(columns["cost"], history.fun, equal_nan=True)


def test_a_page_that_cannot_hold_all_rows_keeps_the_improvements_and_the_last(monkeypatch):
    monkeypatch.setattr(page_data, "_MOST_ROWS", 10)
    result = compass(lambda x: abs(x[0] - 3), [0], maxfev=25, tol=1e-12, journal="run.jsonl")
    dfo("report", "run.jsonl", "--html", "run.html")
    run = page_json("run.html")["run"]
    columns, values = page_columns(run), result.history.fun
    assert (run["leftOut"], columns["evaluation"][-1], columns["fun"][run["best"]]) == (15, 25, 0)
    assert set(np.minimum.accumulate(values)) <= set(columns["fun"])


def test_a_python_run_has_its_own_limits_and_its_csv_keeps_the_normal_form():
    constraints = [
        NonlinearConstraint(lambda x: [25 + x[0], 5 + x[1]], [20, 4], [30, np.inf]),
        LinearConstraint([1, 1], -np.inf, 7),
    ]

    def fun(x):
        return Outputs(x[1] - x[0], ineq=[x[0] - 9])

    compass(fun, [0, 0], bounds=[(-8, 8)] * 2, constraints=constraints, journal="run.jsonl")
    report = rows(dfo("report", "run.jsonl", "--csv", "run.csv").out)
    expected = {"x_0 5 -8 8", "constraints[0][0] 30 >= 20, <= 30 active", "ineq_4 -4 <= 0"}
    assert expected | {"constraints[0][1] 4 >= 4 active", "constraints[1] 4 <= 7"} <= set(report)
    assert "Raising the upper limit of constraints[0][0] lowers fun by 1 per unit." in report
    assert "Lowering the lower limit of constraints[0][1] lowers fun by 1 per unit." in report
    first = read_csv("run.csv")[0]
    assert [float(first[f"ineq_{k}"]) for k in range(5)] == [-5, -5, -1, -7, -9]


@pytest.mark.parametrize("flag", ["--html", "--csv"])
@pytest.mark.parametrize(
    ("target", "fault"),
    [("bowl.jsonl", "not overwritten"), ("no/out", "not exist"), (".", "directory")],
)
def test_a_bad_target_is_refused(flag, target, fault):
    dfo("run", write_study(), "--maxfev", 1)
    assert fault in dfo("report", "bowl.jsonl", flag, target).error
    assert len(read_journal("bowl.jsonl")) == 1


@pytest.mark.parametrize("path", sorted(JOURNALS.glob("*.jsonl")), ids=lambda path: path.name)
def test_every_format_of_journal_is_reported(path):
    outcome = dfo("report", path, "--html", "run.html", "--csv", "run.csv")
    history, table = read_journal(path), read_csv("run.csv")
    assert (outcome.status, outcome.err) == (0, "")
    assert [float(list(row.values())[1]) for row in table] == history.x[:, 0].tolist()
    assert [bool(row["failure"]) for row in table] == history.failed.tolist()
    if not history.is_sampled:
        lowest = np.nanmin(history.fun[history.maxcv <= 0])
        assert f"= {lowest:.10g} and is feasible" in outcome.out


def test_a_studys_journal_of_this_release_keeps_its_names():
    report = rows(dfo("report", JOURNALS / "study.jsonl").out)
    assert {"a 1 -4 4", "cost 4 minimize", "sum 0 <= 0 active", "product -1"} <= set(report)
    assert report[0].startswith("Stopped (MAXFEV)")


def test_an_axis_leaves_out_what_would_hide_the_limit_or_the_progress():
    values = np.array([350, 80, 3, 0.4, 1.2, 0.8, 1.0])
    (low, high), whole, _ = range_around(values, values[-1:], values[[3, 5, 6]], [1])
    assert low <= 0.4 < 1.2 <= high < 2
    assert whole == (0.4, 350)
    values = np.array([900, 3.2, 40, 2.6, 2.2])
    assert range_around(values, values[-1:], values[[1, 3, 4]], []).near == (2.2, 3.2)
    values = np.array([1e3, 1, 1e-8])
    assert range_around(values, values[-1:], values, []).is_log
    assert range_from_zero(np.array([0.5, 0.499, 0]), 1e-9).near == (0, 0.5)
    assert range_from_zero(np.array([5, 1e-3, 0]), 1e-9) == ((1e-4, 5), (0, 5), True)


@settings(
    derandomize=True, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
@given(st.lists(st.floats(), min_size=1, max_size=6), st.floats(allow_nan=False), st.booleans())
def test_any_values_get_a_finite_axis_that_holds_the_answer_and_the_limit(values, limit, is_log):
    values = np.array(values)
    around = range_around(values, values[:1], values, [limit])
    for near, whole, is_logarithmic in (around, whole_range(values, [limit], is_log)):
        assert np.isfinite([*near, *whole]).all()
        assert near[0] > 0 or not is_logarithmic
        assert near[0] <= values[0] <= near[1] or not abs(values[0]) < 1e250
    assert around.near[0] <= limit <= around.near[1] or not abs(limit) < 1e250


def test_a_run_without_an_ending_says_when_it_was_last_heard_from_and_what_is_left():
    compass(lambda x: (x[0] - 3) ** 2, [0], maxfev=9, journal="run.jsonl")
    assert "heard" not in dfo("report", "run.jsonl").out
    lines = Path("run.jsonl").read_text().splitlines(keepends=True)
    fourth = [k for k, line in enumerate(lines) if '"kind":"point"' in line][3]
    Path("run.jsonl").write_text("".join(lines[: fourth + 1]))
    os.utime("run.jsonl", (0, time.time() - 7200))
    report = dfo("report", "run.jsonl", "--html", "run.html").out
    for text in (report, Path("run.html").read_text("utf-8")):
        assert ", 2:0" in text.partition("It was last heard from at")[2].partition("before")[0]
        assert "Of its budget of 9, 5 are left." in text


def test_a_running_a_killed_and_an_ended_run_are_told_apart():
    def first_line(path="run.jsonl"):
        return dfo("report", path).out.splitlines()[0]

    def fun(x):
        seen.append(first_line())
        Path("killed.jsonl").write_bytes(Path("run.jsonl").read_bytes())
        return (x[0] - 3) ** 2

    for budget in (3, 4):  # The second run is killed in its first call, after the first's ending.
        seen = []
        compass(fun, [0], maxfev=budget, journal="run.jsonl")
        assert set(seen) == {f"The run is going on, with a budget of {budget}."}
        assert first_line().startswith("Stopped (MAXFEV)")
        assert "was killed" in first_line("killed.jsonl")


def test_the_repeat_of_a_feasible_point_is_feasible():
    compass(lambda x: np.nan if x.any() else 1.0, [0, 0], maxfev=8, journal="run.jsonl")
    dfo("report", "run.jsonl", "--csv", "run.csv")
    assert [row["feasible"] for row in read_csv("run.csv") if row["fun"]] == ["True", "True"]


def test_a_failure_is_reported_in_its_own_words():
    def fun(x):
        if x[0] != 0:
            raise EvaluationFailed(f"it's code {7 if x[0] > 0 else 9}")
        return 0.0

    compass(fun, [0], maxfev=3, journal="run.jsonl")
    assert "2 it's code 7 (others have 9) (first at evaluation 2)" in rows(
        dfo("report", "run.jsonl").out
    )
