"""A program written for one of SciPy's methods works with only the method changed."""

import inspect
from functools import partial, update_wrapper

import numpy as np
import pytest
from scipy import optimize

from dfo_core import Status
from problems import CENTRE, START, Spy, bowl, error_allowed, valley

pytestmark = pytest.mark.filterwarnings("error", "ignore:the samples contradict.*objective")


def as_method(solver):
    """The solver itself, wherever it needs no keywords."""
    if not solver.keywords:
        return solver.function
    return update_wrapper(partial(solver), solver.function)


def same_points(one, other):
    return np.array_equal(one.history.x, other.history.x)


def test_every_option_in_scipys_source_is_accepted(solver):
    methods = [
        value
        for name, value in vars(optimize._minimize).items()
        if name.startswith("_minimize_") and "scalar" not in name
    ]
    parameters = [p for each in methods for p in inspect.signature(each).parameters.values()]
    names = {p.name for p in parameters if p.default is not p.empty} - {"args"}
    assert {"rhobeg", "maxCGit", "barrier_tol"} <= names
    assert solver(bowl, START, **dict.fromkeys(names) | solver.keywords | {"maxfev": 1}).nfev == 1


def test_scipys_options_stay_out_of_the_signature(solver):
    assert not {"rhobeg", "ftol", "eps"} & set(inspect.signature(solver.function).parameters)


def test_options_without_a_meaning_give_one_warning(solver):
    with pytest.warns(RuntimeWarning, match="no meaning.*: eps, maxcor$") as caught:
        result = solver(bowl, START, eps=1e-8, maxcor=5, maxfun=7, maxls=None)
    assert len(caught) == 1
    assert same_points(result, solver(bowl, START, maxfev=7))


def test_translated_options_give_no_warning_and_own_keywords_win(solver):
    options = {"maxfun": 3, "catol": 1e-4, "f_target": -np.inf, "iprint": -1, "disp": 0}
    assert same_points(solver(bowl, START, maxfev=9, **options), solver(bowl, START, maxfev=9))


@pytest.mark.lacks("safe", "sampled", "uncertain")
def test_tolerances_are_converted_to_the_scaled_variables(solver):
    run = partial(solver, lambda x: valley(x / 1024), [256, -512], x_scale=1024, maxfev=150)
    assert same_points(run(xatol=1.0, gtol=-1), run(tol=1 / 1024))
    assert same_points(run(ftol=1e-2, gtol=1e-3), run(tol=1e-3))


@pytest.mark.lacks("safe", "sampled", "uncertain", "derivatives")
def test_rhobeg_is_a_length_in_the_users_units(solver):
    result = solver(lambda x: bowl(x - 5000), [5000, 5000], rhobeg=0.3, maxfev=4)
    assert 0.03 <= np.abs(result.history.x - 5000).max() <= 1.3


def test_only_a_near_name_is_suggested(solver):
    with pytest.raises(TypeError, match="Did you mean 'rhobeg'"):
        solver(bowl, START, rho_beg=1)
    with pytest.raises(TypeError, match="no keyword 'population'") as error:
        solver(bowl, START, population=1)
    assert "Did you mean" not in str(error.value)


@pytest.mark.needs("accurate")
def test_jac_is_the_gradient_in_the_users_units(solver):
    def fun(x):
        return 0.01 * (x[0] - 30) ** 2 + (x[1] - 0.5) ** 2

    result = solver(fun, [70, 0.1], bounds=[(50, 90), (-1, 1)])
    assert result.jac == pytest.approx([0.4, 0], abs=0.02)


def test_a_callback_with_a_state_stops_the_run_by_returning_true(solver):
    seen = []

    def watch(x, state):
        seen.append((state.niter, state.constr_violation, f"{state.optimality:.1e}"))
        assert state.fun == pytest.approx(valley(x))
        return state.nit == 2

    result = solver(valley, START, callback=watch)
    assert (result.status, result.nit) == (Status.CALLBACK, 2)
    assert [entry[:2] for entry in seen] == [(1, 0), (2, 0)]


def test_a_defaulted_second_parameter_gets_no_state(solver):
    seen = set()
    result = solver(valley, START, callback=lambda x, tag="own": seen.add(tag) or True, maxiter=2)
    assert (seen, result.status) == ({"own"}, Status.MAXITER)


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize(
    "room",
    [
        lambda x, limit, extra=0.0: limit + extra - x[0] - x[1],
        lambda x, parts: parts.sum() - x[0] - x[1],
    ],
    ids=["unpacked", "whole where SciPy would fail"],
)
def test_an_array_as_the_args_of_a_constraint(solver, room):
    constraint = {"type": "ineq", "fun": room, "args": np.array([1.5, 0.5])}
    result = solver(bowl, START, constraints=constraint, maxfev=3)
    assert result.history.ineq[0] == pytest.approx([sum(START) - 2])


def two_wells(x, tilt):
    """For a tilt of 0.1 the lower one is at the bound, where x[0] = -0.9."""
    return 0.2 * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 0.5) ** 2


BOX = [(-0.9, 1.2), (-1, 1)]


@pytest.mark.needs("accurate")
def test_as_the_local_method_of_basinhopping(solver):
    local = {"method": as_method(solver), "bounds": BOX, "args": (0.1,)}
    hop = {"take_step": np.negative} if "safe" in solver.supports else {}
    start = [0.5, 0] if not hop else [-0.5, 0]
    result = optimize.basinhopping(
        two_wells, start, niter=4, stepsize=3, minimizer_kwargs=local, rng=2, **hop
    )
    assert result.x == pytest.approx([-0.9, 0.5], abs=1e-3)
    assert "lowest_optimization_result" in repr(result)


@pytest.mark.needs("accurate")
def test_as_the_local_method_of_dual_annealing(solver):
    local = {"method": as_method(solver), "bounds": BOX}
    result = optimize.dual_annealing(two_wells, BOX, (0.1,), 10, local, rng=0)
    assert result.x == pytest.approx([-0.9, 0.5], abs=1e-3)


@pytest.mark.needs("accurate")
def test_as_the_local_method_of_shgo(solver):
    spy, is_constrained = Spy(two_wells), "inequalities" in solver.supports
    below = {"type": "ineq", "fun": lambda x, top: top - x[1], "args": (0.25,)}
    result = optimize.shgo(
        spy,
        BOX,
        args=(0.1,),
        constraints=below if is_constrained else None,
        n=16,
        sampling_method="halton",
        minimizer_kwargs={"method": as_method(solver)},
    )
    assert result.x == pytest.approx([-0.9, 0.25 if is_constrained else 0.5], abs=1e-3)
    assert np.min(spy.points, axis=0)[0] == -0.9


@pytest.mark.needs("accurate")
@pytest.mark.lacks("safe")
def test_basinhopping_leaves_a_start_where_nothing_works(solver):
    local = {"method": as_method(solver), "options": {"failed_start": "search", "maxfev": 200}}
    result = optimize.basinhopping(
        lambda x: bowl(x) if bowl(x) < 1 else np.nan,
        [900, 900],
        niter=1,
        take_step=lambda x: CENTRE + 0.3,
        minimizer_kwargs=local,
    )
    assert result.minimization_failures == 1
    assert result.x == pytest.approx(CENTRE, abs=error_allowed(solver))
