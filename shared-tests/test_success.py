"""`success` is true only at a minimum, and a right answer gets it, in any units."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from dfo_core import Outputs, Status
from problems import CENTRE, START, bowl, valley

pytestmark = pytest.mark.lacks("sampled", "uncertain", "safe")


def assert_honest(solver, result, is_right):
    """The default presets must also find the answer."""
    if "accurate" in solver.supports:
        assert is_right
        assert result.success
    assert is_right or not result.success


def one_in(count, x):
    return zlib.crc32(np.asarray(x).tobytes()) % count == 0


@pytest.mark.parametrize("size", [1e-8, 1e5, 1e10])
def test_a_start_at_zero_takes_its_size_from_the_bounds_and_the_values(solver, size):
    result = solver(lambda x: bowl(x / size), [0, 0], bounds=[(0, 5 * size)] * 2)
    assert_honest(solver, result, result.fun < 1e-4)


@pytest.mark.parametrize("constant", [1e9, -1e10])
def test_a_large_constant_does_not_hide_the_minimum(solver, constant):
    result = solver(lambda x: constant + 50 * bowl(x), START)
    assert_honest(solver, result, bowl(result.x) < 1e-3)


@pytest.mark.parametrize("origin", [300, -2e6])
def test_a_distant_origin_does_not_hide_the_minimum(solver, origin):
    result = solver(lambda x: valley(x - origin), np.add(START, origin), maxfev=3000)
    assert_honest(solver, result, result.fun < 1e-3)


def test_a_small_start_in_fresh_noise_is_no_minimum(solver):
    rng = np.random.default_rng(3)
    result = solver(lambda x: bowl(x) + rng.normal(scale=0.05), [0.004, 0.01], maxfev=3000)
    assert bowl(result.x) < 0.1 or not result.success


@pytest.mark.needs("accurate")
@pytest.mark.parametrize("seed", range(3))
def test_probes_in_noise_do_not_pass_over_the_range_of_a_periodic_function(solver, seed):
    rng = np.random.default_rng(seed)

    def loss(x):
        return np.mean(1 - np.cos(x - [1.4, -1.1])) / 2

    result = solver(lambda x: loss(x) + rng.normal(0, 0.012), [0.01, 0.02], maxfev=1500)
    assert np.abs(result.history.x).max() < 1e4
    assert loss(result.x) < 0.03 or not result.success


@pytest.mark.needs("accurate")
def test_noise_is_averaged_before_a_success(solver):
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        result = solver(lambda x, rng=rng: bowl(x) + rng.normal(scale=0.05), START, maxfev=5000)
        assert result.status == Status.NOISE_FLOOR
        errors.append(bowl(result.x))
    assert np.median(errors) < 0.05 / 4


@pytest.mark.parametrize("digits", [3, 4, 6])
def test_printed_digits_are_no_plateau(solver, digits):
    result = solver(lambda x: float(f"{3 + bowl(x):.{digits - 1}e}"), START, maxfev=3000)
    assert_honest(solver, result, bowl(result.x) < 30 * 10.0**-digits)


@pytest.mark.parametrize("stand_in", [1e6, 1e10, 1e30])
def test_a_stand_in_for_failures_is_not_taken_for_noise(solver, stand_in):
    def fun(x):
        return stand_in if one_in(6, x) and np.abs(x - START).max() > 1e-14 else bowl(x)

    result = solver(fun, START)
    assert result.fun <= bowl(START)
    assert_honest(solver, result, result.fun < 1e-4)
    # It takes a second value to tell a stand-in.
    assert "stands for a failure" in result.message or sum(result.history.fun == stand_in) < 2


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "least"),
    [
        (lambda x: (x @ x) ** 2 - x[0] * x[1], [0, 0], None, -1 / 16),
        (lambda x: (x @ x) ** 2 / 8 - x.prod(), [0, 0, 0], [(0, None)] * 3, -2 / 27),
        (lambda x: (x @ x - 1) ** 2, [0, 0], None, 0),
        (lambda x: (x[0] * x[1] - 2) ** 2 + (x[0] - x[1]) ** 2, [0, 0], None, 0),
    ],
    ids=["saddle", "product", "peak", "factors"],
)
def test_a_symmetric_start_is_no_minimum(solver, fun, x0, bounds, least):
    result = solver(fun, x0, bounds=bounds, maxfev=3000)
    assert_honest(solver, result, result.fun < least + 1e-4)


@pytest.mark.needs("equalities")
def test_the_highest_point_of_a_sphere_is_no_minimum(solver):
    result = solver(lambda x: Outputs(x[2], eq=x @ x - 4), [0, 0, 2], maxfev=3000)
    assert_honest(solver, result, result.fun < -1.999)


@pytest.mark.needs("equalities")
def test_equal_weights_are_no_minimum_of_a_concave_cost(solver):
    simplex = {"bounds": [(0, 1)] * 3, "constraints": LinearConstraint(np.ones(3), 1, 1)}
    result = solver(lambda x: -(x @ x), np.full(3, 1 / 3), **simplex)
    assert_honest(solver, result, result.fun < -0.999)


@pytest.mark.parametrize("x0", [[-4, -3], [6, 7]])
def test_the_flank_of_a_well_is_no_minimum(solver, x0):
    result = solver(lambda x: 1 - np.exp(-bowl(x)), x0, maxfev=3000)
    assert result.fun < 1e-4 or not result.success


def test_an_oblique_plateau_is_no_minimum(solver):
    def fun(x):
        return (x[0] - x[1]) ** 2 + (np.tanh(x[0] + x[1]) - 0.5) ** 2

    result = solver(fun, [7, 6], maxfev=3000)
    assert result.fun < 1e-4 or not result.success


def test_a_dip_between_a_low_and_a_high_plateau_is_not_stepped_over(solver):
    def fun(x):
        return 9 * (x[0] - 3 * x[1]) ** 2 + (np.tanh(3 * x[0] + x[1]) - 0.5) ** 2

    result = solver(fun, [3.3, 1.1], maxfev=3000)
    assert result.fun < 1e-4 or not result.success


@pytest.mark.parametrize("seed", [0, 2, 3, 34])
def test_a_product_of_three_zeros_is_no_minimum_in_noise(solver, seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return (x @ x) ** 2 / 20 - x.prod() + rng.uniform(-1e-5, 1e-5)

    result = solver(fun, [0, 0, 0], bounds=[(0, None)] * 3, x_scale=[1e-3, 1e3, 1e4], maxfev=1500)
    assert result.fun < -0.01 or not result.success


@pytest.mark.needs("accurate")
def test_a_whole_line_of_minima_is_a_success(solver):
    result = solver(lambda x: (x[0] + 2 * x[1] - 3) ** 2 + 1, START)
    assert (result.success, result.fun) == (True, pytest.approx(1))


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("unit", [1e-9, 1e11])
def test_the_feasibility_tolerance_follows_the_size_of_a_constraint(solver, unit):
    result = solver(lambda x: Outputs(bowl(x), ineq=unit * (x @ x - 1)), START)
    is_right = abs(result.x @ result.x - 1) < 1e-4 and result.fun < (np.sqrt(5) - 1) ** 2 + 1e-3
    assert_honest(solver, result, is_right)


@pytest.mark.needs("accurate", "inequalities")
def test_a_given_feasibility_tolerance_is_absolute(solver):
    result = solver(lambda x: Outputs(bowl(x), ineq=1e-9 * (x @ x)), START, feasibility_tol=1e-6)
    assert result.success
    assert result.maxcv <= 1e-6


@pytest.mark.needs("accurate", "equalities")
def test_an_equality_in_printed_digits_is_met_to_its_last_digit(solver):
    def fun(x):
        return Outputs(bowl(x), eq=float(f"{40 * (x @ x):.6e}") - 40.0000017)

    result = solver(fun, START)
    assert result.success
    assert result.x == pytest.approx(CENTRE / np.sqrt(5), abs=3e-3)


def test_the_edge_of_a_failing_region_is_no_success(solver):
    result = solver(lambda x: bowl(x) if x.sum() < 1 else np.nan, START, maxfev=3000)
    assert not result.success
    assert "failed" in result.message


@pytest.mark.needs("accurate")
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(exponent=st.integers(-60, 40), seed=st.integers(0, 100))
def test_a_power_of_two_in_the_objective_changes_no_evaluation(solver, exponent, seed):
    rng = np.random.default_rng(seed)
    x0, constant = rng.normal(size=2) * rng.integers(2, size=2), rng.choice([0, 100])
    has_disc = "inequalities" in solver.supports and seed % 2

    def run(factor):
        def fun(x):
            return Outputs(factor * (valley(x) + constant), ineq=[x @ x - 1] * has_disc)

        return solver(fun, x0, maxfev=400)

    plain, scaled = run(1.0), run(2.0**exponent)
    assert np.array_equal(plain.history.x, scaled.history.x)
    assert (plain.status, plain.fun * 2.0**exponent) == (scaled.status, scaled.fun)
