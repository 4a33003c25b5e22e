"""The stationarity measures, on cases solved by hand and against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import (
    Linearization,
    bound_criticality,
    constraint_violation,
    estimate_multipliers,
    feasibility_measure,
    kkt_residual,
    linearized_criticality,
    minimax_stationarity,
    optimality_measure,
)

seeds = st.integers(0, 10**6)
quick = settings(derandomize=True, database=None, deadline=None, max_examples=30)


def random_point(seed):
    rng = np.random.default_rng(seed)
    n, m, q = rng.integers(2, 6), rng.integers(1, 5), rng.integers(1, 3)
    x = rng.normal(size=n)
    return Linearization(
        x,
        rng.normal(size=n),
        ineq=rng.normal(size=m) * rng.integers(0, 2, m),
        ineq_jacobian=rng.normal(size=(m, n)),
        eq=rng.normal(size=q),
        eq_jacobian=rng.normal(size=(q, n)),
        lower=x - rng.choice([0, 0.2, 2, np.inf], n),
        upper=x + rng.choice([0.1, 0.5, np.inf], n),
    )


def step_in_bounds(at):
    d = cp.Variable(at.x.size)
    return d, [d >= np.maximum(at.lower - at.x, -1e3), d <= np.minimum(at.upper - at.x, 1e3)]


def linear_violation(at, d):
    ineq, eq = at.ineq + at.ineq_jacobian @ d, at.eq + at.eq_jacobian @ d
    return cp.maximum(cp.max(ineq), cp.max(eq), cp.max(-eq), 0)


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({}, 0),
        ({"ineq": [-5, 2], "ineq_jacobian": [0, 0]}, 2),
        ({"eq": -3, "eq_jacobian": 0}, 3),
        ({"lower": 1.5}, 0.5),
        ({"upper": -3}, 4),
    ],
)
def test_the_violation_is_the_largest_of_any_kind(parts, expected):
    assert constraint_violation(Linearization(1, 0, **parts)) == expected


@pytest.mark.parametrize(
    ("lower", "expected"), [(None, 5), ([0, None], 4), ([0, 0], 0), ([-0.28, None], 4.68)]
)
def test_bound_criticality_by_hand(lower, expected):
    assert bound_criticality(Linearization([0, 0], [3, 4], lower=lower)) == pytest.approx(expected)


@quick
@given(seeds)
def test_bound_criticality_agrees_with_cvxpy(seed):
    at = random_point(seed)
    d, box = step_in_bounds(at)
    expected = -minimum(at.gradient @ d, [*box, cp.norm(d) <= 1])
    assert bound_criticality(at) == pytest.approx(expected, abs=1e-6)


def test_the_kkt_residual_by_hand():
    """Minimise x + y on the disc of radius sqrt(2), at its solution (-1, -1)."""
    at = Linearization([-1, -1], [1, 1], ineq=0, ineq_jacobian=[-2, -2])
    assert estimate_multipliers(at)[0] == pytest.approx([0.5])
    assert kkt_residual(at) == pytest.approx(0, abs=1e-14)
    assert kkt_residual(at, ([1], [])) == pytest.approx(np.sqrt(2))
    inactive = Linearization([-1, -1], [1, 1], ineq=-0.1, ineq_jacobian=[-2, -2])
    assert kkt_residual(inactive, ([0.5], [])) == pytest.approx(0.05)


def test_a_bound_cancels_only_the_slope_that_pushes_against_it():
    assert kkt_residual(Linearization([0], [3], lower=0)) == 0
    assert kkt_residual(Linearization([0], [-3], lower=0)) == 3


@quick
@given(seeds)
def test_estimated_multipliers_solve_their_least_squares_problem(seed):
    at = random_point(seed)

    def misfit(ineq, eq):
        down, up = cp.Variable((2, at.x.size), nonneg=True)
        gradient = at.gradient + ineq @ at.ineq_jacobian + eq @ at.eq_jacobian + up - down
        slacks = np.minimum([at.x - at.lower, at.upper - at.x], 1e4)
        products = [
            cp.multiply(*pair) for pair in zip((ineq, down, up), (at.ineq, *slacks), strict=True)
        ]
        return minimum(cp.sum_squares(cp.hstack([gradient, *products])))

    best = misfit(cp.Variable(at.ineq.size, nonneg=True), cp.Variable(at.eq.size))
    assert misfit(*estimate_multipliers(at)) == pytest.approx(best, abs=1e-5)


def test_the_sqp_measures_by_hand():
    """Minimise x subject to 3 - x <= 0, at x = 0 and at x = 3.5."""
    outside = Linearization(0, 1, ineq=3, ineq_jacobian=-1)
    assert feasibility_measure(outside, radius=1) == pytest.approx(1)
    assert feasibility_measure(outside, radius=9) == pytest.approx(3)
    assert optimality_measure(outside, radius=1) == pytest.approx(-1.5)
    inside = Linearization(3.5, 1, ineq=-0.5, ineq_jacobian=-1)
    assert feasibility_measure(inside) == 0
    assert optimality_measure(inside) == pytest.approx(0.5 - 0.125)
    assert optimality_measure(inside, hessian=4) == pytest.approx(0.125)


@quick
@given(seeds)
def test_the_sqp_measures_agree_with_cvxpy(seed):
    at = random_point(seed)
    d, box = step_in_bounds(at)
    least = minimum(linear_violation(at, d), [*box, cp.norm_inf(d) <= 0.7])
    assert feasibility_measure(at, 0.7) == pytest.approx(constraint_violation(at) - least, abs=1e-6)
    hessian = np.eye(at.x.size) + 0.5
    model = at.gradient @ d + cp.quad_form(d, hessian) / 2
    expected = -minimum(model, [*box, linear_violation(at, d) <= least + 1e-9])
    assert optimality_measure(at, hessian, 0.7) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("x", "expected"), [(0, 1), (0.75, 0.25), (1, 0)])
def test_linearized_criticality_counts_the_slack(x, expected):
    """Minimise -x subject to x <= 1. The published measure is zero at all three points."""
    at = Linearization(x, -1, ineq=x - 1, ineq_jacobian=1)
    assert linearized_criticality(at) == pytest.approx(expected)


@quick
@given(seeds)
def test_linearized_criticality_agrees_with_cvxpy(seed):
    at = random_point(seed)
    t, box = step_in_bounds(at)
    cone = [at.eq_jacobian @ t == 0, np.minimum(at.ineq, 0) + at.ineq_jacobian @ t <= 0]
    expected = -minimum(at.gradient @ t, [*box, *cone, cp.norm_inf(t) <= 2])
    assert linearized_criticality(at, 2) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("x", "expected"), [(0, 0), (0.5, -0.375), (3, -0.5)])
def test_minimax_stationarity_of_the_absolute_value(x, expected):
    assert minimax_stationarity([x, -x], [1, -1]) == pytest.approx(expected, abs=1e-12)


@quick
@given(seeds, st.integers(1, 12), st.integers(1, 5))
def test_minimax_stationarity_agrees_with_cvxpy(seed, scenarios, n):
    rng = np.random.default_rng(seed)
    values, gradients = rng.integers(0, 3, scenarios) / 3, rng.normal(size=(scenarios, n))
    h = cp.Variable(n)
    expected = minimum(cp.max(values + gradients @ h) + cp.sum_squares(h) / 2) - values.max()
    assert minimax_stationarity(values, gradients) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("gradient", lambda: Linearization([0, 0], [1, 2, 3])),
        ("ineq_jacobian", lambda: Linearization([0, 0], [1, 2], ineq=[1])),
        ("eq", lambda: Linearization(0, 1, eq=np.nan, eq_jacobian=1)),
        ("radius", lambda: feasibility_measure(Linearization(0, 1), radius=0)),
        ("hessian", lambda: optimality_measure(Linearization(0, 1), hessian=-1)),
        ("negative", lambda: kkt_residual(Linearization(0, 1, ineq=0, ineq_jacobian=1), (-1, []))),
        ("gradients", lambda: minimax_stationarity([1, 2], [[1, 2, 3]])),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_a_steep_scenario_far_below_the_maximum_does_not_matter():
    assert minimax_stationarity([0, -1e11], [1, 1e10]) == pytest.approx(-0.5)


@quick
@given(seeds)
def test_a_violation_at_the_level_of_rounding_is_measured(seed):
    at = random_point(seed)
    at.ineq, at.eq = -np.abs(at.ineq), 1e-14 * at.eq
    assert 0 <= feasibility_measure(at) <= constraint_violation(at)
    assert optimality_measure(at) >= -1e-9
