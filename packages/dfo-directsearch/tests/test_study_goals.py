"""Studies with formulas and lists, and the prices of their limits, from closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from command_line import calls, dfo, enter, write_study
from dfo_core import Study, read_journal

OURS = 'solver = "compass"\nmaxfev = 12', "maxfev = 200"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)


def adding(*lines):
    return "[outputs]", "\n".join(["[outputs]", *lines])


def test_a_changed_output_formula_costs_no_evaluation_even_where_the_old_one_failed():
    goal = ', goal = "minimize" }', " }"

    def run(formula, maxfev):
        line = f'y = {{ formula = "{formula}", goal = "maximize" }}'
        return dfo("run", write_study(*OURS, *goal, *adding(line)), "--json", "--maxfev", maxfev)

    run("1 / (a == 0) - cost", 30)
    paid = calls()
    failures = [one.failure for one in read_journal("bowl.jsonl") if one.x[0] and one.x[1] <= 0.5]
    assert failures
    assert all("division by zero" in failure for failure in failures)
    found = run("a - cost", len(paid)).json
    assert calls() == paid
    assert found["x"]["a"] != 0
    assert found["fun"] == max(
        a - ((a - 3) ** 2 + (b + 1) ** 2) for a, b in paid if a + b <= 1e-6 and b <= 0.5
    )
    assert f"y = {found['fun']:.10g} and is feasible" in dfo("report", "bowl.jsonl").out


@pytest.mark.parametrize("workers", [1, 2])
def test_a_limit_holds_for_each_entry_of_a_list_whose_length_varies(workers):
    line = "tops = { pattern = 'top (\\S+)', all = true, upper = 1.5 }"
    study = write_study(*OURS, *adding(line))
    tops = 'for (i = 0; i <= a + 2; i++) print "top", a - i\n    print "cost = 99'
    Path("bowl.awk").write_text(Path("bowl.awk").read_text().replace('print "cost = 99', tops))
    dfo("run", study, "--maxfev", 7, "--workers", workers)
    found = dfo("run", study, "--maxfev", 60, "--json").json
    assert [*found["x"].values(), *found["outputs"]["tops"][:2]] == pytest.approx(
        [1.5, -1.5, 1.5, 0.5], abs=1e-5
    )
    assert len(set(calls())) == len(calls())
    dfo("report", study, "--csv", "old.csv", "--html", "old.html")
    for name in ("old.csv", "bowl.jsonl"):
        x, values = Study(study)._dfo_reuse(name)
        tops = [
            (a, v.ineq[:-1].max())
            for (a, _), v in zip(x, values, strict=True)
            if hasattr(v, "ineq")
        ]
        assert len(tops) > 5
        assert all(top == pytest.approx(a - 1.5, abs=1e-5) for a, top in tops)


def write_polynomial(outputs, top=""):
    """The misses of a parabola against exp on 11 points."""
    Path("misses.awk").write_text(
        'BEGIN { print {{p}}, {{q}}, {{r}} >> ENVIRON["CALLS"]; print "t miss"\n'
        "for (i = 0; i <= 10; i++) { t = i / 10\n"
        'printf "%g %.17g\\n", t, {{p}} + t * ({{q}} + t * ({{r}})) - exp(t) } }'
    )
    Path("fit.toml").write_text(f"""{top}
        [variables]
        p = {{ start = 0.5 }}
        q = {{ start = 0.5 }}
        r = {{ start = 0.5, lower = 0, upper = 0.7 }}
        [program]
        run = ["awk", "-f", "misses.awk"]
        templates = {{ "misses.awk" = "misses.awk" }}
        [outputs]
        miss = {{ column = "miss" }}
        {outputs}
    """)
    return "fit.toml"


def least_largest_miss():
    t = np.linspace(0, 1, 11)
    rows = np.vander(t, 3, increasing=True)
    table = np.column_stack([np.vstack([rows, -rows]), -np.ones(22)])
    bounds = [(None, None), (None, None), (0, 0.7), (None, None)]
    return linprog([0, 0, 0, 1], table, np.append(np.exp(t), -np.exp(t)), bounds=bounds)


@pytest.mark.parametrize("top", ["", "workers = 2", "feasibility_tol = 0.1"])
def test_a_goal_that_is_a_largest_entry_is_solved_by_its_entries(top):
    study = write_polynomial('fit = { formula = "-max(abs(miss))", goal = "maximize" }', top)
    dfo("run", study, "--maxfev", 6)
    found, best = dfo("run", study, "--json").json, least_largest_miss()
    assert found["success"]
    assert found["fun"] == pytest.approx(-best.fun, rel=1e-4)
    assert found["nfev"] == len(calls()) < 80
    assert found["prices"] == pytest.approx({"r": -best.upper.marginals[2]}, rel=0.03)


def test_a_limit_on_a_largest_entry_is_a_constraint_for_each():
    best = least_largest_miss()
    study = write_polynomial(
        f"""cost = {{ formula = "r", goal = "minimize" }}
        percent = {{ formula = "100 * max(abs(miss))", upper = {100 * best.fun + 0.05} }}"""
    )
    found, rate = dfo("run", study, "--json").json, best.upper.marginals[2]
    assert len(Study(study)([0, 0, 0]).ineq) == 22
    assert found["fun"] == pytest.approx(0.7 + 0.0005 / rate, rel=1e-3)
    assert found["prices"] == pytest.approx({"percent": 0.01 / rate}, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "prices", "sentence"),
    [
        ((), {"sum": -2}, "Raising the upper limit of sum lowers cost by 2 per unit."),
        (("upper = 0", "equals = 3"), {"sum": 1}, "Lowering the value of sum lowers cost by 1 "),
        (("upper = 0", "lower = 3"), {"sum": 1}, "Lowering the lower limit of sum lowers cost"),
        (("upper = 4", "upper = 1.5"), {"sum": -1, "a": -2}, "upper bound of a lowers cost by 2 "),
        (
            ("0, lower = -4, upper = 4", "1, lower = 0.01, upper = 1.5, log = true"),
            {"sum": -1, "a": -2},
            "upper bound of a lowers cost by 2 ",
        ),
        (
            (', goal = "minimize" }', ' }\nup = { formula = "-3 * cost", goal = "maximize" }'),
            {"sum": 6},
            "Raising the upper limit of sum raises up by 6 ",
        ),
    ],
)
def test_prices_are_the_slopes_of_the_least_cost(changes, prices, sentence):
    study = write_study(*OURS, *changes)
    assert dfo("run", study, "--json").json["prices"] == pytest.approx(prices, rel=0.03)
    assert sentence in dfo("report", study).out


def test_limits_that_share_their_work_have_no_price_of_their_own():
    study = write_study(*OURS, *adding('twice = { formula = "2 * sum", upper = 0 }'))
    assert dfo("run", study, "--json").json["prices"] == {}
    assert "do not tell the price of the upper limit of twice, the" in dfo("report", study).out


def test_a_run_that_is_far_from_its_end_gives_no_price():
    assert dfo("run", write_study(*OURS), "--json", "--maxfev", 4).json["prices"] == {}


def test_the_summary_says_how_far_each_variable_may_move():
    """One percent of the least value, 4, is the square of 0.2 and nine times that of 0.067."""
    goal = (
        ', goal = "minimize" }',
        ' }\nall = { formula = "4 + cost + 8 * (b + 1)^2", goal = "minimize" }',
    )
    summary = dfo("run", write_study(*OURS, *goal, "upper = 0", "upper = 9")).out
    assert "To change all by 1%, move one variable" in summary
    assert "first): b by 0.067, a by 0.2." in summary.replace("0.066", "0.067")
