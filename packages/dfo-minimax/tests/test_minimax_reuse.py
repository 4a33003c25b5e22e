"""Earlier evaluations, from `reuse` or the run's own journal, judged by known solutions.

The point nearest to the farthest corner of a box is its middle.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

from dfo_core import AskTell, Outputs, Status, read_journal
from dfo_minimax import Ball, Box, Scenarios, outer_approximation

quick = settings(derandomize=True, database=None, deadline=None, max_examples=8)
diverges = pytest.mark.filterwarnings("ignore:this run diverges")
X0, BOX, TARGET = (5.0, -4.0), Box([0, 1], [2, 2]), np.array([3.0, 4.0])


def distance(x, u):
    return np.hypot(*(x - u))


def in_disc(x, u):
    return Outputs(np.sum((x - TARGET) ** 2), ineq=[np.sum((x + u) ** 2) - 1])


def run(fun=distance, x0=X0, uncertainty=BOX, **keywords):
    return outer_approximation(fun, x0, uncertainty=uncertainty, **keywords)


def rows_of(result):
    return np.hstack([result.history.x, result.history.u]), result.history.fun


def assert_solved(result, box=BOX):
    assert result.success
    assert result.fun == pytest.approx(distance(box.lower, box.upper) / 2, abs=1e-6)
    history = result.history
    is_at_x = (history.x == result.x).all(axis=1) & (history.u == result.worst_case).all(axis=1)
    assert result.fun in history.fun[is_at_x & ~history.reused]
    assert ((box.lower <= result.scenarios) & (result.scenarios <= box.upper)).all()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "log"
    return run(journal=path), path


@pytest.mark.parametrize("form", ["result", "journal", "pair", "list"])
def test_each_form_of_reuse_leads_straight_to_the_earlier_design(first, form):
    old, path = first
    forms = {"result": old, "journal": path, "pair": rows_of(old), "list": [path, rows_of(old)]}
    box, before = Box([0, 1], [2.1, 2]), path.read_bytes()
    result = run(uncertainty=box, reuse=forms[form])
    assert_solved(result, box)
    count = old.nfev * (1 + (form == "list"))
    assert (result.history.reused.sum(), len(result.history)) == (count, count + result.nfev)
    assert result.history.x[count + 1] == pytest.approx(old.x, abs=1e-3)
    assert f"{count} earlier evaluations were reused" in result.message
    assert "contradict" not in result.message
    assert path.read_bytes() == before


def test_reuse_saves_evaluations():
    def miss(x, u):
        return Outputs(x[2], ineq=[np.hypot(*(x[:2] - [2 * np.cos(u[0]), np.sin(u[0])])) - x[2]])

    old, new = Box(0, 2), Box(0, 2.05)
    alone = run(miss, (9, -7, 1), new)
    result = run(miss, (9, -7, 1), new, reuse=run(miss, (9, -7, 1), old))
    assert result.success
    assert result.fun == pytest.approx(alone.fun, abs=1e-5)
    assert result.nfev < 0.8 * alone.nfev


def test_rows_outside_the_bounds_or_the_set_are_never_evaluated_or_returned(first):
    box = Box([0.2, 1], [1.8, 1.9])
    result = run(x0=(0, 0), uncertainty=box, bounds=[(None, 0.9), (None, None)], reuse=first[0])
    new = ~result.history.reused
    assert (result.history.x[new, 0] <= 0.9).all()
    assert ((box.lower <= result.history.u[new]) & (result.history.u[new] <= box.upper)).all()
    assert result.success
    assert result.fun == pytest.approx(np.hypot(0.9, 0.45), abs=1e-6)


@quick
@given(st.sampled_from([-1, 0.99, 1.01, 11]), st.sampled_from([0, 0.01, 10]))
def test_wrong_values_are_named_and_change_no_answer(first, factor, scatter):
    pairs, values = rows_of(first[0])
    wrong = values * (factor + scatter * np.random.default_rng(0).uniform(1.5, 2, values.size))
    result = run(reuse=[first[0], (pairs, wrong)])
    assert_solved(result)
    assert "contradict those of reuse[1], " in result.message


@pytest.mark.parametrize("digits", [3, 4, 6])
@pytest.mark.parametrize("rounds_points", [False, True])
def test_rounded_values_are_no_contradiction(first, digits, rounds_points):
    pairs, values = rows_of(first[0])
    rounded = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    result = run(reuse=(rounded(pairs) if rounds_points else pairs, rounded(values)))
    assert_solved(result)
    assert "contradict" not in result.message


def test_a_change_in_a_scenario_that_was_not_the_worst_is_a_contradiction():
    cases = Scenarios([[0, 0], [2, 0], [1, 0.5]])
    old = run(lambda x, u: distance(x, u) - u[1] * (x[0] < 3), uncertainty=cases)
    assert "contradict" in run(uncertainty=cases, reuse=old).message


def test_a_better_x0_stays_the_start():
    far = run(lambda x, u: distance(x - 30, u), maxfev=60)
    result = run(x0=(1, 1.4), reuse=far)
    assert_solved(result)
    assert (np.abs(result.history.x[~result.history.reused]).max(axis=1) > 10).sum() <= 4


def test_an_earlier_design_that_fails_today_is_passed_over(first):
    def moved(x, u):
        return np.nan if x[0] < 1.5 else distance(x - [3, 0], u)

    assert_solved(run(moved, reuse=first[0]))


@pytest.mark.parametrize("rows", [(np.empty((0, 4)), []), ([[1, 1, 1, 1]], [np.nan])])
def test_rows_without_values_change_no_evaluation(rows):
    assert run(reuse=rows, maxfev=40).x.tolist() == run(maxfev=40).x.tolist()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_table_of_designs_by_scenarios_gives_its_best_design(preset):
    cases = [[0, 0], [2, 0], [1, 0.5]]
    grid = [[a, b, *u] for a in range(-2, 4) for b in range(-2, 3) for u in cases]
    table = grid, [distance(*np.reshape(row, (2, 2))) for row in grid]
    result = run(uncertainty=Scenarios(cases), reuse=table, preset=preset, maxfev=5)
    assert (result.x.tolist(), result.fun) == ([1, 0], 1)


@pytest.mark.parametrize("keyword", ["reuse", "journal"])
def test_changed_limits_and_a_changed_set_hold(tmp_path, keyword):
    def solve(radius, limit, **keywords):
        rule = NonlinearConstraint(lambda x: x[0], -np.inf, limit)
        return run(in_disc, uncertainty=Ball([0, 0], radius), constraints=rule, **keywords)

    solve(0.2, 0.45, journal=tmp_path / "log")
    result = solve(0.25, 0.4, **{keyword: tmp_path / "log"})
    assert result.success
    assert result.x == pytest.approx([0.4, np.sqrt(0.75**2 - 0.4**2)], abs=1e-5)
    assert "earlier evaluations" in result.message
    if keyword == "journal":
        history = result.history
        assert history.ineq[:, 0] == pytest.approx(history.x[:, 0] - 0.4)
        assert history.ineq[:, 1] == pytest.approx(np.sum((history.x + history.u) ** 2, axis=1) - 1)


def test_implementation_errors_take_no_reused_value_for_the_worst_case():
    keywords = {"uncertainty": Ball([0, 0], 0.5), "implementation_error": True}
    result = run(lambda y: y @ y, reuse=run(lambda y: 9 + y @ y, **keywords), **keywords)
    assert result.success
    assert result.fun == pytest.approx(0.25, abs=1e-6)
    assert "contradict" in result.message


def test_rows_of_another_shape_are_refused(first):
    with pytest.raises(ValueError, match="u of 2 entries, but uncertainty has 3"):
        run(pytest.fail, uncertainty=Box([0, 0, 0], 1), reuse=first[0])
    with pytest.raises(ValueError, match="x followed by u"):
        run(pytest.fail, reuse=([[1, 2]], [3]))
    with pytest.raises(ValueError, match="reuse have another count of outputs"):
        run(in_disc, reuse=first[0])
    with pytest.raises(ValueError, match="reuse have another count of outputs"):
        run(reuse=run(in_disc, maxfev=3))


@diverges
@pytest.mark.parametrize(
    "change",
    [
        {"x0": (-3, 3)},
        {"seed": 7},
        {"bounds": [(-1, 6), (-5, 3)]},
        {"uncertainty": Box([0, 1], [2.5, 2])},
        {"uncertainty": Box([0.5, 1], [2, 1.8])},
    ],
)
def test_a_journal_that_cannot_be_replayed_is_gone_on_from(tmp_path, change):
    old, calls = run(journal=tmp_path / "log"), []
    result = run(lambda x, u: calls.append(x) or distance(x, u), journal=tmp_path / "log", **change)
    assert_solved(result, change.get("uncertainty", BOX))
    assert result.nfev == old.nfev + len(calls) == len(np.unique(rows_of(result)[0], axis=0))
    again = run(pytest.fail, journal=tmp_path / "log", **change)
    assert np.array_equal(rows_of(again)[0], rows_of(result)[0])
    assert (again.fun, again.status) == (result.fun, result.status)


@diverges
@pytest.mark.parametrize("more", [0, 1, 2, 5, 20])
def test_maxfev_includes_the_journals_evaluations(tmp_path, more):
    old = run(journal=tmp_path / "log")
    result = run(x0=(-3, 3), journal=tmp_path / "log", maxfev=old.nfev + more)
    assert result.status == Status.MAXFEV
    assert result.nfev == len(read_journal(tmp_path / "log")) == old.nfev + more
    assert result.fun == pytest.approx(old.fun, abs=1e-6)


@diverges
def test_a_journal_that_leaves_no_budget_for_a_larger_set_says_so(tmp_path):
    run(journal=tmp_path / "log")
    result = run(pytest.fail, uncertainty=Box([0, 1], 9), journal=tmp_path / "log", maxfev=30)
    assert (result.status, result.nfev) == (Status.MAXFEV, 30)
    assert "may be far higher" in result.message


@diverges
@pytest.mark.parametrize("x0", [(5, 4), (0.2, 8), (70, 0.3)])
def test_a_journal_is_gone_on_from_in_logarithms(tmp_path, x0):
    keywords = {"bounds": [(0.1, 99)] * 2, "log_scale": [True, True], "journal": tmp_path / "log"}
    old = run(x0=x0, **keywords, maxfev=80)
    result = run(pytest.fail, x0, **keywords, seed=5, maxfev=old.nfev)
    assert (result.history.x == result.x).all(axis=1).any()
    assert result.fun == pytest.approx(old.fun, rel=1e-3)


@diverges
def test_a_spent_journal_of_another_set_gives_no_value(tmp_path):
    old = run(journal=tmp_path / "log", maxfev=30)
    result = run(pytest.fail, uncertainty=Box([7, 7], 8), journal=tmp_path / "log", maxfev=old.nfev)
    assert result.status == Status.MAXFEV
    assert np.isnan(result.fun)


@diverges
@pytest.mark.parametrize("junk", [np.nan, 1e30])
def test_going_on_does_not_repeat_the_search_for_a_start(tmp_path, junk):
    def brittle(x, u):
        return np.nan if x[0] > 4 else junk if x[1] > 1.6 else distance(x, u)

    keywords = {"failed_start": "search", "journal": tmp_path / "log"}
    run(brittle, **keywords, maxfev=50)
    box = Box([0, 1], [2.2, 2])
    result = run(brittle, uncertainty=box, **keywords)
    assert_solved(result, box)
    failed = rows_of(result)[0][result.history.failed]
    assert len(failed) == len(np.unique(failed, axis=0)) > 0


def test_ask_and_tell_takes_reuse_but_no_point_without_its_scenario(first):
    with AskTell(outer_approximation, X0, uncertainty=BOX, reuse=first[0]) as asker:
        with pytest.raises(ValueError, match="outer_approximation refuses"):
            asker.add([1, 1], 2.0)
        while trials := asker.ask():
            asker.tell(trials, [distance(trial.x, trial.u) for trial in trials])
        assert_solved(asker.result)
