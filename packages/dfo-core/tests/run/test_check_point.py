import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs, check_point

DISC = {"type": "ineq", "fun": lambda x: 2 - x @ x}


def test_a_solution_has_no_residual_and_its_multiplier():
    check = check_point(np.sum, [-1, -1], constraints=DISC)
    assert (check.fun, check.maxcv, check.nfev) == (-2, 0, 5)
    assert max(check.kkt_residual, check.criticality) < 1e-9
    assert check.multipliers[0] == pytest.approx([-0.5])


def test_another_point_on_the_boundary_is_exposed():
    check = check_point(np.sum, [1, -1], constraints=DISC)
    assert (check.kkt_residual, check.criticality) == pytest.approx((np.sqrt(2), 2))


def test_gradients_are_second_order_at_a_bound_and_never_cross_it():
    def fun(x):
        assert x[0] >= 1
        return Outputs(np.exp(x[0]) + x[1], eq=x[0] ** 3 - x[2])

    at = check_point(fun, [1, 7, 1e-9], bounds=[(1, None), (7, 7), (None, None)]).linearization
    assert at.gradient == pytest.approx([np.e, 0, 0], abs=1e-8)
    assert at.eq_jacobian[0] == pytest.approx([3, 0, -1], abs=1e-8)


def test_failed_and_forbidden_sides_are_avoided():
    kept = NonlinearConstraint(lambda x: x[1], -np.inf, 1, keep_feasible=True)

    def fun(x):
        assert x[1] <= 1
        return np.nan if x[0] > 1 else x @ x

    at = check_point(fun, [1, 1], constraints=kept).linearization
    assert at.gradient == pytest.approx([2, 2], abs=1e-4)


def test_a_point_outside_the_bounds_is_not_called_feasible():
    with pytest.warns(RuntimeWarning, match="outside the bounds"):
        assert check_point(np.sum, [-0.25], bounds=[(0, 1)]).maxcv == 0.25


def test_an_isolated_point_cannot_be_checked():
    with pytest.raises(ValueError, match="along variable 1"):
        check_point(lambda x: 0.0 if x[1] == 1 else np.nan, [1, 1])


@pytest.mark.parametrize(
    ("gradient", "x", "kept", "criticality"),
    [
        ([-1, -2], [0, 1], LinearConstraint([1, 1], ub=1, keep_feasible=True), 0),
        ([-3, -2], [0, 1], LinearConstraint([1, 1], ub=1, keep_feasible=True), 1),
        ([3, 2], [50, 50], LinearConstraint([1, 1], 100, 100, keep_feasible=True), 1),
        ([0, -1], [0, 1], NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True), 0),
        ([-2, -1], [0, 1], NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True), 2),
    ],
)
def test_a_point_whose_axes_are_blocked_is_checked_obliquely(gradient, x, kept, criticality):
    check = check_point(lambda x: x @ gradient, x, bounds=[(0, None)], constraints=kept)
    assert check.criticality == pytest.approx(criticality, abs=1e-4)
