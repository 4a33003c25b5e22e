"""Contract lines 1 to 3: what is evaluated, and how it is counted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs, Status
from problems import (
    ON_CIRCLE,
    START,
    Spy,
    bowl,
    disc,
    disc_if_supported,
    error_allowed,
    radius_squared,
    valley,
)

quick = settings(derandomize=True, database=None, deadline=None, max_examples=25)


@pytest.mark.parametrize("maxfev", [1, 2, 3, 7, 20, 400])
@pytest.mark.lacks("sampled")
def test_nfev_counts_distinct_points_within_the_budget(solver, maxfev):
    fun, constraint = Spy(valley), Spy(radius_squared)
    # Beside a scenario, a call of the constraints is not counted.
    constraints = None if "uncertain" in solver.supports else disc_if_supported(solver, constraint)
    result = solver(fun, START, constraints=constraints, maxfev=maxfev)
    points = {*fun.points, *constraint.points}
    assert result.nfev == len(points) <= maxfev
    assert len(set(fun.points)) == len(fun.points)
    assert len(set(constraint.points)) == len(constraint.points)
    assert [tuple(x) for x in result.history.x] == (constraint.points or fun.points)
    if maxfev <= 7:
        assert (result.status, result.nfev) == (Status.MAXFEV, maxfev)


@pytest.mark.needs("inequalities")
def test_a_point_at_which_no_function_is_called_costs_nothing(solver):
    fun = Spy(bowl)
    kept = LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    assert solver(fun, START, constraints=kept).nfev == len(fun.points)


@pytest.mark.needs("inequalities")
@pytest.mark.lacks("sampled")
def test_outputs_give_everything_in_one_call(solver):
    fun = Spy(lambda x: Outputs(bowl(x), ineq=[x @ x - 1]))
    result = solver(fun, START)
    assert result.nfev == len(fun.points) == len(set(fun.points))
    assert result.x == pytest.approx(ON_CIRCLE, abs=error_allowed(solver))


@pytest.mark.exact_start("it checks that the start is evaluated as given")
@quick
@given(
    corner=st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=2),
    widths=st.lists(st.sampled_from([0, 1e-13, 1e-7, 0.1, 1 / 3, 7, 1e5]), min_size=2, max_size=2),
    place=st.sampled_from([0, 0.3, 1]),
)
def test_no_function_is_called_outside_the_bounds(solver, corner, widths, place):
    lower = np.array(corner)
    upper = lower + widths
    x0 = np.clip(lower + place * np.array(widths), lower, upper)
    fun, constraint = Spy(bowl), Spy(lambda x: np.sin(x[0] + x[1]) - 1)
    constraints = disc_if_supported(solver, constraint)
    solver(fun, x0, bounds=np.column_stack([lower, upper]), constraints=constraints, maxfev=60)
    points = np.array(fun.points + constraint.points)
    assert np.all((lower <= points) & (points <= upper))
    assert np.array_equal(points[0], x0)


def test_equal_bounds_fix_a_variable(solver):
    fun = Spy(bowl)
    result = solver(fun, [0.1, 0.0], bounds=[(0.1, 0.1), (None, None)])
    assert {x[0] for x in fun.points} == {0.1}
    assert result.x == pytest.approx([0.1, 2], abs=error_allowed(solver))


def test_a_problem_without_free_variables_takes_one_evaluation(solver):
    result = solver(bowl, [1, 1], bounds=[(1, 1), (1, 1)])
    assert (result.success, result.nfev, result.fun) == (True, 1, 1)


@pytest.mark.lacks("safe")
def test_a_start_outside_the_bounds_is_moved_with_a_warning(solver):
    fun = Spy(bowl)
    with pytest.warns(RuntimeWarning, match="x0 lies outside the bounds") as caught:
        solver(fun, [5, -5], bounds=[(0, 3), (-1, 3)], maxfev=5)
    assert fun.points[0] == (3, -1)
    assert "dfo_" not in caught[0].filename


@pytest.mark.exact_start("the start is on the limit of a kept constraint")
@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("x0", [START, (-0.6, -0.8)], ids=["inside", "on the edge"])
def test_nothing_else_is_called_where_a_kept_constraint_is_violated(solver, x0):
    if "infeasible_start" not in solver.supports:
        x0 = np.multiply(x0, 0.999)
    fun, other = Spy(bowl), Spy(lambda x: x[0])
    constraints = [NonlinearConstraint(other, -5, 5), disc(keep_feasible=True)]
    result = solver(fun, x0, constraints=constraints)
    assert max(map(radius_squared, fun.points + other.points)) <= 1
    assert result.x == pytest.approx(ON_CIRCLE, abs=error_allowed(solver))


@pytest.mark.needs("inequalities")
def test_a_kept_linear_constraint_is_never_violated(solver):
    fun, matrix = Spy(bowl), np.array([[0.7, 0.7]])
    result = solver(fun, START, constraints=LinearConstraint(matrix, ub=0.7, keep_feasible=True))
    assert all(matrix @ x <= 0.7 for x in fun.points)
    assert result.x == pytest.approx([0, 1], abs=error_allowed(solver))


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize(
    "kept", [disc(keep_feasible=True), LinearConstraint([[1, 1]], ub=1, keep_feasible=True)]
)
def test_a_start_that_violates_a_kept_constraint_is_refused(solver, kept):
    fun = Spy(bowl)
    with pytest.raises(ValueError, match=r"x0 violates constraints.*keep_feasible"):
        solver(fun, [2, 2], constraints=kept)
    assert not fun.points
