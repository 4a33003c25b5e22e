"""`Outputs(residuals=...)`. The right answers come from SciPy's `curve_fit`, or from formulas."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint, curve_fit

from dfo_core import Outputs

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.lacks("sampled", "uncertain")]
verified = pytest.mark.lacks("safe")
accurate = pytest.mark.needs("accurate")
TIMES = np.linspace(0, 4, 30)


def decay(t, height, rate, floor):
    return height * np.exp(np.minimum(-rate * t, 100)) + floor


DATA = decay(TIMES, 2.5, 1.3, 0.5) + 0.05 * np.random.default_rng(0).normal(size=TIMES.size)
BEST, COVARIANCE = curve_fit(decay, TIMES, DATA, [1, 1, 1])


def misfit(x):
    return Outputs(residuals=decay(TIMES, *x) - DATA)


def test_the_objective_is_the_sum_of_squares_of_an_array_of_any_shape(solver):
    result = solver(lambda x: Outputs(residuals=[[x[0] - 1, 2], [x[1], 0]]), [0, 0.5], maxfev=20)
    assert result.residuals.tolist() == [result.x[0] - 1, 2, result.x[1], 0]
    assert result.fun == pytest.approx(result.residuals @ result.residuals, rel=1e-15)
    assert result.fun < 5.25


@verified
@accurate
@pytest.mark.parametrize("keywords", [{}, {"log_scale": True, "bounds": [(1e-3, 99)]}])
def test_the_jacobian_and_the_covariance_are_those_of_curve_fit(solver, keywords):
    result = pickle.loads(pickle.dumps(solver(misfit, [1, 1, 1], **keywords)))
    shape = np.exp(-BEST[1] * TIMES)
    jacobian = np.column_stack([shape, -BEST[0] * TIMES * shape, 1 + 0 * TIMES])
    assert result.success
    assert result.x == pytest.approx(BEST, rel=1e-4)
    assert result.residual_jac == pytest.approx(jacobian, abs=1e-3)
    assert result.covariance == pytest.approx(COVARIANCE, rel=2e-3)


@verified
@accurate
@settings(derandomize=True, database=None, deadline=None, max_examples=4)
@given(st.integers(-30, 30), st.integers(-20, 20))
def test_the_covariance_follows_the_units(solver, of_data, of_rate):
    units = np.array([1, 2.0**of_rate, 1])
    result = solver(lambda x: Outputs(residuals=2.0**of_data * misfit(x / units).residuals), units)
    assert result.covariance == pytest.approx(COVARIANCE * np.outer(units, units), rel=1e-2)


@verified
@accurate
@pytest.mark.parametrize(
    "merge", [lambda x: x[1] * x[3], lambda x: np.exp(x[1] + 2 * x[3] - 3), lambda x: x[1]]
)
@pytest.mark.parametrize("digits", [17, 6])
def test_parameters_that_act_only_together_are_not_identifiable(solver, merge, digits):
    def fun(x):
        values = decay(TIMES, x[0], merge(x), x[2])
        return Outputs(residuals=[float(f"{value:.{digits}g}") for value in values] - DATA)

    result = solver(fun, [1, 1, 1, 1])
    assert merge(result.x) == pytest.approx(BEST[1], rel=1e-2)
    is_lost = np.array([False, merge(np.ones(4)) != merge(np.array([1, 1, 1, 2])), False, True])
    assert np.array_equal(np.isinf(result.stderr), is_lost)
    assert np.array_equal(np.isinf(result.covariance), is_lost | is_lost[:, None])
    assert result.stderr[[0, 2]] == pytest.approx(np.sqrt(COVARIANCE.diagonal()[[0, 2]]), rel=0.02)
    assert "not identifiable" in result.message


@verified
@accurate
def test_a_fixed_variable_costs_no_degree_of_freedom(solver):
    result = solver(misfit, [1, 1, 0.5], bounds=[(0, 9), (0, 9), (0.5, 0.5)])
    expected = curve_fit(lambda t, *x: decay(t, *x, 0.5), TIMES, DATA, [1, 1])[1]
    assert result.covariance == pytest.approx(np.pad(expected, (0, 1)), rel=2e-3)
    assert np.isnan(result.residual_jac[:, 2]).all()


@pytest.mark.needs("grid", "accurate")
def test_a_stepped_parameter_is_taken_as_known(solver):
    result = solver(misfit, [1, 1, 1], granularity=[0, 0, 0.25])
    best, covariance = curve_fit(lambda t, *x: decay(t, *x, 0.5), TIMES, DATA, [1, 1])
    assert result.x == pytest.approx([*best, 0.5], rel=1e-4)
    assert result.covariance == pytest.approx(np.pad(covariance, (0, 1)), rel=2e-3)


@verified
def test_a_run_that_is_cut_short_gives_no_covariance(solver):
    result = solver(misfit, [1, 1, 1], maxfev=9)
    assert result.residuals.tolist() == misfit(result.x).residuals.tolist()
    assert result.covariance is None


@pytest.mark.needs("accurate", "equalities")
def test_a_fit_keeps_a_nonlinear_constraint_among_failures(solver):
    """The curve must pass through 3.2 at time zero, which is stated as a square."""

    def fun(x):
        fails = hash(tuple(x)) % 20 == 0 and np.abs(x - 1).max() > 1e-14
        return Outputs(residuals=misfit(x).residuals * (np.nan if fails else 1))

    through = NonlinearConstraint(lambda x: (x[0] + x[2]) ** 2, 3.2**2, 3.2**2)
    result = solver(fun, [1, 1, 1], constraints=through)
    rate, floor = curve_fit(lambda t, k, c: decay(t, 3.2 - c, k, c), TIMES, DATA, [1, 1])[0]
    assert result.success
    assert result.x == pytest.approx([3.2 - floor, rate, floor], rel=1e-3)


@verified
@accurate
def test_residuals_that_stay_large_are_fitted(solver):
    """The function of Brown and Dennis, on which plain Gauss-Newton steps crawl."""
    t = np.arange(1, 21) / 5

    def fun(x):
        parts = x[0] + t * x[1] - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)
        return Outputs(residuals=parts[0] ** 2 + parts[1] ** 2)

    result = solver(fun, [25, 5, -5, -1], maxfev=600)
    assert result.success
    assert result.fun == pytest.approx(85822.2, rel=1e-6)


@verified
@accurate
def test_noisy_residuals_give_the_answer_within_its_error_bars(solver):
    rng = np.random.default_rng(1)
    result = solver(
        lambda x: Outputs(residuals=misfit(x).residuals + 1e-4 * rng.normal(size=30)), [1, 1, 1]
    )
    deviations = np.sqrt(COVARIANCE.diagonal())
    assert (np.abs(result.x - BEST) < deviations).all()
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx(deviations, rel=0.1)


@pytest.mark.needs("derivatives", "accurate")
def test_jac_can_give_the_jacobian_of_the_residuals(solver):
    def jac(x):
        shape = np.exp(-x[1] * TIMES)
        return Outputs(residuals=np.column_stack([shape, -x[0] * TIMES * shape, 1 + 0 * TIMES]))

    result = solver(misfit, [1, 1, 1], jac=jac)
    assert result.x == pytest.approx(BEST, rel=1e-5)
    assert result.nfev < 0.7 * solver(misfit, [1, 1, 1]).nfev


@verified
@accurate
def test_a_resumed_fit_reads_its_residuals_from_the_journal(solver, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return misfit(x)

    solver(fun, [1, 1, 1], journal=tmp_path / "run", maxfev=12)
    resumed, whole = solver(fun, [1, 1, 1], journal=tmp_path / "run"), solver(misfit, [1, 1, 1])
    assert len(calls) == whole.nfev
    assert np.array_equal(resumed.history.x, whole.history.x)
    assert np.array_equal(resumed.covariance, whole.covariance)


@pytest.mark.exact_start("its function recognises the start")
@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (lambda x: Outputs(1.0, residuals=x), TypeError, "either objective or residuals"),
        (lambda x: Outputs(ineq=[]), TypeError, "either objective or residuals"),
        (lambda x: Outputs(residuals=[]), ValueError, "residuals is empty"),
        (lambda x: Outputs(residuals=[1j]), TypeError, "residuals must consist of real"),
        (lambda x: Outputs(residuals=[x[0]] * (1 + (x[0] != 1))), ValueError, "from 1 to 2"),
    ],
)
def test_bad_residuals_are_named(solver, fun, error, message):
    with pytest.raises(error, match=message):
        solver(fun, [1.0])
