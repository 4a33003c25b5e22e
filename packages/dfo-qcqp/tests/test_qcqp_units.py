"""The objective's units change neither the answer nor the verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Outputs
from dfo_qcqp import szo_qq

quick = settings(derandomize=True, database=None, deadline=None, max_examples=12)


def run(factor, centre, noise=0.0, tol=None, offset=0.0, fails=lambda x: False, **keywords):
    """The point of the unit disc that is nearest to `centre`."""
    rng = np.random.default_rng(0)

    def plant(x):
        value = np.sum((x - centre) ** 2) + offset + noise * rng.uniform(-1, 1)
        return Outputs(np.nan if fails(x) else factor * value, ineq=[x @ x - 1])

    return szo_qq(
        plant,
        [0.1, -0.2],
        lipschitz=[20 * factor, 2],
        smoothness=[3 * factor, 2],
        noise=[noise * factor, 0],
        tol=tol and tol * factor,
        **keywords,
    )


@quick
@given(
    st.integers(-50, 40),
    st.sampled_from([0, 1e-6]),
    st.sampled_from([None, 1e-4]),
    st.integers(0, 99),
)
def test_a_power_of_two_in_the_objective_changes_no_evaluation(power, noise, tol, seed):
    centre = np.random.default_rng(seed).normal(size=2)
    plain, scaled = (run(factor, centre, noise, tol) for factor in (1.0, 2.0**power))
    assert np.array_equal(scaled.history.x, plain.history.x)
    assert (scaled.status, scaled.stationarity) == (plain.status, plain.stationarity * 2.0**power)


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("centre", "solution"), [([3, 4], [0.6, 0.8]), ([0.3, 0.4], [0.3, 0.4])])
def test_the_accuracy_is_the_same_in_any_units(factor, centre, solution):
    result = run(factor, centre)
    assert result.success
    assert result.x == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_tiny_objective_whose_first_differences_fail_is_not_solved_at_the_start(preset):
    calls = iter(range(10**6))
    result = run(1e-9, [3, 4], fails=lambda x: 1 < next(calls) < 8, preset=preset, maxfev=300)
    assert not result.success or result.x == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_large_constant_costs_only_the_digits_that_it_hides(preset):
    result = run(1, [3, 4], offset=1e10, preset=preset)
    assert result.success
    assert np.sum((result.x - [3, 4]) ** 2) == pytest.approx(16, abs=5e-3)
