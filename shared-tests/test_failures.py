"""Contract line 6: failed points, and exceptions."""

import zlib

import numpy as np
import pytest

from dfo_core import EvaluationFailed, Outputs, Status
from problems import (
    ON_CIRCLE,
    START,
    Spy,
    bowl,
    disc,
    error_allowed,
    lowest,
    radius_squared,
    valley,
)


def raising(error):
    def fail():
        raise error

    return fail


FAILURES = {
    "nan": lambda: np.nan,
    "inf": lambda: np.inf,
    "-inf": lambda: -np.inf,
    "masked": lambda: np.ma.masked,
    "EvaluationFailed": raising(EvaluationFailed("mesh")),
    "caught": raising(ZeroDivisionError()),
}


def unreliable(fun, fail):
    """Fails at a fifth of all points, but not at the start."""
    return lambda x: fail() if zlib.crc32(x.tobytes()) % 5 == 0 and tuple(x) != START else fun(x)


@pytest.mark.parametrize("kind", FAILURES)
def test_the_run_goes_on_after_failed_points(solver, kind):
    result = solver(unreliable(bowl, FAILURES[kind]), START, catch=ArithmeticError)
    assert result.x == pytest.approx([1, 2], abs=error_allowed(solver))
    expected = [zlib.crc32(x.tobytes()) % 5 == 0 for x in result.history.x[1:]]
    assert result.history.failed[1:].tolist() == expected
    assert any(expected)


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("kind", FAILURES)
def test_a_constraint_can_fail_too(solver, kind):
    constraint = disc(unreliable(lambda x: [radius_squared(x), 0], FAILURES[kind]))
    result = solver(bowl, START, constraints=constraint, catch=(ArithmeticError,))
    assert result.x == pytest.approx(ON_CIRCLE, abs=2 * error_allowed(solver))
    assert result.history.failed.any() or "of the constraints failed" in result.message


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("failure", [np.nan, Outputs(np.nan), Outputs(0.0, ineq=np.nan)])
@pytest.mark.lacks("sampled")
def test_a_failed_simulation_need_not_keep_the_shape_of_outputs(solver, failure):
    fun = unreliable(lambda x: Outputs(bowl(x), ineq=[x @ x - 1, -1]), lambda: failure)
    assert solver(fun, START).x == pytest.approx(ON_CIRCLE, abs=2 * error_allowed(solver))


@pytest.mark.parametrize("kind", FAILURES)
def test_a_failed_start_is_an_error_that_says_so(solver, kind):
    with pytest.raises(ValueError, match="evaluation at x0 failed"):
        solver(lambda x: FAILURES[kind](), START, catch=ArithmeticError)


@pytest.mark.exact_start("its function recognises the start")
def test_a_start_surrounded_by_failures_is_no_success(solver):
    result = solver(lambda x: 1.0 if tuple(x) == START else np.nan, START)
    assert (result.status, tuple(result.x)) == (Status.STALLED, START)


@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt, StopIteration])
@pytest.mark.lacks("sampled")
def test_other_exceptions_propagate_with_the_result_so_far(solver, kind):
    spy = Spy(valley)

    def fun(x):
        if len(spy.points) == 9:
            raise kind("boom")
        return spy(x)

    with pytest.raises(kind, match="boom") as caught:
        solver(fun, START, catch=ArithmeticError)
    result = caught.value.dfo_result
    assert (result.status, result.success, result.nfev) == (Status.INTERRUPTED, False, 10)
    assert result.fun == lowest(solver, spy.values)
    assert result.history.fun[:9].tolist() == spy.values


@pytest.mark.lacks("sampled")
def test_an_error_in_the_callback_loses_nothing(solver):
    spy = Spy(valley)
    with pytest.raises(ZeroDivisionError) as caught:
        solver(spy, START, callback=lambda x: 1 / 0)
    assert caught.value.dfo_result.fun == lowest(solver, spy.values)


@pytest.mark.parametrize("huge", [1e30, 1e308])
def test_huge_values_in_place_of_failures_do_no_harm(solver, huge):
    result = solver(lambda x: huge if x[0] > 1.1 or x[1] < -0.6 else bowl(x), START)
    assert result.x == pytest.approx([1, 2], abs=error_allowed(solver))


@pytest.mark.parametrize("huge", [1e20, 1e308])
def test_a_huge_objective_is_a_failure(solver, huge):
    failing, stand_in = (
        solver(unreliable(valley, fail), START, maxfev=60).history
        for fail in (FAILURES["nan"], lambda: huge)
    )
    assert stand_in.x.tolist() == failing.x.tolist()
    assert stand_in.failed.tolist() == failing.failed.tolist()
    assert f"{huge:g}" in stand_in[int(stand_in.failed.argmax())].failure


@pytest.mark.needs("inequalities")
@pytest.mark.lacks("safe")
def test_a_huge_constraint_is_a_failure(solver):
    failing, stand_in = (
        solver(bowl, START, constraints=disc(unreliable(radius_squared, fail)), maxfev=60).history
        for fail in (FAILURES["nan"], lambda: 1e30)
    )
    assert stand_in.x.tolist() == failing.x.tolist()


@pytest.mark.lacks("safe")
def test_an_objective_that_is_huge_throughout_does_not_fail(solver):
    result = solver(lambda x: 1e30 * bowl(x), START, bounds=[(-9, 9)] * 2, maxfev=30)
    assert not result.history.failed.any()
