"""Contract lines 1, 5, 6, 9 and 10 for a solver whose objective takes samples."""

import tracemalloc

import numpy as np
import pytest

from dfo_core import Outputs, Status
from problems import CENTRE, ON_CIRCLE, START, disc

pytestmark = pytest.mark.needs("sampled")


def fun(x, xi):
    return np.sum((x - CENTRE - xi) ** 2, axis=1)


def jac(x, xi):
    return 2 * (x - CENTRE - xi)


def run(solver, objective=fun, **keywords):
    defaults = {"sampler": lambda rng, size: 0.1 * rng.normal(size=(size, 2)), "seed": 0}
    preset = solver.keywords.get("preset")
    return solver.function(objective, START, preset=preset, **{**defaults, **keywords})


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("maxfev", [1, 5, 100, 50_000])
def test_nfev_counts_the_rows_of_every_call(solver, maxfev, given):
    rows = []

    def counted(function):
        return lambda x, xi: rows.append(len(xi)) or function(x, xi)

    result = run(solver, counted(fun), jac=counted(jac) if given else None, maxfev=maxfev)
    assert result.nfev == sum(rows) <= maxfev
    assert result.history.cost.tolist() == rows


def test_fun_is_an_estimate_at_x_with_its_standard_error(solver):
    scores = []
    for seed in range(20):
        result = run(solver, jac=jac, constraints=disc(), maxfev=100_000, seed=seed)
        assert result.maxcv == max(result.x @ result.x - 1, 0)
        scores.append((result.fun - np.sum((result.x - CENTRE) ** 2) - 0.02) / result.fun_stderr)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.8


def test_the_solution_and_its_multiplier_are_found(solver):
    result = run(solver, jac=jac, constraints=disc(), maxfev=1_000_000)
    assert result.x == pytest.approx(ON_CIRCLE, abs=2e-2)
    assert result.multipliers[0] == pytest.approx([np.sqrt(5) - 1], abs=0.1)


def test_a_seed_repeats_the_run_and_no_seed_does_not(solver):
    first, second, free, other = (
        run(solver, maxfev=50_000, seed=s).fun for s in (3, 3, None, None)
    )
    assert first == second
    assert free != other


def test_a_function_may_overwrite_its_samples(solver):
    def careless(x, xi):
        values, xi[:] = fun(x, xi), np.nan
        return values

    assert run(solver, careless, maxfev=50_000).fun == run(solver, maxfev=50_000).fun


@pytest.mark.parametrize("where", ["fun", "sampler"])
def test_an_exception_carries_the_last_iterate(solver, where):
    iterates = []

    def guarded(function):
        return lambda *args: 1 / 0 if len(iterates) == 3 else function(*args)

    parts = {"objective": fun, "sampler": lambda rng, size: np.zeros((size, 2))}
    key = "objective" if where == "fun" else where
    with pytest.raises(ZeroDivisionError) as caught:
        run(solver, callback=iterates.append, tol=0, **{**parts, key: guarded(parts[key])})
    result = caught.value.dfo_result
    assert (result.status, result.x.tolist()) == (Status.INTERRUPTED, iterates[-1].tolist())


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda x, xi: fun(x, xi).mean(), "must return shape"),
        (lambda x, xi: Outputs(0), "must return shape"),
    ],
)
def test_anything_but_a_value_per_sample_is_refused(solver, objective, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        run(solver, objective)


def test_a_huge_batch_is_drawn_in_chunks(solver):
    tracemalloc.start()
    try:
        result = run(solver, jac=jac, batch_size=500_000, maxiter=1, maxfev=10**8)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nfev >= 2_000_000
    assert peak < 500_000 * 8
