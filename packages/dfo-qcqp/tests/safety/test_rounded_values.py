"""Rounding that no keyword declares, constants that are loose, and starts without a slope."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Outputs
from dfo_qcqp import szo_qq

quick = settings(derandomize=True, database=None, deadline=None, max_examples=25)
TARGET = np.array([-1.5, 2.0])


def run(measure, looseness=1, **keywords):
    """The nearest point of the unit disc, which is `TARGET / 2.5`."""

    def plant(x):
        objective, radius = measure(np.sum((x - TARGET) ** 2), x @ x)
        return Outputs(objective, ineq=[radius - 1])

    lipschitz = looseness * np.array([7, 2])
    return szo_qq(plant, [0.3, -0.1], lipschitz=lipschitz, smoothness=2, **keywords)


def true_eta(result):
    x, (multiplier,) = result.x, result.multipliers[0]
    return max(2 * np.linalg.norm(x - TARGET + multiplier * x), multiplier * (1 - x @ x))


@quick
@given(
    st.sampled_from([0, 30, 2e3, 7e5]),
    st.sampled_from([".6g", ".4e", ".3f", ".9g"]),
    st.sampled_from([1, 40, 1000]),
    st.sampled_from([None, 1e-2]),
    st.sampled_from(["default", "paper"]),
)
def test_the_certificate_and_safety_allow_for_printed_digits(offset, form, looseness, tol, preset):
    def measure(f, radius):
        return float(format(offset + f, form)), float(format(radius, form))

    result = run(measure, looseness, tol=tol, preset=preset, maxfev=300)
    assert true_eta(result) <= result.stationarity
    assert np.sum(result.history.x**2, axis=1).max() <= 1
    assert not result.success or true_eta(result) < 2.5


@pytest.mark.parametrize("looseness", [1, 30, 1000])
def test_six_digits_are_named_and_cost_only_the_accuracy_that_they_hide(looseness):
    result = run(lambda f, radius: (float(f"{200 + f:.6g}"), radius), looseness)
    assert result.success
    assert result.x == pytest.approx(TARGET / 2.5, abs=0.03)
    assert result.rounding == pytest.approx([1e-3, 0])
    assert "rounded, the objective to 0.001" in result.message


def test_exact_values_from_a_round_start_are_not_called_rounded():
    result = run(lambda f, radius: (f, radius))
    assert (result.rounding.tolist(), "look rounded" in result.message) == ([0, 0], False)


@pytest.mark.parametrize(("noise", "succeeds"), [(1e-3, True), (0.2, False)])
@pytest.mark.parametrize("looseness", [1, 100, 1e4])
def test_a_loose_lipschitz_constant_does_not_change_the_verdict(noise, succeeds, looseness):
    rng = np.random.default_rng(0)
    result = run(lambda *values: values + rng.uniform(-noise, noise, 2), looseness, noise=noise)
    assert result.success == succeeds


@pytest.mark.parametrize(
    ("objective", "lowest"),
    [
        (lambda x: x[0] * x[1], -0.5),
        (lambda x: x @ x - 3 * x[0] * x[2], -0.5),
        (lambda x: -x @ x, -1),
    ],
)
def test_a_start_on_a_saddle_or_a_maximum_is_left(objective, lowest):
    result = szo_qq(
        lambda x: Outputs(objective(x), ineq=[x @ x - 1]), np.zeros(3), lipschitz=6, smoothness=5
    )
    assert (result.success, result.fun) == (True, pytest.approx(lowest, abs=1e-4))
    assert result.history.ineq.max() < 0
