"""The quasi-Newton steps that `log_ds` takes with many variables."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs
from dfo_directsearch import log_ds

N = 40
SHARES = np.linspace(0.1, 2, N) ** 2
# By Lagrange, each thickness is in proportion to the fourth root of its share.
LIGHTEST = np.mean(SHARES**0.25) ** (4 / 3)


def mast(x):
    return Outputs(x.mean(), ineq=np.mean(SHARES / x**3) - 1)


def size_mast(fun, **keywords):
    return log_ds(fun, np.full(N, 2.0), bounds=[(0.1, 5)] * N, **keywords)


def gradients_to_reach(result, level):
    history = result.history
    return np.flatnonzero((history.fun <= level) & (history.maxcv < 1e-5))[0] / (N + 1)


def test_a_structure_is_sized_within_a_few_gradients():
    result = size_mast(mast)
    assert result.success
    assert result.fun == pytest.approx(LIGHTEST, rel=1e-5)
    assert gradients_to_reach(result, 1.001 * LIGHTEST) < 11


def test_neighbours_that_are_coupled_cost_far_less_than_a_gradient_each():
    def string(x):
        return (N + 1) * np.square(np.diff(x, prepend=0, append=0)).sum() / 2 - 8 * x.sum() / (
            N + 1
        )

    least = -8 / 3 * (1 - 1 / (N + 1) ** 2)
    result = log_ds(string, np.zeros(N))
    assert result.fun == pytest.approx(least, rel=1e-6)
    assert gradients_to_reach(result, 0.999 * least) < 15


def test_variables_that_rest_on_their_bounds_are_not_paid_for_at_each_step():
    def fun(x):
        return 20 * np.square(x[1:4] - x[:3] ** 2).sum() + np.square(x[:4] - 1).sum() + x[4:].sum()

    result = log_ds(fun, np.full(N, 0.1), bounds=[(0, 3)] * N)
    assert result.fun == pytest.approx(0, abs=1e-6)
    assert result.nit > 10
    assert gradients_to_reach(result, 1e-4) < 9


def test_six_printed_digits_lengthen_the_differences():
    def printed(x):
        exact = mast(x)
        return Outputs(float(f"{exact.objective:.5e}"), ineq=float(f"{1 + exact.ineq:.5e}") - 1)

    assert gradients_to_reach(size_mast(printed, maxfev=600), 1.002 * LIGHTEST) < 14


def test_failures_by_chance_cost_little():
    def fun(x):
        return np.nan if zlib.crc32(x.tobytes()) % 20 == 0 and np.ptp(x) else mast(x)

    assert gradients_to_reach(size_mast(fun, maxfev=700), 1.001 * LIGHTEST) < 14


def test_a_kept_curved_constraint_is_never_crossed():
    def weight(x):
        assert np.mean(SHARES / x**3) <= 1
        return x.mean()

    kept = NonlinearConstraint(lambda x: np.mean(SHARES / x**3), -np.inf, 1, keep_feasible=True)
    result = size_mast(weight, constraints=kept, maxfev=800)
    assert result.fun == pytest.approx(LIGHTEST, rel=2e-3)


@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(st.integers(0, 10**6), st.integers(14, 18))
def test_a_mixture_keeps_its_sum(seed, size):
    curvatures = np.random.default_rng(seed).uniform(1, 10, size)

    def fun(x):
        assert x.sum() == pytest.approx(1, abs=1e-12)
        return curvatures @ x**2

    whole = LinearConstraint(np.ones(size), 1, 1, keep_feasible=True)
    result = log_ds(fun, np.full(size, 1 / size), bounds=[(0, 1)] * size, constraints=whole)
    assert result.success
    assert result.fun == pytest.approx(1 / (1 / curvatures).sum(), rel=1e-5)
