"""The regression behind the Bayesian search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from dfo_core.engine import GaussianProcess


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4), st.integers(3, 20), st.booleans())
def test_the_gradient_of_the_misfit_is_that_of_its_values(seed, size, count, has_trend):
    rng, model = np.random.default_rng(seed), GaussianProcess(size)
    model.fit(rng.random((count, size)), rng.normal(size=count), True, has_trend)
    logs = rng.uniform(-2, 0, size + 1)
    slopes = approx_fprime(logs, lambda at: model._misfit(at)[0], 1e-7)
    assert model._misfit(logs)[1] == pytest.approx(slopes, abs=1e-4)


def test_a_variable_without_effect_is_learnt():
    places, others = np.random.default_rng(0).random((2, 30, 4))
    model = GaussianProcess(4)
    model.fit(places, np.sin(8 * places[:, 0]))
    means, deviations = model.predict(others)
    assert means == pytest.approx(np.sin(8 * others[:, 0]), abs=0.15)
    assert model.predict(others + np.array([2, 0, 0, 0]))[1].min() > 3 * deviations.max()


def test_a_single_spike_does_not_lift_its_surroundings():
    places = np.linspace(0, 1, 21)[:, None]
    values = places[:, 0] + 5.0 * (np.arange(21) == 10)
    model = GaussianProcess(1)
    model.fit(places, values, has_spikes=True)
    assert model.predict(np.array([[0.48]]))[0] == pytest.approx(0.48, abs=0.05)


@pytest.mark.parametrize("count", [1, 5])
def test_equal_values_at_one_place_are_predicted(count):
    model = GaussianProcess(2)
    model.fit(np.zeros((count, 2)), np.full(count, 3.0), has_spikes=True)
    assert model.predict(np.ones((1, 2)))[0] == pytest.approx(3)
