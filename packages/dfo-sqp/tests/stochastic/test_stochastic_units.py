"""The units and the offset of the objective change neither the answer nor the verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, rosen

from dfo_sqp import stochastic_sqp

quick = settings(derandomize=True, database=None, deadline=None, max_examples=12)


def run(fun, x0, sigma=1e-3, seed=0, **keywords):
    def sampler(rng, size):
        return sigma * rng.normal(size=(size, len(x0)))

    return stochastic_sqp(fun, x0, sampler=sampler, seed=seed, **keywords)


def bowl(x, xi):
    return np.sum((x - [3, 4] - xi) ** 2, axis=1)


@quick
@given(st.integers(-50, 40), st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_power_of_two_in_the_objective_changes_no_evaluation(power, has_jac, has_disc, seed):
    keywords = {
        "jac": (lambda x, xi, k: 2 * k * (x - [3, 4] - xi)) if has_jac else None,
        "constraints": [{"type": "ineq", "fun": lambda x: 1 - x @ x}] * has_disc,
        "maxfev": 30_000,
    }
    x0 = np.random.default_rng(seed).choice([0, 1e-6, -0.7, 20], 2)
    plain, scaled = (
        run(lambda x, xi, k: k * bowl(x, xi), x0, 0.1, seed, args=(k,), **keywords)
        for k in (1.0, 2.0**power)
    )
    assert np.array_equal(scaled.history.x, plain.history.x)
    assert np.array_equal(scaled.history.cost, plain.history.cost)
    assert scaled.status == plain.status
    assert (scaled.fun, scaled.fun_stderr) == (
        plain.fun * 2.0**power,
        plain.fun_stderr * 2.0**power,
    )


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_standard_error_is_in_the_users_units(factor):
    result = run(lambda x, xi: factor * (x[0] ** 2 + xi[:, 0]), [1], 1.0, batch_size=400)
    assert result.fun_stderr == pytest.approx(factor / 20, rel=0.15)


@pytest.mark.parametrize("offset", [1e6, -1e10])
def test_a_large_constant_does_not_hide_the_slopes(offset):
    result = run(lambda x, xi: bowl(x, xi) + offset, [1, 1])
    assert result.success
    assert result.x == pytest.approx([3, 4], abs=5e-3)


def test_the_paper_preset_takes_no_unchanged_values_for_a_minimum():
    result = run(lambda x, xi: bowl(x, xi) + 1e12, [1, 1], preset="paper", batch_size=4, maxiter=60)
    assert result.x == pytest.approx([3, 4], abs=0.1)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_the_gain_from_a_far_start_does_not_end_the_run_in_a_valley(offset):
    result = run(lambda x, xi: rosen(x) + offset + xi[:, 0], [8, 8])
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_of_zeros_is_no_minimum(sign):
    result = run(lambda x, xi: (sign + xi[:, 0]) * x[0] * x[1], [0, 0], bounds=[(-3, 3)] * 2)
    assert (result.success, result.fun) == (True, pytest.approx(-9, abs=1e-2))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_tiny_constraints_that_contradict_each_other_give_no_success(preset):
    crossed = LinearConstraint([[1e-8], [1e-8]], [2e-8, -np.inf], [np.inf, 1e-8])
    keywords = {"constraints": crossed, "preset": preset, "batch_size": 4, "maxiter": 100}
    assert not run(lambda x, xi: x[0] + xi[:, 0], [0], 0.0, **keywords).success
