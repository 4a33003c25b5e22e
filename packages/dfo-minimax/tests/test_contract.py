"""The contract where there is more than one scenario, which the shared suite does not try."""

import itertools
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import AskTell, Status
from dfo_minimax import Ball, Box, Scenarios, outer_approximation

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
ROWS = np.array([[0, 0], [1, 1], [-1, -1], [1, -1], [0.5, 0], [0, 0.3]])
SETS = {"box": Box([-1, -1], 1), "ball": Ball([0, 0], 1), "finite": Scenarios(ROWS)}
presets = st.sampled_from(["default", "paper"])


def g(y):
    return float(np.sum((y - [3, 1]) ** 2))


def fun(x, u):
    """Symmetric about its solution, (3, 1)."""
    return g(x + u)


def run(objective=fun, kind="box", **keywords):
    return outer_approximation(objective, [0.5, 1e-5], uncertainty=SETS[kind], **keywords)


def assert_fun_is_the_worst_found(result):
    history = result.history
    at_x = (history.x == result.x).all(axis=1)
    assert result.fun == np.nanmax(history.fun[at_x]) == fun(result.x, result.worst_case)
    assert np.array_equal(result.scenarios[0], result.worst_case)


@quick
@given(kind=st.sampled_from(list(SETS)), preset=presets, maxfev=st.integers(1, 90), data=st.data())
def test_any_budget_pays_once_for_each_pair_in_the_set_and_the_bounds(kind, preset, maxfev, data):
    calls, adds = [], data.draw(st.booleans())

    def spy(*arguments):
        calls.append(np.concatenate(arguments).tobytes())
        return g(sum(arguments))

    keywords = {"preset": preset, "maxfev": maxfev, "bounds": [(0, 2.7), (-1, 5)]}
    result = run(spy, kind, implementation_error=adds, **keywords)
    xs, us = result.history.x, result.history.u
    assert result.nfev == len(calls) == len(set(calls)) <= maxfev
    assert np.all((xs >= [0, -1]) & (xs <= [2.7, 5]))
    assert all(np.array_equal(SETS[kind].project(u), u) for u in us)
    assert result.fun == fun(result.x, result.worst_case)
    if not adds:
        assert_fun_is_the_worst_found(result)
    if kind == "finite" and maxfev >= len(ROWS):
        assert result.fun == max(fun(result.x, u) for u in ROWS)


@quick
@given(kind=st.sampled_from(list(SETS)), preset=presets, count=st.integers(1, 40))
def test_an_exception_at_any_moment_leaves_a_true_result(kind, preset, count):
    left = iter(range(count))

    def fragile(x, u):
        return fun(x, u) + 0 * next(left)

    with pytest.raises(StopIteration) as caught:
        run(fragile, kind, preset=preset, tol=0)
    result = caught.value.dfo_result
    assert (result.status, result.nfev) == (Status.INTERRUPTED, count + 1)
    assert_fun_is_the_worst_found(result)
    if kind == "finite" and count >= len(ROWS):
        assert result.fun == max(fun(result.x, u) for u in ROWS)


@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"maxiter": 3}, {"maxtime": 0}])
def test_the_other_limits_leave_a_true_result(limit):
    result = run(**limit)
    assert not result.success
    assert_fun_is_the_worst_found(result)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_no_point_is_best_for_having_met_fewer_scenarios(preset):
    """The nominal scenario draws x towards 5, where the true worst case is far higher."""

    def lure(x, u):
        return (x[0] - 5) ** 2 / 10 + 4 * u[0] ** 2 * x[0] ** 2

    for maxfev in range(1, 45, 2):
        result = outer_approximation(
            lure, [0.2], uncertainty=Box(-1, 1), maxfev=maxfev, preset=preset
        )
        assert lure(result.x, [1]) <= lure([0.2], [1])


def test_the_reserve_is_spent_on_the_returned_point():
    result = run(kind="ball", maxfev=100, reserve=0.5, tol=0)
    assert (result.status, result.nfev) == (Status.MAXFEV, 100)
    assert (result.history.x[50:] == result.x).all(axis=1).mean() > 0.6
    assert result.fun == pytest.approx((np.linalg.norm(result.x - [3, 1]) + 1) ** 2, rel=1e-6)


def test_a_larger_budget_repeats_the_evaluations_before_the_reserve():
    short, long = (run(kind="ball", maxfev=maxfev).history for maxfev in (80, 800))
    assert np.array_equal(short.x[:70], long.x[:70])
    assert np.array_equal(short.u[:70], long.u[:70])


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("cause", ["x", "pair"])
def test_scattered_failures_are_survived(kind, cause):
    numbers = {}

    def unreliable(x, u):
        key = x.tobytes() + u.tobytes() * (cause == "pair")
        return np.nan if numbers.setdefault(key, len(numbers)) % 5 == 4 else fun(x, u)

    result = run(unreliable, kind)
    assert result.history.failed.any()
    assert result.x == pytest.approx([3, 1], abs=1e-3)
    assert result.fun == pytest.approx(1 if kind == "ball" else 2, abs=1e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("kind", ["box", "finite"])
def test_a_design_at_which_the_worst_scenarios_fail_is_not_returned(kind, preset):
    def brittle(x, u):
        return np.nan if x[0] > 2 and u[0] < -0.2 else fun(x, u)

    result = run(brittle, kind, preset=preset, maxfev=700)
    assert not result.success
    assert 1.5 < result.x[0] <= 2
    assert fun(result.x, ROWS[2]) <= result.fun * (1 + 1e-3) < np.inf


def test_the_descent_slides_along_an_edge_of_failures():
    result = run(lambda x, u: np.nan if x[0] > 2 else fun(x, u))
    assert (result.status, result.x) == (Status.STALLED, pytest.approx([2, 1], abs=1e-3))


@pytest.mark.parametrize("kind", SETS)
def test_a_scenario_that_always_fails_is_no_success_and_is_named(kind):
    result = run(lambda x, u: np.nan if u[0] > 0.6 else fun(x, u), kind, maxfev=400)
    assert (result.success, result.fun) == (False, np.inf)
    assert result.worst_case[0] > 0.6
    assert "fails for u = worst_case" in result.message


@pytest.mark.parametrize("kind", SETS)
def test_a_start_at_which_some_scenarios_fail_is_left(kind):
    result = run(lambda x, u: np.nan if x[0] < 1 and u[0] < -0.2 else fun(x, u), kind)
    assert result.success
    assert result.x == pytest.approx([3, 1], abs=1e-3)


def test_a_budget_below_the_size_of_a_finite_set_is_named():
    assert "Only 4 of the 6 scenarios" in run(kind="finite", maxfev=4).message


def test_a_design_at_which_a_scenario_failed_by_chance_gives_way_to_a_neighbour():
    def unlucky(x, u):
        return np.nan if x[0] == 0.5 and u[0] == -1 else 7.0

    result = run(unlucky, "finite")
    assert result.success
    assert not result.history.failed[(result.history.x == result.x).all(axis=1)].any()


def test_the_function_pickles_for_workers():
    def pickling_map(function, jobs):
        return map(pickle.loads(pickle.dumps(function)), jobs)

    keywords = {"implementation_error": True, "maxfev": 20}
    assert run(g, workers=pickling_map, **keywords).fun == run(g, **keywords).fun


def test_a_function_may_overwrite_both_arguments():
    def careless(x, u):
        value, x[:], u[:] = fun(x, u), np.nan, np.nan
        return value

    assert np.array_equal(run(careless, maxfev=60).history.u, run(maxfev=60).history.u)


def test_ask_and_tell_and_a_journal_repeat_the_run(tmp_path):
    keywords = {"kind": "ball", "implementation_error": True, "maxfev": 60}
    expected = run(g, **keywords, journal=tmp_path / "log")
    replayed = run(pytest.fail, **keywords, journal=tmp_path / "log")
    keywords["uncertainty"], sizes = SETS[keywords.pop("kind")], []
    with AskTell(outer_approximation, [0.5, 1e-5], **keywords) as asker:
        while trials := asker.ask():
            sizes.append(len(trials))
            asker.tell(trials, [g(trial.x + trial.u) for trial in trials])
        told = asker.result
    assert max(sizes) >= 4
    for result in (replayed, told):
        assert np.array_equal(result.history.u, expected.history.u)
        assert np.array_equal(result.scenarios, expected.scenarios)


def test_the_work_per_evaluation_does_not_grow_with_the_scenarios_found():
    calls, marks = [0], []

    def count(*_):
        calls[0] += 1

    def winding(x, u):
        marks.append(calls[0])
        return (x[0] - 1) ** 2 + 100 * np.sum((x[1:] - 2 * x[:-1] ** 2 + 1) ** 2) + 0.01 * u @ x[:2]

    sys.setprofile(count)
    try:
        outer_approximation(winding, [-1, 1, 1, 1, 1], uncertainty=SETS["ball"], maxfev=1200, tol=0)
    finally:
        sys.setprofile(None)
    assert marks[1050] - marks[650] < 2 * (marks[500] - marks[100])


def within_reach(result, radius):
    """Which evaluations of `g` belong to the returned design."""
    history = result.history
    return np.linalg.norm(history.x + history.u - result.x, axis=1) < radius


@pytest.mark.parametrize("search", ["ascent", "random"])
@pytest.mark.parametrize("trouble", [np.nan, 50.0])
def test_with_errors_what_other_designs_have_met_counts_against_x(trouble, search):
    """A spot of trouble near the nominal minimum is often hit from elsewhere, and not from x."""
    keywords = {"implementation_error": True, "maxfev": 150, "search": search}
    for spot in np.random.default_rng(0).normal(size=(8, 2)) * 0.35:

        def spotted(y, spot=spot):
            return trouble if np.linalg.norm(y - spot) < 0.1 else y @ y

        result = outer_approximation(spotted, [2, 1], uncertainty=Ball([0, 0], 0.5), **keywords)
        values = result.history.fun[within_reach(result, 0.5)]
        assert result.fun >= np.nanmax(values)
        assert not np.isnan(values).any() or "fail" in result.message


def test_with_errors_scattered_failures_within_reach_do_not_condemn_a_design():
    calls = itertools.count()

    def unreliable(y):
        return np.nan if next(calls) % 6 == 5 else g(y)

    result = run(unreliable, "ball", implementation_error=True)
    assert result.history.failed[within_reach(result, 1)].any()
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-3))
    assert "at x" not in result.message


def test_ask_tell_counts_the_values_and_failures_of_an_unfinished_batch():
    with AskTell(outer_approximation, [0, 0], uncertainty=SETS["finite"]) as asker:
        asker.tell(asker.ask(), [1.0])
        trials = asker.ask()
        asker.tell(trials[1:3], [4.0, np.nan])
        result = asker.result
    assert (result.fun, result.worst_case.tolist()) == (4, trials[1].u.tolist())
    assert "Some evaluations at x failed" in result.message


def test_in_a_users_discrete_set_a_failure_by_chance_is_tried_again_beside_x():
    class Lattice:
        def sample(self, rng, size):
            return rng.integers(-1, 2, (size, 2))

        def project(self, u):
            return np.clip(np.round(u), -1, 1)

    calls = itertools.count()

    def unreliable(x, u):
        return np.nan if next(calls) % 5 == 4 else fun(x, u)

    result = outer_approximation(unreliable, [0.5, 0], uncertainty=Lattice())
    assert result.success
    assert (*result.x, result.fun) == pytest.approx((3, 1, 2), abs=1e-3)


def test_a_finite_set_says_why_budget_is_left():
    rows = Scenarios(np.random.default_rng(0).normal(size=(50, 2)))
    result = outer_approximation(fun, [0, 0], uncertainty=rows, maxfev=90)
    assert result.nfev < 90
    assert "against all 50 scenarios" in result.message


def test_a_users_set_that_breaks_does_not_lose_the_result():
    calls = []

    class Brittle(Box):
        def project(self, u):
            return super().project(u) + 0 / (len(calls) < 30)

    def spy(y):
        calls.append(y)
        return g(y)

    with pytest.raises(ZeroDivisionError) as caught:
        outer_approximation(
            spy, [0, 0], uncertainty=Brittle([-1, -1], 1), implementation_error=True
        )
    assert caught.value.dfo_result.nfev == len(calls)


@pytest.mark.filterwarnings("ignore:this run diverges")
@pytest.mark.parametrize(
    ("change", "worst_cases"),
    [
        ({"scenarios": [0.3]}, [-1, 0.3, 1]),
        ({"uncertainty": Box(-1, 3)}, [-1, 3]),
        ({"uncertainty": Scenarios([-1, 1, 5])}, [-1, 5]),
    ],
)
def test_a_journals_point_does_not_win_for_having_had_the_easier_test(
    tmp_path, change, worst_cases
):
    def spiked(x, u):
        return (x[0] - u[0]) ** 2 + 9 * np.exp(-x[0]) * (abs(u[0] - 0.3) < 1e-6)

    easy = {"uncertainty": Box(-1, 1)}
    first = outer_approximation(spiked, [2], journal=tmp_path / "log", **easy)
    second = outer_approximation(spiked, [2], journal=tmp_path / "log", **easy | change)
    assert first.fun == pytest.approx(1)
    assert second.fun == pytest.approx(max(spiked(second.x, [u]) for u in worst_cases), abs=1e-4)
    assert second.fun > 3


def test_without_iterations_the_start_is_still_evaluated():
    result = run(maxiter=0)
    assert (result.status, result.nfev) == (Status.MAXITER, 1)
    assert_fun_is_the_worst_found(result)
