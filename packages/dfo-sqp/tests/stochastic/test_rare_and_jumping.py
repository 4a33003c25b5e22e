"""Samples that show no variance, or no slope, are not taken for a solution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from dfo_core import Status
from dfo_sqp import stochastic_sqp

quick = settings(derandomize=True, database=None, deadline=None, max_examples=6)


def stock(chance, **keywords):
    """A shortage moves the best order from 2 to 4."""
    return stochastic_sqp(
        lambda x, short: (x[0] - 2) ** 2 + short * (x[0] - 6) ** 2 / (chance or 1),
        [1.0],
        sampler=lambda rng, size: rng.random(size) < chance,
        **{"seed": 0} | keywords,
    )


@pytest.mark.parametrize("chance", [1e-4, 2e-4, 1e-3])
def test_a_rare_costly_event_is_met_before_the_run_succeeds(chance):
    results = [stock(chance, seed=seed) for seed in range(7)]
    assert not any(result.success for result in results)
    # The typical error falls with the root of the number of events that the budget meets.
    assert np.median([abs(result.x[0] - 4) for result in results]) < 0.01 / chance**0.5


@pytest.mark.parametrize("keywords", [{"batch_size": 500}, {"preset": "paper", "batch_size": 500}])
def test_a_fixed_batch_that_misses_the_event_gives_no_success(keywords):
    assert not stock(3e-4, maxfev=400_000, **keywords).success


@pytest.mark.parametrize(
    ("keywords", "samples"), [({"maxfev": 80_000}, 10_000), ({"rarest_event": 0.01}, 461)]
)
def test_a_success_states_the_samples_that_bear_it_out(keywords, samples):
    """The second is log(100) / 0.01, and the first a quarter of the budget at two values each."""
    result = stock(0, **keywords)
    assert (result.success, result.x) == (True, pytest.approx([2], abs=1e-4))
    stated = int(result.message.split("holds on ")[1].split()[0].replace(",", ""))
    assert stated == pytest.approx(samples, rel=0.4)
    assert 2 * stated < result.nfev < 3 * stated + 20_000
    assert "99% confidence" in result.message


def test_an_event_too_rare_for_the_budget_is_not_ruled_out():
    result = stock(0, rarest_event=1e-6, maxfev=100_000)
    assert result.status == Status.MAXFEV
    assert "rare events" in result.message


def draw(rng, size):
    return rng.normal(-1, 0.5, size)


def misses(x, xi):
    return 1.0 * (np.abs(x[0] - xi) > 0.4)


def chance_to_miss(x):
    return 1 - norm.cdf(x + 0.4, -1, 0.5) + norm.cdf(x - 0.4, -1, 0.5)


JUMPING = {
    "0/1": (misses, chance_to_miss),
    "rounded": (lambda x, xi: np.round((x[0] - xi) ** 2), lambda x: (x + 1) ** 2),
    "0/1 beside a smooth term": (
        lambda x, xi: misses(x, xi) + x[0] ** 2 / 5,
        lambda x: chance_to_miss(x) + x**2 / 5,
    ),
    "a fine for the tail": (
        lambda x, xi: x[0] + 10.0 * (xi > x[0]),
        lambda x: x + 10 * norm.sf(x, -1, 0.5),
    ),
}


@pytest.mark.parametrize("name", JUMPING)
@pytest.mark.parametrize("factor", [1, 1e-6])
def test_values_that_jump_are_minimised_by_their_mean(name, factor):
    fun, mean = JUMPING[name]
    result = stochastic_sqp(
        lambda x, xi: factor * fun(x, xi), [-0.3], sampler=draw, maxfev=300_000, seed=0
    )
    assert result.x == pytest.approx([minimize_scalar(mean, bounds=(-1.5, 1)).x], abs=0.06)


def test_rounded_values_are_minimised_under_a_constraint():
    result = stochastic_sqp(
        lambda x, xi: np.round(np.sum((x - xi) ** 2, axis=1), 1),
        [0, 0],
        sampler=lambda rng, size: rng.normal([-4, 3], 1, (size, 2)),
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
        maxfev=200_000,
        seed=0,
    )
    assert result.x == pytest.approx([-0.8, 0.6], abs=0.03)


@quick
@given(st.sampled_from([3, -8, 40, 1e4]), st.integers(0, 99))
def test_a_start_where_no_value_changes_gives_no_false_success(x0, seed):
    result = stochastic_sqp(misses, [x0], sampler=draw, maxfev=100_000, seed=seed)
    assert not result.success or result.x == pytest.approx([-1], abs=0.05)


def test_a_kink_is_not_taken_for_a_jump():
    """Long differences would move the 0.9 quantile, whose slopes are uneven."""
    result = stochastic_sqp(
        lambda x, xi: np.maximum(9 * (xi - x[0]), x[0] - xi), [0.5], sampler=draw, seed=0
    )
    assert result.x == pytest.approx([norm.ppf(0.9, -1, 0.5)], abs=0.01)
    assert np.abs(np.diff(result.history.x[-20:, 0])).max() < 0.01


@pytest.mark.parametrize("start", [4.05, 4.25, 4.5, 4.7])
def test_a_tread_high_on_a_staircase_is_no_success(start):
    def fun(x, xi):
        return np.sum(np.round(3 * (x - [1, -2, 0.5])) ** 2) + xi

    result = stochastic_sqp(
        fun, [4, 4, start], sampler=lambda rng, size: np.zeros(size), batch_size=1, maxfev=3000
    )
    assert result.fun == 0 or not result.success
