"""`log_scale`: the search is in the logarithm, and all that the user sees is not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from dfo_core import Status
from problems import Spy, error_allowed

pytestmark = pytest.mark.filterwarnings("error")
takes_it = pytest.mark.lacks("safe")
WIDE = [(1e-12, 1e3), (1e-3, 1e9)]
BEST = np.array([3e-9, 4.7e5])


def decades(x):
    return float(np.sum(np.log10(np.abs(x) / BEST) ** 2))


@pytest.mark.needs("safe")
def test_a_safe_solver_refuses(solver):
    with pytest.raises(ValueError, match=r"log_scale.*your own units"):
        solver(decades, [1, 1], bounds=WIDE, log_scale=True)


@pytest.mark.exact_start("it checks that the start is evaluated as given")
@takes_it
@pytest.mark.parametrize("sign", [1, -1])
def test_a_minimum_many_decades_away_is_found(solver, sign):
    spy = Spy(decades)
    result = solver(spy, [sign, sign], bounds=np.sort(sign * np.array(WIDE)), log_scale=True)
    assert spy.points[0] == (sign, sign)
    assert result.x == pytest.approx(sign * BEST, rel=error_allowed(solver))
    assert tuple(result.x) in spy.points
    assert result.success or "accurate" not in solver.supports


@takes_it
@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(st.floats(1e-8, 0.9), st.floats(1.1, 1e5), st.floats(0, 1))
def test_bounds_hold_to_the_last_bit_and_are_reached(solver, low, high, share):
    spy, x0 = Spy(decades), np.clip([low**share, high**share], low, high)
    result = solver(spy, x0, bounds=[(low, high)], log_scale=1, maxfev=300)
    assert low <= np.min(spy.points) <= np.max(spy.points) <= high
    assert len(set(spy.points)) == len(spy.points) or "sampled" in solver.supports
    if "accurate" in solver.supports:
        assert result.x.tolist() == [low, high]
        assert result.active_bounds.tolist() == [-1, 1]


@takes_it
@pytest.mark.parametrize("bounds", [None, [(0, 5)], [(-1, 5)], [(None, 5)]])
def test_a_variable_that_can_reach_zero_is_an_error(solver, bounds):
    with pytest.raises(ValueError, match="variable 1, which can reach zero"):
        solver(pytest.fail, [1, 1], bounds=bounds, log_scale=[False, True])


@pytest.mark.needs("accurate", "inequalities")
@takes_it
@pytest.mark.parametrize("is_kept", [False, True])
def test_gradients_and_multipliers_are_in_the_users_units(solver, is_kept):
    """`-log(x) - 3 log(y)` under `x + y <= 400` is least at (100, 300), for a price of 0.01."""
    spy = Spy(lambda x: -np.log(x[0]) - 3 * np.log(x[1]))
    budget = LinearConstraint([1, 1], ub=400, keep_feasible=is_kept)
    result = solver(spy, [2, 5], bounds=[(1e-3, None)], constraints=budget, log_scale=True)
    assert result.success
    assert result.x == pytest.approx([100, 300], rel=1e-2)
    assert result.jac == pytest.approx([-0.01, -0.01], rel=2e-2)
    assert result.multipliers[0] == pytest.approx([0.01], rel=2e-2)
    assert not is_kept or np.sum(spy.points, axis=1).max() <= 400


@pytest.mark.needs("kept_equalities")
def test_a_kept_equality_is_refused_only_on_a_logarithmic_variable(solver):
    keywords = {"bounds": [(1e-3, 9)], "constraints": LinearConstraint([1, 1, 0], 2, 2, True)}
    with pytest.raises(ValueError, match=r"constraints keeps an equality.*log_scale"):
        solver(np.prod, [1, 1, 1], log_scale=[1, 0, 0], **keywords)
    result = solver(lambda x: x @ x, [0.5, 1.5, 1], log_scale=[0, 0, 1], **keywords)
    assert result.x == pytest.approx([1, 1, 1e-3], abs=1e-3)


@pytest.mark.needs("derivatives", "accurate")
def test_a_given_gradient_is_in_the_users_units(solver):
    jac = solver.adapt(lambda x: 2 * np.log10(x / BEST) / x / np.log(10))
    result = solver(decades, [1, 1], jac=jac, bounds=WIDE, log_scale=True)
    assert result.success
    assert result.x == pytest.approx(BEST, rel=1e-3)


@takes_it
def test_an_open_bound_leads_to_no_infinite_point_and_no_success(solver):
    spy = Spy(lambda x: -np.log(x[0]))
    result = solver(spy, [1], bounds=[(1, None)], log_scale=True, maxfev=150)
    assert np.isfinite(spy.points).all()
    assert not result.success
    assert result.status == Status.UNBOUNDED or "accurate" not in solver.supports


@pytest.mark.needs("grid")
def test_an_integer_can_be_searched_by_its_logarithm(solver):
    spy = Spy(lambda x: np.log(x[0] / 4321.2) ** 2 + np.log(x[1] * x[0]) ** 2)
    keywords = {"bounds": [(1, 1e6), (1e-9, 1)], "integrality": [1, 0], "maxfev": 5000}
    result = solver(spy, [3, 0.5], log_scale=True, **keywords)
    assert all(count == round(count) for count, _ in spy.points)
    assert result.success
    assert result.x == pytest.approx([4321, 1 / 4321], rel=1e-4)
