"""The merit function and the quadratic programs that the solvers share."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core.engine import Merit, Point, Polyhedron, elastic_step, minimize_in_ball, solve_qp

C = np.array([-2.0, 3.0, -1.0, -0.5])  # barrier, violated, satisfied, equality


def merit(exponent=2.0):
    return Merit(np.array([True, False, False]), 0.1, 0.01, exponent)


def point(c):
    return Point(np.zeros(1), 5.0, np.array(c), 0.0)


def test_the_merit_follows_its_formula():
    assert merit()(point(C)) == pytest.approx(5 - 0.1 * np.log(2) + (9 + 0.25) / 0.01)
    with np.errstate(all="ignore"):
        assert merit()(point([0.0, 0, 0, 0])) == merit()(point([1.0, 0, 0, 0])) == np.inf


@pytest.mark.parametrize("exponent", [2.0, 1.5])
def test_the_multipliers_are_the_merits_derivatives(exponent):
    z = merit(exponent)
    slopes = [(z(point(C + h)) - z(point(C - h))) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert z.multipliers(C) == pytest.approx(slopes, abs=1e-5)


def test_only_strictly_feasible_inequalities_join_the_barrier():
    z = merit()
    z.admit(point([-2, 0, -1, -1]))
    assert z.barrier.tolist() == [True, False, True]
    assert z.slack(point(C)) == 1


@pytest.mark.parametrize(
    ("step", "slack", "weights"),
    [
        (0.2, 9, (0.1, 0.01)),
        (0.05, 0.2, (0.1, 0.01)),
        (0.05, 9, (0.05, 0.01)),
        (0.005, 9, (0.05, 0.001)),
    ],
)
def test_the_weights_fall_by_the_two_published_rules(step, slack, weights):
    z = merit()
    assert z.tighten(step, slack, 0.5, 0.1) == (weights[0] < 0.1)
    assert (z.barrier_weight, z.penalty_width) == pytest.approx(weights)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_qp_agrees_with_cvxpy_in_any_unit(seed, unit):
    rng = np.random.default_rng(seed)
    root, gradient, rows = rng.normal(size=(6, 4)), 5 * rng.normal(size=4), rng.normal(size=(3, 4))
    low, high = np.array([-np.inf, -0.1, 0.1]), np.array([0.2, 0.3, 0.1])
    d = cp.Variable(4)
    limits = [rows @ d <= high, rows[1:] @ d >= low[1:]]
    cost = gradient @ d + cp.sum_squares(root @ d) / 2
    cp.Problem(cp.Minimize(cost), [*limits, cp.abs(d) <= 1]).solve(cp.CLARABEL)
    box = np.full(4, unit)
    region = Polyhedron(-box, box, rows, low * unit, high * unit)
    step, multipliers = solve_qp(root.T @ root / unit, gradient, region)
    assert step / unit == pytest.approx(d.value, abs=1e-5)
    expected = limits[0].dual_value - [0, *limits[1].dual_value]
    assert multipliers == pytest.approx(expected, abs=1e-4)


def test_contradictory_rows_are_relaxed_and_firm_ones_kept():
    """d >= 2 cannot hold together with the firm d <= 0.5."""
    region = Polyhedron(
        -np.ones(1), np.ones(1), np.ones((2, 1)), np.array([2, -np.inf]), np.array([9, 0.5])
    )
    assert solve_qp(np.eye(1), np.ones(1), region) is None
    step, _ = elastic_step(np.eye(1), np.ones(1), region, np.array([False, True]))
    assert step == pytest.approx([0.5])


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.integers(0, 10**6), st.integers(0, 4), st.sampled_from([1e-6, 1.0, 1e3]))
def test_the_step_in_a_ball_meets_the_conditions_of_a_global_minimum(seed, level, radius):
    rng = np.random.default_rng(seed)
    curvatures, slopes = np.sort(rng.normal(size=4)) / radius, rng.normal(size=4)
    slopes[:level] = 0
    u = minimize_in_ball(curvatures, slopes, radius)
    residual, length = slopes + curvatures * u, np.linalg.norm(u)
    multiplier = -(residual @ u) / radius**2
    assert length <= radius * (1 + 1e-12)
    assert residual + multiplier * u == pytest.approx(0, abs=1e-3)
    assert multiplier * (radius - length) == pytest.approx(0, abs=1e-3)
    assert radius * (multiplier + min(curvatures[0], 0)) > -1e-3
