"""Contract line 8: input as people write it."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from problems import ON_CIRCLE, START, bowl, disc, disc_if_supported, error_allowed, valley


@pytest.mark.parametrize(
    "x0",
    [[0, 1], (0.0, 1.0), np.array([0, 1]), np.float32([0, 1]), pd.Series([0, 1], ["a", "b"])],
    ids=["list", "tuple", "ints", "float32", "Series"],
)
def test_any_vector_serves_as_the_start(solver, x0):
    expected = solver(bowl, np.array([0.0, 1.0]), maxfev=20)
    assert np.array_equal(solver(bowl, x0, maxfev=20).history.x, expected.history.x)


def test_a_scalar_start_is_one_variable(solver):
    result = solver(lambda x: (x - 3) ** 2, 0, bounds=(None, 5))
    assert result.x == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize(
    "wrap", [np.float32, lambda v: [v], lambda v: np.array([[v]]), lambda v: pd.Series([v], ["f"])]
)
def test_any_single_number_serves_as_a_value(solver, wrap):
    result = solver(lambda x: wrap(bowl(x)), START)
    assert type(result.fun) is float
    assert result.x == pytest.approx([1, 2], abs=error_allowed(solver))


@pytest.mark.parametrize("args", [(3.0,), 3.0])
def test_args_reach_the_objective(solver, args):
    assert solver(lambda x, a: (x[0] - a) ** 2, [0], args).x == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(ub=0.5),
        Bounds([-np.inf, -1], [0.5, 0.5], keep_feasible=True),
        [(None, 0.5), (-np.inf, 0.5)],
        [(None, 0.5)],
        np.array([[-1e20, 0.5], [-1e300, 0.5]]),
        [(np.array([-1]), np.array([0.5]))] * 2,
        "zip",
    ],
)
def test_every_form_of_bounds_works(solver, bounds):
    bounds = zip([-1, -1], [0.5, 0.5], strict=True) if isinstance(bounds, str) else bounds
    assert solver(bowl, START, bounds=bounds).x == pytest.approx([0.5, 0.5], abs=1e-3)


HALF_PLANE = {
    "dict": {"type": "ineq", "fun": lambda x, b: b - x[0] - x[1], "args": (1,)},
    "linear": LinearConstraint([1, 1], ub=1),
    "sparse": LinearConstraint(sparse.csr_matrix([[1, 1]]), ub=1),
    "lower": NonlinearConstraint(lambda x: -x.sum(), -1, np.inf),
    "range": (NonlinearConstraint(lambda x: [[x.sum()], [x[0]]], [-9, -np.inf], [1, np.inf]),),
    "duplicated": [LinearConstraint([[1, 1], [1, 1]], ub=1)] * 2,
    "with an empty one": [LinearConstraint([1, 1], ub=1), {"type": "ineq", "fun": lambda x: []}],
}


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("form", HALF_PLANE)
def test_every_form_of_constraint_works(solver, form):
    result = solver(bowl, START, constraints=HALF_PLANE[form])
    assert result.x == pytest.approx([0, 1], abs=error_allowed(solver))


@pytest.mark.needs("equalities")
def test_an_empty_equality_works(solver):
    result = solver(bowl, START, constraints={"type": "eq", "fun": lambda x: []})
    assert result.x == pytest.approx([1, 2], abs=error_allowed(solver))


@pytest.mark.needs("equalities", "accurate")
def test_duplicated_equalities_work(solver):
    result = solver(bowl, START, constraints=[{"type": "eq", "fun": lambda x: x @ x - 1}] * 2)
    assert result.success
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)


def test_a_constant_objective_is_solved(solver):
    x0 = (2.0, 2.0) if "infeasible_start" in solver.supports else START
    assert solver(lambda x: 7, x0, constraints=disc_if_supported(solver)).success


def test_a_function_may_overwrite_its_argument_and_reuse_its_output(solver):
    buffer = np.zeros(1)

    def careless(fun):
        def wrapped(x):
            buffer[0] = fun(x)
            x[:] = np.nan
            return buffer

        return wrapped

    constraints = disc_if_supported(solver, careless(disc().fun))
    result = solver(careless(bowl), START, constraints=constraints, maxfev=40)
    expected = solver(bowl, START, constraints=disc_if_supported(solver), maxfev=40)
    assert np.array_equal(result.history.x, expected.history.x)


@pytest.mark.parametrize("hint", ["x0", "bounds", "x_scale"])
def test_variables_of_very_different_sizes_work(solver, hint):
    size = np.array([1e-6, 1e6])
    keywords = {
        "x0": {"x0": START * size},
        "bounds": {"x0": [0, 1e6], "bounds": Bounds(-3 * size, 3 * size)},
        "x_scale": {"x0": [0, 0], "x_scale": size},
    }[hint] | ({"units": size} if "safe" in solver.supports else {})
    constraints = disc_if_supported(solver, lambda x: 0.1 * np.sum((x / size) ** 2))
    result = solver(lambda x: bowl(x / size), constraints=constraints, **keywords)
    assert result.x / size == pytest.approx([1, 2], abs=error_allowed(solver))


@pytest.mark.needs("accurate")
@pytest.mark.parametrize("tiny", [1e-300, 1e-12, 1e-7, 1e-4])
def test_a_start_that_stands_for_zero_does_not_set_the_scale(solver, tiny):
    assert solver(bowl, [tiny, -tiny]).x == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.needs("accurate")
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_objectives_unit_does_not_matter(solver, factor):
    constraints = disc_if_supported(solver)
    result = solver(lambda x: factor * bowl(x), START, constraints=constraints)
    assert result.x == pytest.approx(ON_CIRCLE if constraints else [1, 2], abs=1e-3)


@pytest.mark.needs("accurate", "equalities")
@pytest.mark.parametrize("tiny", [1e-9, 1e-6, 1e-5, 3e-4])
def test_one_entry_that_stands_for_zero_is_not_left_behind(solver, tiny):
    plane = LinearConstraint([1, 1, 1], 1.5, 1.5)
    result = solver(lambda x: np.sum((x - [3, -2, 0]) ** 2), [tiny, 1, 0.5], constraints=plane)
    assert result.fun == pytest.approx(1 / 12, abs=1e-5)


@pytest.mark.needs("accurate")
@pytest.mark.parametrize(
    ("offset", "unit", "x0", "keywords"),
    [
        (1e6, 1, [-1.2, 1], {"x_scale": 1}),
        (300, 0.01, [-1.2, 1], {"x_scale": 0.01}),
        (300, 0.01, [-1.2, 1], {}),
        (0, 1, [1e3, 1e3], {}),
        (0, np.array([1e-6, 1e6]), [0.5, 2], {"bounds": [(0, 1), (0, 1e7)]}),
    ],
)
def test_a_misleading_start_or_offset_gives_no_false_success(solver, offset, unit, x0, keywords):
    x0 = offset + unit * np.array(x0)
    keywords = keywords | ({"units": unit} if "safe" in solver.supports else {})
    result = solver(lambda x: valley((x - offset) / unit), x0, maxfev=4000, **keywords)
    assert result.fun < 1e-5


@pytest.mark.needs("accurate", "inequalities")
def test_a_small_feasible_region_far_from_zero_is_solved(solver):
    constraint = disc(lambda x: np.sum((x - 1e3) ** 2))
    result = solver(lambda x: np.sum(x - 1e3), [1000.1, 1000.3], constraints=constraint)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-4)
