"""A fit's digits and standard errors, against the closed forms of linear least squares."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit

from dfo_core import Outputs

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.lacks("sampled", "uncertain", "safe"),
    pytest.mark.needs("accurate"),
]
T = np.linspace(0, 1, 25)
SCATTER = np.random.default_rng(3).normal(size=T.size)
POWERS = np.vander(T, 3, increasing=True)
PARABOLA = POWERS @ [1, -2, 3] + 0.05 * SCATTER


def linear_fit(columns, data):
    """The parameters and their covariance."""
    inverse = np.linalg.pinv(columns)
    residuals = columns @ inverse @ data - data
    return inverse @ data, inverse @ inverse.T * (residuals @ residuals) / -np.diff(columns.shape)


def parabola(x):
    return Outputs(residuals=POWERS @ x - PARABOLA)


@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(
    st.sampled_from([(1, 1.6e9, 3e3), (1, 6e4, 0.5), (2, 1980, 30), (3, 1980, 30)]), st.booleans()
)
def test_a_polynomial_far_from_its_origin_has_its_digits_and_errors(solver, case, is_blank):
    degree, origin, span = case
    times, data = origin + span * T, np.exp(T) + 0.05 * SCATTER
    near, covariance = linear_fit(np.vander(T, degree + 1), data)
    result = solver(
        lambda x: Outputs(residuals=np.polyval(x, times) - data), np.full(degree + 1, 1 - is_blank)
    )
    error = np.sqrt(covariance[0, 0]) / span**degree
    assert result.success
    assert result.x[0] == pytest.approx(near[0] / span**degree, abs=error / 50)
    assert result.stderr[0] == pytest.approx(error, rel=0.05)


def test_a_peak_far_from_zero_costs_about_as_much_as_a_near_one(solver):
    def fit(origin):
        def bell(x):
            return x[0] * np.exp(-(((origin + 500 * T - x[1]) / x[2]) ** 2))

        data = bell([4, origin + 230, 60]) + 0.05 * SCATTER
        return solver(lambda x: Outputs(residuals=bell(x) - data), [3, origin + 260, 80])

    near, far = fit(0), fit(1.5e9)
    assert far.success
    assert far.x - [0, 1.5e9, 0] == pytest.approx(near.x, rel=1e-4)
    assert far.stderr == pytest.approx(near.stderr, rel=0.03)
    assert far.nfev < 3 * near.nfev


def test_absolute_sigma_leaves_out_the_scatter(solver):
    result = solver(parabola, [1, 1, 1], absolute_sigma=True)
    assert result.covariance == pytest.approx(np.linalg.inv(POWERS.T @ POWERS), rel=1e-3)
    assert result.stderr == pytest.approx(np.sqrt(result.covariance.diagonal()))
    with pytest.raises(TypeError, match="absolute_sigma"):
        solver(parabola, [1, 1, 1], absolute_sigma="yes")


@pytest.mark.parametrize("is_absolute", [False, True])
def test_an_exact_fit_is_a_success_and_has_errors_only_from_sigma(solver, is_absolute):
    result = solver(
        lambda x: Outputs(residuals=[(x[0] * x[1] - 6) / 0.1, (x[1] - 2) / 0.2]),
        [1, 1],
        absolute_sigma=is_absolute,
    )
    assert (result.success, result.degrees_of_freedom) == (True, 0)
    assert result.stderr == pytest.approx([0.0925**0.5, 0.2] if is_absolute else [np.inf] * 2, 1e-3)


def test_a_parameter_at_a_bound_is_taken_as_fixed_and_named(solver):
    result = solver(parabola, [1, 1, 1], bounds=[(-9, 9), (-9, 9), (0, 2)])
    best, covariance = linear_fit(POWERS[:, :2], PARABOLA - 2 * T**2)
    assert result.x == pytest.approx([*best, 2], rel=1e-4)
    assert result.covariance == pytest.approx(np.pad(covariance, (0, 1)), rel=1e-2)
    assert result.degrees_of_freedom == T.size - 2
    assert "x[2] as fixed at a bound" in result.message


@pytest.mark.needs("equalities")
@pytest.mark.parametrize(
    "limit",
    [
        LinearConstraint([1, 1, 1], 1.5, 1.5),
        LinearConstraint([1, 1, 1], ub=1.5),
        NonlinearConstraint(lambda x: np.exp(x.sum()), -np.inf, np.exp(1.5)),
    ],
)
def test_the_covariance_lies_in_the_face_of_an_active_constraint(solver, limit):
    face = null_space(np.ones((1, 3)))
    best, covariance = linear_fit(POWERS @ face, PARABOLA - POWERS @ np.full(3, 0.5))
    result = solver(parabola, [0.4, 0.4, 0.4], constraints=limit)
    assert result.x == pytest.approx(0.5 + face @ best, rel=1e-3)
    assert result.covariance == pytest.approx(face @ covariance @ face.T, rel=1e-2)
    assert result.degrees_of_freedom == T.size - 2


@pytest.mark.needs("equalities")
def test_an_equality_can_remove_the_direction_that_the_data_leave_free(solver):
    def misfit(x):
        return Outputs(residuals=x[0] - x[1] - SCATTER)

    free = solver(misfit, [1, 2])
    tied = solver(misfit, [1, 2], constraints=LinearConstraint([1, 1], 3, 3))
    assert "x[0] and x[1] are not identifiable: a change in the ratio 1 : 1" in free.message
    assert tied.stderr == pytest.approx([SCATTER.std(ddof=1) / np.sqrt(T.size) / 2] * 2, rel=1e-2)


def test_a_small_budget_keeps_enough_for_the_covariance(solver):
    best, covariance = linear_fit(POWERS, PARABOLA)
    result = solver(parabola, [1, 1, 1], maxfev=30)
    assert result.x == pytest.approx(best, abs=0.01)
    assert result.covariance == pytest.approx(covariance, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_errors_through_a_loose_integrator_are_right_or_withheld(solver, seed):
    def growth(times, rate, capacity, **tolerances):
        def slope(_, y):
            return rate * y * (1 - np.clip(y / capacity, -9, 9))

        return solve_ivp(slope, (0, 12), [0.1], t_eval=times, **tolerances).y[0]

    def exact(times, rate, capacity):
        return capacity / (1 + (capacity / 0.1 - 1) * np.exp(-rate * times))

    data = exact(12 * T, 0.9, 8) + 0.1 * np.random.default_rng(seed).normal(size=T.size)
    best, covariance = curve_fit(exact, 12 * T, data, [1, 8])
    result = solver(
        lambda x: Outputs(residuals=growth(12 * T, *x) - data), [0.7, 6], bounds=[(0.1, 3), (1, 20)]
    )
    errors, is_given = np.sqrt(covariance.diagonal()), np.isfinite(result.stderr)
    assert (np.abs(result.x - best) < errors).all()
    assert result.stderr[is_given] == pytest.approx(errors[is_given], rel=0.2)
    assert is_given.all() or "tighten its tolerances" in result.message


def test_no_error_bar_is_given_from_values_that_are_too_coarse_for_it(solver):
    """The parabola's coefficient is printed to a step of several times its standard error."""
    errors = np.sqrt(linear_fit(POWERS, PARABOLA)[1].diagonal())
    result = solver(lambda x: parabola([x[0], x[1], np.round(x[2] / 0.7) * 0.7]), [1, 1, 1])
    given = np.nan if result.stderr is None else result.stderr[2]
    assert not 0 < given < 0.8 * errors[2]


@pytest.mark.needs("derivatives")
@pytest.mark.parametrize("factor", [0, 1.3])
def test_a_wrong_jacobian_gives_no_wrong_error_bars(solver, factor):
    result = solver(parabola, [1, 1, 1], jac=lambda _: Outputs(residuals=POWERS * [1, factor, 1]))
    assert result.covariance == pytest.approx(linear_fit(POWERS, PARABOLA)[1], rel=1e-2)
