"""The search for a start that works, and what messages say of failed points."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from dfo_core import AskTell, EvaluationFailed, Outputs, Status, read_journal
from problems import CENTRE, START, Spy, bowl, disc, error_allowed

SEARCH = {"failed_start": "search"}
searching = pytest.mark.lacks("safe")


def patchy(x):
    return bowl(x) if x[1] > 0.4 else np.nan


def assert_same_history(one, other):
    for name in ("x", "fun", "maxcv", "ineq", "failed"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_the_error_names_the_keyword(solver):
    with pytest.raises(ValueError, match=r"evaluation at x0 failed.*failed_start='search'"):
        solver(patchy, START)
    with pytest.raises(ValueError, match="failed_start must be"):
        solver(bowl, START, failed_start="skip")


@pytest.mark.needs("safe")
def test_a_safe_solver_refuses_to_search(solver):
    with pytest.raises(ValueError, match="unsafe"):
        solver(bowl, START, **SEARCH)


@pytest.mark.exact_start("it checks that the start is evaluated as given")
@searching
def test_the_run_goes_on_from_a_point_that_works(solver):
    spy = Spy(patchy)
    result = solver(spy, START, maxfev=600, **SEARCH)
    assert result.x == pytest.approx(CENTRE, abs=error_allowed(solver))
    assert [tuple(x) for x in result.history.x] == spy.points
    assert spy.points[0] == START
    assert f"{np.isnan(spy.values).sum()} of {result.nfev} evaluations failed" in result.message
    assert "sampled" in solver.supports or len(set(spy.points)) == result.nfev


@pytest.mark.exact_start("the second run must start where the first found a point")
@pytest.mark.lacks("safe", "sampled")
def test_the_run_is_the_one_from_the_point_found(solver):
    def far(x):
        return bowl(x / 1000) if min(x) > 300 else np.nan

    result = solver(far, [0, 0], maxfev=900, maxiter=2, **SEARCH)
    first = int(result.history.failed.argmin())
    direct = solver(far, result.history.x[first], maxfev=900 - first, maxiter=2)
    assert np.array_equal(result.history.x[first:], direct.history.x)


@pytest.mark.lacks("safe", "sampled")
def test_a_start_that_works_is_used_as_it_is(solver):
    plain = solver(bowl, START, maxfev=30)
    assert_same_history(solver(bowl, START, maxfev=30, **SEARCH).history, plain.history)


@pytest.mark.exact_start("it checks that the start is evaluated as given")
@searching
@pytest.mark.parametrize("bounds", [None, [(0.25, 0.25), (-0.5, -0.5)]])
def test_without_a_point_that_works_there_is_no_success(solver, bounds):
    result = solver(lambda x: np.nan, START, bounds=bounds, maxfev=40, **SEARCH)
    assert (result.status, result.success) == (Status.FAILED_START, False)
    assert (tuple(result.x), result.fun, result.nfev) == (START, np.inf, 1 if bounds else 40)
    assert "no point that works" in result.message
    assert "fun returned nan" in result.message


@searching
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(edge=st.floats(-0.45, 0.9), maxfev=st.integers(1, 60))
def test_the_search_keeps_the_bounds_and_the_budget(solver, edge, maxfev):
    spy = Spy(lambda x: bowl(x) if x[1] > edge else np.nan)
    result = solver(spy, START, bounds=[(-1, 1)] * 2, maxfev=maxfev, **SEARCH)
    assert len(spy.points) == result.nfev <= maxfev
    assert np.abs(spy.points).max() <= 1
    assert result.fun == (np.inf if np.isnan(spy.values).all() else bowl(result.x))


@searching
def test_a_budget_that_ends_with_the_search_returns_the_point_found(solver):
    count = int(solver(patchy, START, maxiter=1, **SEARCH).history.failed.argmin()) + 1
    result = solver(patchy, START, maxfev=count, **SEARCH)
    assert (result.status, result.fun) == (Status.MAXFEV, bowl(result.x))


@searching
@pytest.mark.needs("inequalities")
def test_the_search_leaves_a_corner_of_kept_linear_constraints(solver):
    rows = np.diff(np.eye(6), axis=0)
    ordered = LinearConstraint(rows, 0, np.inf, keep_feasible=True)
    spy = Spy(lambda x: x @ x if np.diff(x).min() > 0.01 else np.nan)
    result = solver(spy, np.zeros(6), constraints=ordered, maxfev=150, maxiter=1, **SEARCH)
    assert np.isfinite(result.fun)
    assert np.diff(spy.points).min() >= 0


@pytest.mark.needs("kept_equalities")
def test_the_search_stays_on_a_kept_equality(solver):
    spy = Spy(lambda x: x @ x if min(x) > 0.1 else np.nan)
    whole = LinearConstraint(np.ones(3), 1, 1, keep_feasible=True)
    result = solver(spy, [1, 0, 0], bounds=[(0, 1)] * 3, constraints=whole, **SEARCH)
    assert result.x == pytest.approx([1 / 3] * 3, abs=error_allowed(solver))
    assert np.sum(spy.points, axis=1) == pytest.approx(1, abs=1e-9)


@searching
@pytest.mark.needs("inequalities")
def test_a_constraint_may_be_what_fails(solver):
    failing = disc(lambda x: x @ x if x[1] > 0 else np.nan, keep_feasible=True)
    result = solver(bowl, START, constraints=failing, maxfev=100, **SEARCH)
    assert (result.maxcv, result.fun) == (0, bowl(result.x))
    assert "constraints returned nan" in result.message
    hopeless = solver(bowl, START, constraints=disc(lambda x: np.nan), maxfev=20, **SEARCH)
    assert hopeless.status == Status.FAILED_START
    assert "constraints returned nan" in hopeless.message


@searching
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("workers", [1, 5])
def test_a_journal_resumes_within_the_search_and_after_it(solver, tmp_path, workers):
    def fun(x):
        has_outputs = "inequalities" in solver.supports and "sampled" not in solver.supports
        return Outputs(bowl(x), ineq=[x[0] - 5]) if has_outputs and x[1] > 0.4 else patchy(x)

    path, spy = tmp_path / "run.jsonl", Spy(fun)
    with ThreadPoolExecutor(workers) as pool:
        keywords = SEARCH | {"workers": pool, "maxiter": 2}
        whole = solver(fun, START, **keywords)
        assert solver(spy, START, journal=path, maxfev=3, **keywords).fun == np.inf
        for _ in range(2):
            resumed = solver(spy, START, journal=path, **keywords)
    assert len(spy.points) == whole.nfev
    assert_same_history(resumed.history, whole.history)
    assert_same_history(read_journal(path), whole.history)


@searching
def test_ask_and_tell_searches_as_the_direct_call_does(solver):
    keywords = solver.keywords | SEARCH | {"maxfev": 80}
    with AskTell(solver.function, START, **keywords) as run:
        while trials := run.ask():
            run.tell(trials, [patchy(trial.x) for trial in trials])
    assert_same_history(run.result.history, solver(patchy, START, **keywords).history)


def test_the_message_has_the_count_and_the_commonest_reason(solver):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 1:
            return bowl(x)
        reason = "no mesh" if len(calls) == 2 else f"diverged in step {len(calls)} " + "log " * 999
        raise EvaluationFailed(reason)

    result = solver(fun, START, maxfev=12)
    count = result.nfev - 1
    assert f"{count} of {result.nfev} evaluations failed, {count - 1} of them" in result.message
    assert "diverged in step" in result.message
    assert f"The last {count} all failed." in result.message
    assert len(result.message) < 800


def test_a_run_without_failures_says_nothing_of_them(solver):
    assert "failed" not in solver(bowl, START, maxfev=12).message
