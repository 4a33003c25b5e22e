"""Contract line 7: bad input is refused by name, before it costs anything."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from dfo_core import Outputs
from problems import START, Spy, bowl, disc, radius_squared

BAD = [
    ("x0", [np.nan, 1]),
    ("x0", [np.inf, 1]),
    ("x0", []),
    ("x0", [[1, 2], [3, 4]]),
    ("x0", [[1, 2], [3]]),
    ("x0", ["1", "2"]),
    ("x0", [1j, 2]),
    ("x0", None),
    ("bounds", [(1, 0), (0, 1)]),
    ("bounds", [(0, 1)] * 3),
    ("bounds", [(0, 1, 2), (0, 1, 2)]),
    ("bounds", [(np.nan, 1), (0, 1)]),
    ("bounds", [(np.inf, np.inf), (0, 1)]),
    ("bounds", Bounds([0, 0, 0], [1, 1, 1])),
    ("bounds", 3),
    ("constraints", radius_squared),
    ("constraints", {"type": "le", "fun": radius_squared}),
    ("constraints", {"type": "eq"}),
    ("constraints", {"type": "eq", "fun": radius_squared, "arg": ()}),
    ("constraints", LinearConstraint([[1, 2, 3]], 0, 1)),
    ("constraints", LinearConstraint([[1, np.nan]], 0, 1)),
    ("constraints", NonlinearConstraint(radius_squared, 2, 1)),
    ("constraints", NonlinearConstraint(radius_squared, 1, 1, keep_feasible=True)),
    ("jac", 3.5),
    ("tol", -1),
    ("tol", np.nan),
    ("feasibility_tol", "small"),
    ("maxfev", 0),
    ("maxfev", 2.5),
    ("maxfev", True),
    ("maxiter", -1),
    ("maxtime", -1),
    ("x_scale", [1, 0]),
    ("x_scale", [1, 1, 1]),
    ("callback", 3),
    ("callback", lambda: None),
    ("catch", "ValueError"),
    ("catch", KeyboardInterrupt),
    ("seed", 1.5),
    ("seed", -1),
    ("preset", "fast"),
    ("progress", "no"),
]


@pytest.mark.parametrize(("name", "value"), BAD, ids=[name for name, _ in BAD])
@pytest.mark.filterwarnings("ignore:.*does not use jac")
def test_a_bad_argument_is_named_before_any_evaluation(solver, name, value):
    fun = Spy(bowl)
    with pytest.raises((ValueError, TypeError), match=name):
        solver(fun, **{"x0": START, name: value})
    assert not fun.points


def test_an_unknown_keyword_gets_the_nearest_name(solver):
    with pytest.raises(TypeError, match=r"'max_fev'\. Did you mean 'maxfev'"):
        solver(bowl, START, max_fev=10)


@pytest.mark.parametrize("fun", [3, lambda x: x, lambda x: None, lambda x: "1", lambda x: 1j])
def test_fun_must_give_one_real_number(solver, fun):
    with pytest.raises((ValueError, TypeError), match="fun"):
        solver(fun, START)


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("through", ["constraints", "Outputs.ineq"])
@pytest.mark.lacks("sampled")
def test_outputs_that_change_length_are_refused_and_nothing_is_lost(solver, through):
    values = Spy(lambda x: [-1.0] * (1 if len(values.points) < 4 else 2))
    fun = bowl if through == "constraints" else lambda x: Outputs(bowl(x), ineq=values(x))
    constraints = disc(values) if through == "constraints" else None
    with pytest.raises(ValueError, match=f"length of {through} changed from 1 to 2") as caught:
        solver(fun, START, constraints=constraints)
    # Beside a scenario, a call of the constraints is not counted.
    is_free = "uncertain" in solver.supports and through == "constraints"
    assert caught.value.dfo_result.nfev == 4 - is_free


@pytest.mark.needs("inequalities")
def test_limits_must_match_the_values(solver):
    with pytest.raises(ValueError, match="constraints gave 2 values, but has 3 limits"):
        solver(bowl, START, constraints=NonlinearConstraint(lambda x: x, -9, [9, 9, 9]))


@pytest.mark.needs("inequalities")
def test_a_true_or_false_that_could_never_be_violated_is_refused(solver):
    with pytest.raises(TypeError, match="True or False"):
        solver(bowl, START, constraints={"type": "ineq", "fun": lambda x: x[0] < 0.5})


@pytest.mark.lacks("inequalities")
def test_constraints_are_refused_with_a_solver_that_takes_them(solver):
    with pytest.raises(ValueError, match="log_dfl"):
        solver(bowl, START, constraints=disc())
    with pytest.raises(ValueError, match="log_dfl"):
        solver(lambda x: Outputs(bowl(x), ineq=x[0]), START)


@pytest.mark.lacks("kept_equalities")
def test_a_kept_equality_is_refused_with_a_solver_that_keeps_it(solver):
    with pytest.raises(ValueError, match="log_ds"):
        solver(bowl, [1, 0], constraints=LinearConstraint([[1, 1]], 1, 1, keep_feasible=True))


@pytest.mark.parametrize("keyword", ["hess", "hessp"])
def test_an_unused_derivative_draws_a_warning(solver, keyword):
    with pytest.warns(RuntimeWarning, match=f"does not use {keyword}"):
        solver(bowl, START, maxfev=3, **{keyword: lambda *args: np.eye(2)})


@pytest.mark.lacks("derivatives")
def test_an_unused_gradient_draws_a_warning(solver):
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        result = solver(lambda x: (bowl(x), 2 * (x - [1, 2])), START, jac=True)
    assert result.fun < 1e-6
