"""A journal that cannot be replayed step by step is used whole, and the run goes on from it."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from dfo_core import Outputs, read_journal
from long_runs import (
    START,
    TARGET,
    assert_same,
    assert_same_history,
    forbidden,
    hill,
    hill_slope,
    patchy,
)
from problems import Spy

pytestmark = [
    pytest.mark.lacks("sampled", "uncertain", "safe"),
    pytest.mark.filterwarnings("ignore:this run diverges"),
]
CHANGES = {
    "start": {"x0": [-1, 1, 0.5, 2]},
    "scale": {"x_scale": 2.0**-4},
    "bound": {"bounds": [(-0.6, 0.6)] * 4},
}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("change", CHANGES)
def test_all_rows_count_and_none_is_paid_for_again(solver, path, change):
    fun, keywords = Spy(hill), {"x0": START, "journal": path}
    first = solver(fun, maxfev=30, **keywords)
    second = solver(fun, maxfev=45, **keywords | CHANGES[change])
    assert 30 < len(set(fun.points)) == len(fun.points) == second.nfev <= 45
    assert second.history.x.tolist() == list(map(list, fun.points))
    assert_same_history(read_journal(path), second.history)
    is_allowed = (np.abs(first.history.x) <= (0.6 if change == "bound" else np.inf)).all(axis=1)
    assert second.fun <= first.history.fun[is_allowed].min()


def test_rows_beyond_the_budget_still_compete_for_the_answer(solver, path):
    first = solver(hill, START, maxfev=40, journal=path)
    second = solver(forbidden, [3, 3, 3, 3], maxfev=5, journal=path)
    assert (second.nfev, second.fun, second.success) == (5, first.history.fun.min(), False)


@pytest.mark.parametrize("change", ["start", "limit"])
def test_a_run_that_is_killed_after_going_on_resumes_exactly(solver, path, change):
    def run(fun, start, limit, maxfev):
        kept = NonlinearConstraint(lambda x: x @ x, -np.inf, limit, keep_feasible=True)
        limits = [kept] if "inequalities" in solver.supports else []
        bounds = [(-limit, limit)] * 4
        return solver(fun, start, constraints=limits, bounds=bounds, maxfev=maxfev, journal=path)

    run(patchy, START, 4, 30)
    again = (np.negative(START), 4, 55) if change == "start" else (START, 0.6, 55)
    before, whole = len(path.read_bytes()), run(hill, *again)
    data = path.read_bytes()
    assert_same(run(forbidden, *again), whole)
    for share in (0.02, 0.5):
        path.write_bytes(data[: before + int(share * (len(data) - before))])
        assert_same(run(hill, *again), whole)


@pytest.mark.needs("accurate", "inequalities")
@pytest.mark.filterwarnings("error")
def test_a_moved_limit_needs_no_keyword_and_gives_no_warning(solver, path):
    for limit in (2.0, 1.5, 2.5):
        above = NonlinearConstraint(np.prod, limit, np.inf)
        result = solver(lambda x: x @ x, [3, 2], constraints=above, journal=path)
        assert (result.success, result.fun) == (True, pytest.approx(2 * limit, rel=1e-4))


def test_the_best_point_is_not_paid_for_again_in_logarithms_of_another_start(solver, path):
    def fun(x):
        return float(np.sum(np.log(x / [7, 0.03]) ** 2))

    keywords = {"log_scale": True, "bounds": [(1e-4, 1e4)] * 2, "journal": path}
    best = solver(fun, [1.1, 1.3], maxfev=5, **keywords).x
    new = solver(fun, [2.7, 0.9], maxfev=8, **keywords).history.x[5:]
    assert np.abs(new / best - 1).max(axis=1).min() > 1e-14


def test_a_search_for_a_start_does_not_try_the_journals_failures_again(solver, path):
    fun, keywords = Spy(lambda x: np.nan), {"failed_start": "search", "journal": path}
    solver(fun, START, maxfev=6, **keywords)
    result = solver(fun, START, maxfev=12, bounds=[(-0.6, 0.6)] * 4, **keywords)
    assert len(set(fun.points)) == len(fun.points) == result.nfev == 12


@pytest.mark.parametrize("maxfev", [10, 14])
def test_rows_that_are_all_outside_the_new_bounds_count_but_are_no_answer(solver, path, maxfev):
    solver(hill, START, maxfev=10, journal=path)
    result = solver(hill, [31] * 4, bounds=[(30, 40)] * 4, maxfev=maxfev, journal=path)
    assert (result.nfev, result.success, result.x.min() >= 30) == (maxfev, False, True)


@pytest.mark.needs("derivatives", "accurate")
def test_it_goes_on_with_gradients_that_came_with_the_values(solver, path):
    fun = Spy(lambda x: (hill(x), hill_slope(x)))
    solver(fun, START, jac=True, maxfev=5, journal=path)
    result = solver(fun, [9] * 4, jac=True, journal=path)
    assert (result.success, result.x) == (True, pytest.approx(TARGET, abs=1e-2))
    assert len(set(fun.points)) == len(fun.points) == result.nfev


@pytest.mark.needs("accurate")
def test_a_fit_goes_on_with_its_residuals(solver, path):
    times = np.linspace(0, 2, 9)
    data = 3 * np.exp(-0.7 * times) + 0.01 * np.cos(9 * times)

    def misfit(p):
        return Outputs(residuals=p[0] * np.exp(-p[1] * times) - data)

    solver(misfit, [1, 1], maxfev=9, journal=path)
    result, fresh = solver(misfit, [2, 2], journal=path), solver(misfit, [2, 2])
    assert result.covariance == pytest.approx(fresh.covariance, rel=0.05)
