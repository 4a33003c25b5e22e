import zlib

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from benchmarks import noise_levels
from dfo_core import Noise, Outputs, Status
from dfo_sqp import rsqp

presets = pytest.mark.parametrize("preset", ["default", "paper"])


def on_disc(level, seed=0, repeats=False):
    """The minimum is -3, at -(1, 2, 2) / 3."""
    shared = np.random.default_rng(seed)

    def fun(x):
        rng = np.random.default_rng([seed, zlib.crc32(x.tobytes())]) if repeats else shared
        errors = rng.uniform(-level, level, 2)
        return Outputs(x @ [1, 2, 2] + errors[0], ineq=x @ x - 1 + errors[1])

    return fun


@presets
@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("level", [1e-7, 1e-3])
def test_from_values_alone_it_stops_at_the_noise_floor(preset, repeats, told, level):
    keywords = {"noise": level if told else "auto", "feasibility_tol": 3 * level, "preset": preset}
    result = rsqp(on_disc(level, repeats=repeats), [0.5, 0, 0], **keywords)
    assert result.success
    assert result.status == Status.NOISE_FLOOR or level < 1e-6
    assert result.x @ [1, 2, 2] == pytest.approx(-3, abs=10 * level)
    assert result.noise.values == pytest.approx([level] * 2, rel=0 if told else 2)
    assert result.noise.values.min() > level / 3
    assert result.nfev < 400


def test_the_returned_value_is_not_a_lucky_one():
    luck = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        result = rsqp(lambda x, rng=rng: x @ x + rng.uniform(-1e-3, 1e-3), [1, 2], noise=1e-3)
        luck.append(result.fun - result.x @ result.x)
    # The least of the values seen would average about -0.9e-3.
    assert abs(np.mean(luck)) < 0.35e-3


def test_looking_for_noise_costs_a_clean_problem_next_to_nothing():
    for fun, x0 in ((rosen, [-1.2, 1]), (on_disc(0.0), [0.5, 0, 0])):
        automatic, told = rsqp(fun, x0), rsqp(fun, x0, noise=0)
        assert automatic.status == Status.CONVERGED
        assert automatic.nfev <= told.nfev + 8
        assert not automatic.noise.values.any()


def test_exact_gradients_lead_far_below_the_noise_of_the_values():
    rng = np.random.default_rng(0)
    result = rsqp(
        lambda x: np.sum(np.cosh(x - 1)) + rng.uniform(-1e-2, 1e-2),
        [3, -1],
        jac=lambda x: np.sinh(x - 1),
        noise=1e-2,
    )
    assert result.x == pytest.approx([1, 1], abs=1e-5)


def test_noise_in_given_derivatives_is_estimated():
    rng = np.random.default_rng(0)
    result = rsqp(lambda x: x @ x, [3, -1, 2], jac=lambda x: 2 * x + rng.uniform(-1e-2, 1e-2, 3))
    assert (result.status, result.success) == (Status.NOISE_FLOOR, True)
    assert 2e-3 < result.noise.derivatives[0] < 4e-2
    assert result.fun < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("where", ["values", "derivatives"])
def test_an_exact_constraint_is_met_although_the_objective_is_noisy(where, seed):
    rng, told = np.random.default_rng(seed), where == "values"
    result = rsqp(
        lambda x: np.sum((x - [1, 2, 3]) ** 2) + told * rng.uniform(-1e-2, 1e-2),
        [0.1] * 3,
        jac=None if told else lambda x: 2 * (x - [1, 2, 3]) + rng.uniform(-0.1, 0.1, 3),
        constraints={"type": "ineq", "fun": lambda x: 4 - x @ x},
        noise=1e-2 if told else "auto",
    )
    assert result.success
    assert result.fun == pytest.approx((np.sqrt(14) - 2) ** 2, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_slope_that_noise_hides_at_the_first_scale_is_found(seed):
    rng = np.random.default_rng(seed)
    result = rsqp(lambda x: np.sum((x - 1000) ** 2) / 1e4 + rng.uniform(-0.1, 0.1), [0, 0])
    assert result.fun < 2


def test_steep_exact_gradients_are_not_taken_for_noisy():
    assert rsqp(rosen, [1e3, 1e3], jac=rosen_der, maxfev=5000).status == Status.CONVERGED


def test_each_variable_gets_a_difference_step_for_its_own_curvature():
    rng = np.random.default_rng(0)
    result = rsqp(lambda x: (x - 2) ** 2 @ [1, 1e4] + rng.uniform(-1e-4, 1e-4), [1, 1], noise=1e-4)
    assert result.x == pytest.approx([2, 2], abs=1e-2)
    flat, steep = np.ptp(result.history.x[-5:], axis=0)
    assert flat > 5 * steep


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@presets
def test_the_error_falls_with_the_noise_as_in_section_4(preset):
    problems = ["HS11", "HS22", "HS43", "HS66", "MADSEN"]
    errors, violations, iterations = np.transpose(
        [noise_levels.medians(problems, level, 1, preset) for level in (1e-8, 1e-5, 1e-2)]
    )
    assert np.all(errors[1:] > 10 * errors[:-1])
    assert np.all(violations <= [3e-8, 3e-5, 3e-2])
    assert iterations.max() < 100


@presets
@pytest.mark.parametrize("level", [0, 1e-2])
@pytest.mark.parametrize("seed", range(3))
def test_the_degenerate_example_of_section_3_4_ends_near_its_solution(preset, level, seed):
    """At the solution (0, 0.01), noise of 1e-2 can wipe out a constraint's gradient."""
    rng = np.random.default_rng(seed)

    def noisy(values):
        values = values + rng.uniform(-level, level, np.shape(values))
        return Outputs(values[0], ineq=values[1:])

    result = rsqp(
        lambda x: noisy([x.sum(), 1e-4 - x[1] ** 2, -(x[1] ** 2) / 2 - x[0] * x[1]]),
        [1, 1],
        jac=lambda x: noisy([[1, 1], [0, -2 * x[1]], [-x[1], -x[0] - x[1]]]),
        bounds=[(0, None)] * 2,
        noise=Noise(level, level),
        feasibility_tol=2 * level + 1e-10,
        preset=preset,
    )
    assert result.success
    # Within the noise, every x₂ up to its square root looks alike.
    assert result.x == pytest.approx([0, 0.01], abs=2 * level**0.5 + 1e-6)
    assert result.nit < 100


@pytest.mark.parametrize("noise", [-1, "high", None, [1e-3] * 3])
def test_a_bad_noise_is_named(noise):
    with pytest.raises((ValueError, TypeError), match="noise"):
        rsqp(on_disc(0.0), [0, 0, 0], noise=noise)
