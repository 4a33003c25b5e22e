"""Problems with known solutions, judged by the true worst case."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks import minimax_cases as cases
from dfo_core import minimax_stationarity
from dfo_minimax import Ball, Box, Scenarios, outer_approximation


def solve(case, **keywords):
    keywords = {"fun": case.fun, "bounds": case.bounds, **keywords}
    return outer_approximation(x0=case.x0, uncertainty=case.uncertainty, **keywords)


def name(case):
    return case.name


@pytest.mark.parametrize("case", cases.finite_cases(), ids=name)
def test_classic_finite_problems_are_solved_to_six_decimals(case):
    result = solve(case)
    assert result.success
    assert result.fun == case.worst(result.x) == pytest.approx(case.optimum, rel=0, abs=1e-6)


@pytest.mark.parametrize("case", [c for c in cases.other_cases() if c.x0.size < 10], ids=name)
def test_continuous_sets_with_moving_or_several_worst_cases_are_solved(case):
    result = solve(case, maxfev=1500)
    assert case.error(result.x) < 1e-5
    assert result.fun == pytest.approx(case.worst(result.x), rel=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [{"maxfev": 500}, {"maxfev": 250, "fun": cases.polynomial, "implementation_error": True}],
)
def test_the_polynomials_robust_minimum_is_found(keywords):
    case = cases.perturbed_polynomial()
    assert case.worst(solve(case, **keywords).x) == pytest.approx(4.2828, abs=1e-2)


@pytest.mark.parametrize(("n", "maxfev", "tau"), [(2, 400, 1e-5), (5, 3000, 1e-3)])
def test_biquadratics_reach_the_exact_optimum(n, maxfev, tau):
    for case in (cases.biquadratic(n, seed) for seed in range(5 if n == 2 else 1)):
        assert case.error(solve(case, maxfev=maxfev).x) < tau


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("search", ["ascent", "rbf", "random", "exact"])
def test_every_search_works_in_both_presets(preset, search):
    case = cases.biquadratic(2, 1)
    chosen = case.maximiser if search == "exact" else search
    result = solve(case, preset=preset, search=chosen, maxfev=500)
    assert case.error(result.x) < (0.1 if search == "random" else 1e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_acceptability_test_holds_back_long_steps(preset):
    """With a slope of 1, χ is 1, so no step as long as `acceptability` is taken."""

    def last_point(**keywords):
        options = {"uncertainty": Scenarios([0]), "preset": preset, "maxfev": 40, **keywords}
        return outer_approximation(lambda x, u: x[0] ** 2 / 1e4 + x[0], [0], **options).history.x[
            -1
        ]

    assert -5 < last_point(acceptability=0.01) < 0
    assert last_point() < -1000


def test_the_paper_preset_follows_algorithm_2():
    """By hand: the model of 2x leads to -1, where -x - 1/2 is highest and joins J."""
    result = outer_approximation(
        lambda x, u: 2 * x[0] if u[0] else -x[0] - 0.5,
        [0],
        uncertainty=Scenarios([1, 0]),
        scenarios=[1, 0],
        preset="paper",
        maxfev=8,
    )
    pairs = np.column_stack([result.history.x, result.history.u])
    expected = [[0, 1], [0, 0], [1, 1], [-1, 1], [-1, 0], [-1 / 6, 1], [-1 / 6, 0]]
    assert pairs[:7] == pytest.approx(np.array(expected))


def test_the_active_scenarios_certify_the_point():
    corners = [[0, 0], [4, 0], [1, 3], [1, 1], [2, 1], [2, 2]]
    result = outer_approximation(
        lambda x, u: np.sum((x - u) ** 2), [9, 9], uncertainty=Scenarios(corners)
    )
    assert sorted(result.scenarios.tolist()) == sorted(corners[:3])
    offsets = result.x - result.scenarios
    assert minimax_stationarity(np.sum(offsets**2, axis=1), 2 * offsets) > -1e-8
    assert result.stationarity < 1e-3


def test_a_scenario_that_is_unbounded_on_its_own_does_not_lead_astray():
    result = outer_approximation(
        lambda x, u: u @ (x - [1, 2]), [5, 5], uncertainty=Box([-1, -2], 1)
    )
    assert result.x == pytest.approx([1, 2], abs=1e-6)
    assert np.abs(result.history.x).max() < 100


def test_stale_scenarios_stop_costing_evaluations():
    given = np.linspace(-0.9, 0.9, 40)

    def fun(x, u):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + u[0]

    result = outer_approximation(fun, [-1.2, 1], uncertainty=Box(-1, 1), scenarios=given)
    counts = [np.count_nonzero(result.history.u == u) for u in given]
    assert result.x == pytest.approx([1, 1], abs=1e-2)
    assert min(counts) >= 1
    assert np.median(counts) < len(np.unique(result.history.x, axis=0)) / 4


def test_a_large_finite_set_is_not_tried_at_every_point():
    rows = np.random.default_rng(0).normal(size=(300, 3))
    result = outer_approximation(
        lambda x, u: np.sum((x - u) ** 2), [3, 3, 3], uncertainty=Scenarios(rows)
    )
    assert result.success
    assert result.fun == np.sum((result.x - rows) ** 2, axis=1).max()
    assert result.nfev < 10 * len(rows)


def test_bounds_fixed_variables_and_args_work_with_errors_and_with_a_maximiser():
    """Each term is `(|x - target| + 0.1)²` at worst."""
    target, box = np.array([1.0, 2, 3]), Box(np.full(3, -0.1), 0.1)
    common = {"args": (target,), "uncertainty": box, "bounds": [(0, 0.5), (7, 7), (None, None)]}
    shared = outer_approximation(
        lambda y, t: np.sum((y - t) ** 2), [0, 7, 0], implementation_error=True, **common
    )
    exact = outer_approximation(
        lambda x, u, t: np.sum((x + u - t) ** 2),
        [0, 7, 0],
        search=lambda x: np.where(x > target, 0.1, -0.1),
        **common,
    )
    for result in (shared, exact):
        assert result.x == pytest.approx([0.5, 7, 3], abs=1e-5)
        assert result.fun == pytest.approx(0.6**2 + 5.1**2 + 0.1**2)


def test_with_every_variable_fixed_the_worst_case_is_still_found():
    result = outer_approximation(
        lambda x, u: x @ u, [3, 4], uncertainty=Ball([0, 0], 1), bounds=[(3, 3), (4, 4)]
    )
    assert result.success
    assert result.worst_case == pytest.approx([0.6, 0.8], abs=1e-3)


def test_the_example_finds_a_design_that_a_grid_confirms():
    example = runpy.run_path(Path(__file__).parents[3] / "docs/examples/robust_absorber.py")
    result, grid = example["result"], np.meshgrid(np.linspace(0, 2.5, 5001), [-0.05, 0, 0.05])
    outputs = example["respond"](result.x, grid)
    assert result.success
    assert outputs.objective.max() == pytest.approx(result.fun, rel=1e-5)
    assert -1e-4 < np.max(outputs.ineq) < 1e-6


def test_a_smooth_worst_case_that_moves_costs_few_evaluations():
    """Nested COBYQA takes 1,335 and 1,474 to come as near, and fixed scenarios over 300."""
    for case in cases.other_cases():
        if case.name in ("saddle 5+5", "least squares 4"):
            assert case.error(solve(case, maxfev=260, reserve=0).x) < 1e-4


def test_most_nominal_minima_are_left_for_the_best_robust_basin():
    """The next best robust minimum is 6.896."""
    starts = map(cases.perturbed_polynomial, cases.NOMINAL_MINIMA)
    assert sum(case.worst(solve(case, maxfev=500).x) < 6.89 for case in starts) >= 3


@pytest.mark.filterwarnings("ignore:.*does not use jac")
@pytest.mark.parametrize("jac", [None, True])
def test_scipy_can_call_it(jac):
    def fun(x, u):
        return ((x - u) ** 2, 2 * (x - u)) if jac else (x - u) ** 2

    options = {"uncertainty": Box(1, 4)}
    result = minimize(fun, [0], method=outer_approximation, jac=jac, options=options)
    assert (result.x[0], result.fun) == pytest.approx((2.5, 2.25))
