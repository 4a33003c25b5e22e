"""`target` ends a run with success, but only at a point that is known to be good enough."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from dfo_core import Status
from problems import START, bowl, disc


def samples_for(solver):
    """One sample has no standard error."""
    if "sampled" not in solver.supports:
        return solver
    keywords = solver.keywords | {"batch_size": 4, "sampler": lambda rng, size: size}
    return lambda fun, x0, **more: solver.function(
        lambda x, size: np.full(size, fun(x)), x0, **keywords | more
    )


@pytest.mark.parametrize("keyword", ["target", "f_target"])
def test_a_run_stops_at_its_target(solver, keyword):
    run = samples_for(solver)
    result = run(bowl, START, **{keyword: 1.0})
    assert (result.status, result.success) == (Status.TARGET, True)
    assert result.fun == pytest.approx(bowl(result.x))
    assert result.fun <= 1
    assert run(bowl, START, maxfev=result.nfev + 1).status == Status.MAXFEV


def test_a_target_out_of_reach_changes_nothing(solver):
    plain, aimed = (solver(bowl, START, maxfev=60, target=target) for target in (None, -1))
    assert np.array_equal(plain.history.x, aimed.history.x)
    assert plain.status == aimed.status


@pytest.mark.needs("inequalities")
def test_an_infeasible_value_does_not_reach_the_target(solver):
    """The least value on the disc is 1.528."""
    result = samples_for(solver)(bowl, START, constraints=disc(), target=1.5, maxfev=150)
    assert result.status != Status.TARGET


@pytest.mark.needs("infeasible_start")
def test_a_tiny_constraint_must_hold_at_the_target(solver):
    tiny = NonlinearConstraint(lambda x: 1e-8 * (x @ x), -np.inf, 1e-8)
    result = samples_for(solver)(bowl, [1, 2], constraints=tiny, target=1, maxfev=100)
    assert result.status != Status.TARGET


def test_a_target_must_be_a_number(solver):
    with pytest.raises(ValueError, match="target"):
        solver(bowl, START, target=np.nan)


@pytest.mark.needs("sampled")
def test_a_lucky_estimate_does_not_reach_the_target(solver):
    keywords = solver.keywords | {"sampler": lambda rng, n: rng.normal(size=n), "batch_size": 25}
    result = solver.function(
        lambda x, xi: bowl(x) + xi, START, **keywords, target=-0.1, maxfev=5000
    )
    assert result.history.fun.min() < -0.1
    assert result.status != Status.TARGET


@pytest.mark.needs("uncertain")
def test_one_low_scenario_does_not_reach_the_target(solver):
    three = type(solver.keywords["uncertainty"])([0, 2, 1])
    run = lambda target: solver.function(  # noqa: E731
        lambda x, u: bowl(x) + u[0],
        START,
        **solver.keywords | {"uncertainty": three},
        target=target,
    )
    assert run(1.9).status != Status.TARGET
    result = run(2.5)
    assert result.success
    assert bowl(result.x) + 2 == pytest.approx(result.fun)
    assert result.fun <= 2.5


@pytest.mark.needs("safe")
def test_a_noisy_value_must_be_lower_by_the_noise(solver):
    result = solver(bowl, START, noise=1e-3, target=bowl(START) + 5e-4)
    assert result.status == Status.TARGET
    assert result.fun <= bowl(START) - 5e-4
