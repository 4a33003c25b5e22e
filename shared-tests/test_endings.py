"""A run ends soon after its answer, and `tol` and `maxfev` mean something."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import pdist

from dfo_core import Outputs, Status

pytestmark = [pytest.mark.lacks("sampled", "uncertain", "safe"), pytest.mark.needs("accurate")]
quick = settings(max_examples=6, deadline=None, derandomize=True, database=None)
LOADS, PRICES = np.array([4.0, 9.0, 2.0, 6.0]), np.array([2.0, 1.0, 5.0, 3.0])


def smooth(seed, size):
    """A convex function that is no quadratic, with a least value of 3."""
    rng = np.random.default_rng(seed)
    centre, rows = rng.normal(size=size), np.eye(size) + 0.2 * rng.normal(size=(size, size))
    return lambda x: 3 + np.sum(np.cosh(rows @ (x - centre)) - 1)


def beams(x, digits=17):
    """Its least cost follows from the inequality of Cauchy and Schwarz."""
    cost, sag = (float(f"{value:.{digits}g}") for value in (PRICES @ x, LOADS @ (1 / x)))
    return Outputs(cost, ineq=[sag - 8])


LEAST_COST = np.sqrt(LOADS * PRICES).sum() ** 2 / 8
BOUNDS = [(0.2, 30)] * 4


@quick
@given(st.integers(0, 999), st.integers(1, 5))
def test_a_smooth_minimum_is_confirmed_in_few_evaluations(solver, seed, size):
    result = solver(smooth(seed, size), np.zeros(size))
    assert (result.success, result.fun) == (True, pytest.approx(3, abs=1e-6))
    found = np.argmax(result.history.fun < 3 + 1e-6)
    assert result.nfev - found <= (size + 1) * (size + 2) + 8


@quick
@given(st.integers(0, 999), st.integers(2, 5))
def test_a_success_that_is_reused_costs_next_to_nothing(solver, seed, size):
    first = solver(fun := smooth(seed, size), np.zeros(size))
    again = solver(fun, np.zeros(size), reuse=first)
    assert (again.success, again.fun) == (True, pytest.approx(3, abs=1e-6))
    assert again.nfev <= size + 4


def test_a_reused_success_does_not_hold_for_a_function_that_is_tilted_about_it(solver):
    first = solver(fun := smooth(0, 3), np.zeros(3))
    again = solver(lambda x: fun(x) + 0.05 * (x - first.x).sum(), np.zeros(3), reuse=first)
    assert again.fun < first.fun - 1e-4


def test_a_loose_tol_ends_sooner(solver):
    def flat(seed):
        fun = smooth(seed, 3)
        return lambda x: 3 + (fun(x) - 3) ** 1.5

    def cost(tol):
        results = [solver(flat(seed), np.zeros(3), tol=tol) for seed in range(4)]
        assert all(result.success and result.fun < 3 + 10 * tol for result in results)
        return sum(result.nfev for result in results)

    assert cost(1e-2) < cost(1e-7)


@pytest.mark.parametrize("deviation", [0, 0.02])
def test_a_loose_tol_keeps_the_points_apart(solver, deviation):
    rng, fun = np.random.default_rng(0), smooth(1, 3)
    result = solver(lambda x: fun(x) + deviation * rng.normal(), np.ones(3), tol=1e-2, maxfev=70)
    assert np.mean(pdist(result.history.x, "chebyshev") < 3e-5) < 1e-3


def test_a_spent_budget_says_how_much_is_left_to_gain(solver):
    fun = smooth(2, 3)
    whole = solver(fun, np.zeros(3))
    budget = 1 + int(np.argmax(whole.history.fun < 3 + 1e-2))
    result = solver(lambda x: 50 * fun(x), np.zeros(3), maxfev=budget + 3)
    expected = re.search(r"expect to gain about (\S+) more", result.message)
    assert (result.status, bool(expected)) == (Status.MAXFEV, True)
    assert float(expected[1]) < 1 + 10 * (result.fun - 150)
    assert "do not tell how much" in solver(fun, np.zeros(3), maxfev=2).message


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("maxfev", range(30, 70, 7))
def test_a_near_miss_is_repaired_as_the_budget_ends(solver, maxfev):
    result = solver(beams, [14] * 4, args=(7,), bounds=BOUNDS, maxfev=maxfev)
    history = result.history
    is_near = (history.maxcv < 0.02) & ~np.isnan(history.fun)
    assert result.maxcv < 1e-5
    assert LEAST_COST - 1e-4 < result.fun < 1.02 * history.fun[:-5][is_near[:-5]].min()


@pytest.mark.needs("inequalities")
def test_printed_digits_are_read_off_the_table(solver):
    result = solver(beams, [6] * 4, args=(4,), bounds=BOUNDS)
    assert result.fun == pytest.approx(LEAST_COST, abs=0.1)
    assert result.noise.values[0] == pytest.approx(0.005, rel=0.5)


@pytest.mark.needs("grid")
def test_noise_on_a_fine_grid_is_reported_and_averaged(solver):
    rng, centre = np.random.default_rng(0), np.array([130, 45])

    def loss(x):
        return np.sum(((x - centre) / 50) ** 2)

    keywords = {"bounds": [(0, 200)] * 2, "integrality": True}
    result = solver(lambda x: loss(x) + 0.03 * rng.normal(), [60, 120], **keywords)
    assert 0.02 < result.noise.values[0] < 0.2
    assert loss(result.x) < 0.05


@pytest.mark.needs("grid", "equalities")
def test_linear_constraints_on_integers_cost_no_evaluation_and_print_nothing(solver, capfd):
    """Of the pairs up to 60, only (12, 41) and (59, 10) make 2,299."""
    keywords = {"bounds": [(0, 60)] * 2, "constraints": LinearConstraint([31, 47], 2299, 2299)}
    result = solver(lambda x: x @ [2, 4], [1, 1], integrality=True, **keywords)
    assert (result.success, result.x.tolist()) == (True, [59, 10])
    assert result.history.maxcv[:8].min() == 0
    assert capfd.readouterr() == ("", "")
