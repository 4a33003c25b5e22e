"""The fit's error bounds hold, and the points that it chooses settle what it is asked."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core._numerics.taylor_fit import TaylorFit

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def fit_to(fun, steps):
    return TaylorFit(steps, np.array([[fun(step)] for step in steps]), np.zeros(1), np.ones(1))


def drawn(seed, size):
    """A function with terms of all degrees, its gradient and its Hessian at zero."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(size + 1, size))
    return lambda x: np.expm1(rows @ x).sum(), rows.sum(axis=0), rows.T @ rows, rng


@quick
@given(st.integers(0, 999), st.integers(1, 4), st.floats(-3, -1))
def test_the_errors_are_within_a_few_times_their_estimates(seed, size, decades):
    fun, gradient, hessian, rng = drawn(seed, size)
    fit = fit_to(fun, 10**decades * rng.normal(size=(2 * (size + 1) * (size + 2), size)))
    step = 10**decades * rng.normal(size=(1, size))
    error = fit.models.values_at(step)[0, 0] - (gradient + hessian @ step[0] / 2) @ step[0]
    assert abs(error) <= 8 * fit.amplitude * fit.spread(fit.terms(step))[0]


@quick
@given(st.integers(0, 999), st.integers(2, 4))
def test_points_on_the_axes_leave_just_the_mixed_terms_to_pay_for(seed, size):
    fun, _, hessian, _ = drawn(seed, size)
    axes, (first, second) = 1e-3 * np.eye(size), np.triu_indices(size, 1)
    steps, pairs = np.vstack([axes, -axes]), axes[first] + axes[second]
    fit, asked = fit_to(fun, steps), np.vstack([steps, pairs])
    chosen = fit.choose(fit.terms(asked), np.full(len(asked), 1e-7), asked, len(asked))
    assert sorted(chosen) == [*range(len(steps), len(asked))]
    assert fit_to(fun, asked).models.hessians[0] == pytest.approx(hessian, abs=0.1)


def test_no_points_are_chosen_if_none_would_help():
    fit = fit_to(np.sum, steps := np.array([[1e-3, 0.0], [-1e-3, 0.0]]))
    assert (
        fit.choose(fit.terms(np.array([[0.0, 1e-3]])), np.array([1e-6]), steps / 2, len(steps))
        is None
    )
