"""Given derivatives: used where there are any, and never a reason to lose a run."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize

from dfo_core import EvaluationFailed, Outputs
from problems import CENTRE, ON_CIRCLE, START, Spy, bowl, disc, radius_squared

pytestmark = [pytest.mark.needs("derivatives"), pytest.mark.lacks("sampled")]


def slope(x):
    return 2 * (x - CENTRE)


def has_differences(result):
    """Whether two evaluations differ in just one variable."""
    return ((np.diff(result.history.x[:4], axis=0) != 0).sum(axis=1) == 1).any()


@pytest.mark.parametrize(
    "constraint",
    [
        disc(jac=lambda x: 2 * x),
        disc(jac=lambda x: sparse.csr_array([2 * x])),
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": [1]},
    ],
)
def test_with_all_derivatives_no_differences_are_taken(solver, constraint):
    jac = Spy(slope)
    result = solver(bowl, START, jac=jac, constraints=constraint)
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)
    assert not has_differences(result)
    assert result.njev == len(jac.points) <= result.nfev


def test_outputs_carry_jacobians_too(solver):
    result = solver(
        lambda x: Outputs(bowl(x), ineq=x @ x - 1),
        START,
        jac=lambda x: Outputs(slope(x), ineq=2 * x),
    )
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)
    assert not has_differences(result)


@pytest.mark.parametrize("route", ["direct", "scipy"])
def test_a_function_that_returns_its_gradient_is_called_once_per_point(solver, route):
    fun = Spy(lambda x: (bowl(x), slope(x)))
    keywords = {"jac": True, "constraints": disc(jac=lambda x: 2 * x)}
    if route == "direct":
        result = solver(fun, START, **keywords)
    else:
        result = minimize(fun, START, method=solver.function, options=solver.keywords, **keywords)
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)
    assert result.nfev == len(fun.points) == len(set(fun.points))
    assert not has_differences(result)


def fail(x):
    raise EvaluationFailed


@pytest.mark.parametrize("jac", [None, slope, fail, lambda x: [np.nan, slope(x)[1]]])
def test_differences_fill_in_what_is_missing(solver, jac):
    given = NonlinearConstraint(lambda x: x[0], -9, 9, jac=lambda x: [1, 0])
    result = solver(bowl, START, jac=jac, constraints=[given, disc()])
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)


def test_derivatives_are_scaled_and_fixed_variables_dropped(solver):
    size = np.array([1e-6, 1.0, 1e6])
    result = solver(
        lambda x: np.sum((x / size - 2) ** 2),
        size,
        jac=lambda x: 2 * (x / size - 2) / size,
        bounds=[(None, None), (1, 1), (None, None)],
    )
    assert result.x / size == pytest.approx([2, 1, 2])


def test_a_wrong_gradient_is_no_success(solver):
    result = solver(bowl, START, jac=lambda x: -slope(x))
    assert not result.success
    assert "check jac" in result.message


def test_a_derivative_of_the_wrong_shape_is_named(solver):
    with pytest.raises(ValueError, match=r"jac must have shape \(1, 2\)"):
        solver(bowl, START, jac=lambda x: np.ones(3))
    with pytest.raises(ValueError, match="Jacobian of constraints"):
        solver(bowl, START, constraints=disc(radius_squared, jac=lambda x: np.eye(2)))
