"""Contract lines 4 and 5: what a result says, and how a run can be ended."""

import pickle
import time

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from dfo_core import Outputs, Result, Status
from problems import START, Spy, bowl, disc, disc_if_supported, lowest, radius_squared, valley


@pytest.mark.parametrize("maxfev", [4, 11, 30, None])
@pytest.mark.lacks("sampled")
def test_x_is_the_best_point_evaluated(solver, maxfev):
    fun, constraints = Spy(bowl), disc_if_supported(solver)
    # A minimax solver returns only designs that it has searched, and not its first probes.
    is_outside = "infeasible_start" in solver.supports and "uncertain" not in solver.supports
    x0 = (2.0, -2.0) if is_outside else START
    result = solver(fun, x0, constraints=constraints, maxfev=maxfev, feasibility_tol=1e-7)

    def violation(x):
        return max(radius_squared(x) - 1, 0) if constraints else 0

    best = min(fun.points, key=lambda x: (violation(x) * (violation(x) > 1e-7), bowl(x)))
    assert tuple(result.x) in fun.points
    assert (result.fun, result.maxcv) == (bowl(result.x), violation(result.x))
    assert result.fun == lowest(solver, [bowl(best)])


def test_success_comes_with_the_stopping_test(solver):
    result = solver(bowl, START)
    assert (result.success, result.status) == (True, Status.CONVERGED)
    assert result.x == pytest.approx([1, 2], abs=1e-4)
    assert result.stationarity < 1e-2


def test_a_looser_tolerance_costs_fewer_evaluations(solver):
    def quartic(x):
        return bowl(x) ** 2

    # The published test of szo_qq is far stricter than its tol.
    loose = 10 if solver.label == "szo_qq-paper" else 1e-2
    assert solver(quartic, START, tol=loose).nfev < solver(quartic, START, tol=1e-9).nfev


def test_a_tolerance_of_zero_still_ends(solver):
    assert solver(bowl, START, tol=0, maxfev=20_000).fun < 1e-8


@pytest.mark.parametrize(
    ("limit", "status"),
    [("maxfev", Status.MAXFEV), ("maxiter", Status.MAXITER), ("maxtime", Status.MAXTIME)],
)
def test_each_budget_has_a_status_that_names_it(solver, limit, status):
    def slow(x):
        time.sleep(0.002)
        return valley(x)

    result = solver(slow, START, **{limit: 1e-3 if limit == "maxtime" else 2})
    assert (result.success, result.status) == (False, status)
    assert limit in result.message
    assert result.nit == 2 if limit == "maxiter" else result.nfev <= 2


@pytest.mark.exact_start("it checks that the start is evaluated as given")
@pytest.mark.parametrize("x0", [START, [1e-9, 1e-9]])
def test_without_iterations_the_result_has_the_value_of_the_start(solver, x0):
    result = solver(valley, x0, maxiter=0)
    assert (result.status, result.nit, list(result.x)) == (Status.MAXITER, 0, list(x0))
    assert result.fun == valley(np.array(x0))


@pytest.mark.needs("infeasible_start")
def test_an_infeasible_problem_ends_as_infeasible(solver):
    result = solver(bowl, [3, 3], constraints=NonlinearConstraint(radius_squared, -np.inf, -1))
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(1, abs=1e-2)


@pytest.mark.needs("equalities")
def test_contradictory_equalities_end_as_infeasible(solver):
    result = solver(bowl, START, constraints=LinearConstraint([[1, 1], [1, 1]], [0, 1], [0, 1]))
    assert result.status == Status.INFEASIBLE
    assert 0.5 <= result.maxcv <= 1


@pytest.mark.needs("accurate")
@pytest.mark.parametrize("fun", [lambda x: x[0] + x[1], lambda x: -(x @ x)])
def test_an_unbounded_problem_ends_as_unbounded(solver, fun):
    assert solver(fun, START).status == Status.UNBOUNDED


@pytest.mark.needs("accurate")
def test_a_bound_of_1e20_counts_as_an_open_side(solver):
    result = solver(lambda x: x[0] + x[1], START, bounds=[(-1e20, 1e20)] * 2)
    assert result.status == Status.UNBOUNDED


def test_an_unbounded_problem_is_never_a_success(solver):
    assert not solver(lambda x: x[0] + x[1] ** 2, START).success


@pytest.mark.needs("inequalities")
def test_a_run_that_jams_in_a_corner_is_no_success(solver):
    """Each coordinate step from the start leaves the wedge, whose tip is not the minimum."""
    wedge = LinearConstraint([[1, -1.1], [-1.1, 1]], ub=1e-12, keep_feasible=True)
    result = solver(lambda x: -x[0], [0, 0], bounds=[(0, 1), (0, 1)], constraints=wedge)
    assert not result.success or result.fun == pytest.approx(-1, abs=1e-4)


def test_active_bounds_are_reported(solver):
    result = solver(
        lambda x: bowl(x[:2]) + (x[2] + 1) ** 2, [0, 0, 1], bounds=[(-1, 0.3), (-3, 3), (0.1, 2)]
    )
    assert result.active_bounds.tolist() == [1, 0, -1]


@pytest.mark.needs("accurate", "equalities")
@pytest.mark.lacks("sampled", "uncertain")
def test_multipliers_match_the_users_constraints(solver):
    """For separable squares, stationarity gives each multiplier as -2 x."""
    constraints = [
        {"type": "ineq", "fun": lambda x: x[0] - 1},
        NonlinearConstraint(lambda x: x[1:3], [-5, -9], [-2, 9]),
        LinearConstraint(np.eye(6)[3], 3, 3),
    ]

    def fun(x):
        return Outputs(x @ x, ineq=[x[4] + 4], eq=[x[5] - 5])

    result = solver(fun, np.zeros(6), constraints=constraints)
    expected = [[-2], [4, 0], [-6], [8], [-10]]
    for found, value in zip(result.multipliers, expected, strict=True):
        assert found == pytest.approx(value, abs=1e-2)


def test_the_result_prints_briefly_and_pickles(solver):
    result = solver(lambda x: 2 * bowl(x), START, constraints=disc_if_supported(solver))
    copy = pickle.loads(pickle.dumps(result))
    assert isinstance(copy, Result)
    assert isinstance(copy, OptimizeResult)
    assert np.array_equal(copy.history.x, result.history.x)
    assert str(copy) == str(result)
    assert len(str(result).splitlines()) < 15


def test_a_callback_gets_x_after_each_iteration(solver):
    seen = []
    result = solver(valley, START, callback=seen.append, maxiter=3)
    assert len(seen) == result.nit == 3
    assert valley(seen[0]) >= valley(seen[-1]) == result.fun


def test_a_callback_can_take_a_result_and_stop_the_run(solver):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 2:
            raise StopIteration

    result = solver(valley, START, callback=callback)
    assert (result.status, result.success, result.nit) == (Status.CALLBACK, False, 2)
    assert seen[0].status == Status.RUNNING
    assert len(seen[0].history) == seen[0].nfev <= seen[1].nfev == result.nfev


@pytest.mark.parametrize("keyword", ["progress", "disp"])
def test_a_run_is_silent_unless_asked(solver, keyword, capfd):
    solver(bowl, START, constraints=[disc()] if "inequalities" in solver.supports else None)
    assert capfd.readouterr() == ("", "")
    result = solver(bowl, START, maxfev=5, **{keyword: True})
    assert f"{result.nfev}/5" in capfd.readouterr().err


@pytest.mark.needs("accurate")
@pytest.mark.lacks("sampled")
@pytest.mark.parametrize("start", [4, 4.25, 4.3])
def test_the_lowest_step_of_a_staircase_is_returned_although_the_steps_pass_for_noise(
    solver, start
):
    result = solver(lambda x: np.sum(np.round(3 * (x - [1, -2, 0.5])) ** 2), [4, 4, start])
    assert result.fun == np.nanmin(result.history.fun)
