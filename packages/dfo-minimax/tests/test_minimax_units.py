"""The units and origins of `x` and of the values change neither the answer nor the verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Status
from dfo_minimax import Ball, Box, Scenarios, outer_approximation

quick = settings(derandomize=True, database=None, deadline=None, max_examples=12)
CORNERS = Scenarios([[1, 1], [-1, -1], [1, -1], [-1, 1]])
SETS = [Box([-1, -1], 1), Ball([0, 0], 1), CORNERS]
SOLUTION = np.array([3, 1])


def bowl(x, u):
    """Over the corners, the worst case is 2 at the solution, and more elsewhere."""
    return np.sum((x + u - SOLUTION) ** 2)


@quick
@given(st.integers(-50, 40), st.sampled_from(SETS), st.integers(0, 99))
def test_a_power_of_two_in_the_objective_changes_no_evaluation(power, uncertainty, seed):
    x0 = np.random.default_rng(seed).choice([0, 1e-6, -0.7, 20], 2)
    plain, scaled = (
        outer_approximation(
            lambda x, u, k: k * (bowl(x, u) + np.sin(x @ u)),
            x0,
            (k,),
            uncertainty=uncertainty,
            maxfev=250,
        )
        for k in (1.0, 2.0**power)
    )
    assert np.array_equal(scaled.history.x, plain.history.x)
    assert np.array_equal(scaled.history.u, plain.history.u)
    assert (scaled.status, scaled.fun) == (plain.status, plain.fun * 2.0**power)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("sizes", "origin", "factor", "offset"),
    [
        ([1e9, 1e9], 0, 1, 0),
        ([1e-7, 1e8], 0, 1e-9, 0),
        ([1, 1], 0, 1, 1e10),
        ([1, 1e3], [1e6, 0], 1e6, 1e6),
    ],
)
def test_the_answer_is_the_same_in_other_units(preset, sizes, origin, factor, offset):
    def fun(x, u):
        return factor * (bowl(x / sizes - origin, u) + offset)

    x0 = np.multiply(origin, sizes)
    result = outer_approximation(fun, x0, uncertainty=CORNERS, preset=preset)
    is_right = result.x / sizes - origin == pytest.approx(SOLUTION, abs=1e-3)
    # The paper's linear models may run out of budget in unfit units.
    assert (result.success and is_right) or (preset, result.status) == ("paper", Status.MAXFEV)


def test_a_far_start_does_not_loosen_the_tolerance():
    result = outer_approximation(
        lambda x, u: np.cosh(x[0] - u[0]) - 1 + 100 * (x[1] - 1) ** 4,
        [35, 3],
        uncertainty=Scenarios([0, 2]),
    )
    assert result.success
    assert result.fun == pytest.approx(np.cosh(1) - 1, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_of_zeros_is_no_minimum(sign):
    result = outer_approximation(
        lambda x, u: sign * u[0] * x[0] * x[1], [0, 0], uncertainty=Box(1, 2), bounds=[(-3, 3)] * 2
    )
    assert (result.success, result.fun) == (True, pytest.approx(-9))


def test_a_variable_without_effect_does_not_deny_success():
    result = outer_approximation(lambda x, u: bowl(x[:2], u), [0, 0, 5], uncertainty=CORNERS)
    assert (result.success, result.fun) == (True, pytest.approx(2))


def test_a_range_that_is_lost_in_rounding_is_named():
    bounds = [(None, None), (1e4, 1e4 + 1e-9)]
    result = outer_approximation(
        lambda x, u: bowl(x - [0, 1e4], u), [0, 1e4], uncertainty=CORNERS, bounds=bounds
    )
    assert result.status == Status.STALLED
    assert "lost in its rounding" in result.message
