"""No sample is unsafe while the constants are valid, and every claimed η is true."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.safe_cases import Plant
from dfo_core import Noise, Outputs, Status
from dfo_qcqp import _loop, szo_qq

PRESETS = ["default", "paper"]


def run_and_judge(seed, is_rounded=False, must_gain=True, **keywords):
    """It must be safe and truthful. From a start with room, it must also lower the objective."""
    plant = Plant(seed, is_rounded)
    result = szo_qq(plant, plant.x0, **plant.keywords, **keywords)
    verdict = plant.judge(result)
    assert verdict.unsafe == result.unsafe_count == 0
    assert verdict.eta <= result.stationarity
    if must_gain and plant.has_room_to_gain():
        assert plant.values(result.x)[0] < plant.values(plant.x0)[0]
    return result, verdict.eta / np.linalg.norm(plant.gradients(plant.x0)[0])


@pytest.mark.parametrize("seed", range(50))
def test_a_random_problem_is_run_safely_until_the_solver_gives_up(seed):
    result, eta = run_and_judge(seed, tol=1e-300, maxfev=100_000)
    assert eta < 1e-2 or Plant(seed).is_noisy
    assert result.status in (Status.NOISE_FLOOR, Status.STALLED)
    assert not result.success


@pytest.mark.parametrize("seed", range(20))
def test_so_is_one_whose_values_are_rounded_without_a_word(seed):
    run_and_judge(seed, is_rounded=True, tol=1e-300, maxfev=5000)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    "keywords", [{"preset": "paper"}, {"subproblem": "cvxpy"}], ids=["paper", "cvxpy"]
)
def test_the_other_routes_are_safe_too(seed, keywords):
    run_and_judge(seed, maxiter=25, **keywords)


@pytest.mark.parametrize("maxfev", [1, 2, 9, 14, 30])
def test_the_claim_holds_wherever_the_budget_ends(maxfev):
    for seed in range(10):
        run_and_judge(seed, must_gain=maxfev >= 30, maxfev=maxfev)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("wrong", [1.5, 1e3, -1.0, np.nan, np.inf])
def test_a_wrong_answer_from_the_cone_solver_does_no_harm(monkeypatch, preset, wrong):
    solve = _loop.solve_fast

    def unreliable(subproblem):
        step, multipliers = solve(subproblem) or subproblem.guess
        return wrong * step, multipliers

    monkeypatch.setattr(_loop, "solve_fast", unreliable)
    for seed in range(6):
        run_and_judge(seed, must_gain=wrong == 1.5, preset=preset, maxiter=15)


def in_disc(x):
    return Outputs(x[0] + x[1], ineq=x @ x - 1)


DISC = {"lipschitz": [1.5, 2], "smoothness": [0, 2]}


def is_safe(result):
    return (np.sum(result.history.x**2, axis=1) <= 1).all()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_success_means_an_eta_kkt_pair(preset, tol):
    result = szo_qq(in_disc, [0.3, 0.1], **DISC, tol=tol, preset=preset, maxfev=10_000)
    x, (multiplier,) = result.x, result.multipliers[0]
    assert result.success
    assert max(np.linalg.norm(1 + 2 * multiplier * x), multiplier * (1 - x @ x)) <= tol
    assert multiplier == pytest.approx(np.sqrt(0.5), abs=2 * tol)


@pytest.mark.parametrize("preset", PRESETS)
def test_an_eta_below_rounding_is_reported_as_missed(preset):
    result = szo_qq(in_disc, [0.3, 0.1], **DISC, tol=1e-13, preset=preset, maxfev=10_000)
    assert (result.status, result.success) == (Status.NOISE_FLOOR, False)
    assert 1e-13 < result.stationarity < 1e-5
    assert f"η = {result.stationarity:.2g}" in result.message
    assert is_safe(result)


@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
def test_in_noise_the_objective_comes_within_a_few_times_the_noise(level):
    rng = np.random.default_rng(0)

    def measure(x):
        errors = rng.uniform(-level, level, 2)
        return Outputs(x.sum() + errors[0], ineq=x @ x - 1 + errors[1])

    result = szo_qq(measure, [0.3, 0.1], **DISC, noise=Noise(level))
    assert (result.status, result.success) == (Status.NOISE_FLOOR, True)
    assert result.x.sum() + np.sqrt(2) <= 30 * level
    assert is_safe(result)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    "rounded", [lambda v: np.float32(v) - 1, lambda v: (v + 1e8) - (1 + 1e8)], ids=["single", "1e8"]
)
def test_coarse_rounding_is_noticed_without_being_declared(preset, rounded):
    def plant(x):
        return Outputs(x.sum(), ineq=rounded(x @ x))

    result = szo_qq(plant, [0.3, 0.1], **DISC, tol=0, preset=preset, maxfev=1000)
    assert is_safe(result)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-3)


@pytest.mark.parametrize("gap", [1e-9, 1e-12])
def test_a_start_at_the_very_edge_gets_away(gap):
    result = szo_qq(in_disc, [0, 1 - gap], **DISC)
    assert is_safe(result)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)
    assert result.nfev < 100


def test_a_start_within_rounding_of_the_edge_takes_no_risk():
    result = szo_qq(in_disc, [0, 1 - 1e-16], **DISC)
    assert (result.status, result.nfev) == (Status.STALLED, 1)
    assert "further inside" in result.message


@pytest.mark.parametrize("preset", PRESETS)
def test_a_start_in_the_tip_of_a_linear_wedge_needs_no_constants_for_it(preset):
    """Both estimates along each axis leave the wedge."""
    matrix = np.array([[1, -1.1], [-1.1, 1]])
    result = szo_qq(
        lambda x: Outputs(-x[0], ineq=x @ x - 2),
        [0, 0],
        constraints=LinearConstraint(matrix, ub=0),
        lipschitz=[1, 3],
        smoothness=[0, 2],
        preset=preset,
    )
    assert all((matrix @ x <= 0).all() for x in result.history.x)
    assert result.x == pytest.approx(np.array([1.1, 1]) * np.sqrt(2 / 2.21), abs=1e-4)


def test_constants_refer_to_x_over_units_whatever_x_scale_is():
    units = np.array([3e-5, 1, 7e4])
    bounds = [(None, None), (2, 2), (None, None)]
    result = szo_qq(
        lambda x: in_disc((x / units)[::2]),
        [0, 2, 0],
        bounds=bounds,
        units=units,
        x_scale=5,
        **DISC,
    )
    assert result.success
    assert result.history.ineq.max() < 0
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)


def test_a_valid_constant_that_is_far_too_large_does_not_make_the_iterates_creep():
    """Steps of `|gradient| / M` would need over 10,000 iterations."""
    result = szo_qq(in_disc, [0.7, -0.7], lipschitz=1e3, smoothness=1e4, maxfev=3000)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-4)
    assert is_safe(result)


ROUNDED_DISCS = {
    "expanded": lambda x: x @ x - 200 * x.sum() + 20_000,
    "expanded and scaled": lambda x: 0.3 * (x @ x - 200 * x.sum() + 20_000) / 0.3,
    "single precision": lambda x: float(np.float32(80 + np.sum((x - 100) ** 2))) - 80,
}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("form", ROUNDED_DISCS)
def test_rounding_is_noticed_behind_a_limit_that_is_not_round(preset, form):
    constraint = NonlinearConstraint(ROUNDED_DISCS[form], -np.inf, 0.9)
    result = szo_qq(np.sum, [100.3, 100.1], constraints=constraint, **DISC, tol=0, preset=preset)
    assert np.sum((result.history.x - 100) ** 2, axis=1).max() <= 0.9
    assert result.history.ineq.max() <= 0
    assert result.fun == pytest.approx(200 - np.sqrt(1.8), abs=1e-2)


@pytest.mark.parametrize(
    "rounded", [lambda v: float(np.float32(80 + v)) + 0.1, lambda v: 0.3 * (v + 1e9 - 1e9) / 0.3]
)
def test_differences_that_round_to_zero_certify_nothing(rounded):
    result = szo_qq(
        lambda x: rounded(np.sum((x - 1) ** 2)), [0.3, 0.1], lipschitz=5, smoothness=3, tol=1e-4
    )
    assert not result.success
    assert 2 * np.linalg.norm(result.x - 1) <= result.stationarity


def test_not_even_a_measured_value_is_positive():
    """The noise is always at its upper limit but at the start, where it is at its lower one."""

    def measure(x):
        return Outputs(x.sum(), ineq=x @ x - 1 + (1e-4 if x.any() else -1e-4))

    result = szo_qq(measure, [0, 0], **DISC, noise=[0, 1e-4])
    assert result.success
    assert result.history.ineq.max() <= 0


def test_a_region_of_failures_is_named_and_costs_few_samples():
    result = szo_qq(lambda x: in_disc(x) if x[0] > -0.2 else np.nan, [0.3, 0.1], **DISC)
    assert result.status == Status.STALLED
    assert "describe that edge" in result.message
    assert result.nfev < 200


def test_a_start_at_the_solution_is_a_quick_success():
    result = szo_qq(lambda x: x @ x, [0, 0], lipschitz=3, smoothness=2)
    assert result.success
    assert result.nfev < 40


def test_many_workers_save_hops_and_stay_safe():
    def plant(x):
        valley = np.sum(4 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2 / 25)
        return Outputs(valley, ineq=(x * x).reshape(4, -1).mean(axis=1) - 0.9)

    keywords = {"x0": np.full(16, 0.3), "lipschitz": [500, *[1] * 4]}
    keywords["smoothness"] = [280, *[0.5] * 4]
    with ThreadPoolExecutor(8) as pool:
        runs = szo_qq(plant, **keywords), szo_qq(plant, **keywords, workers=pool)
    moves = [run.nfev - 16 * run.nit for run in runs]
    assert moves[1] < 0.8 * moves[0]
    assert runs[1].fun == pytest.approx(runs[0].fun, abs=1e-6)
    assert runs[1].history.ineq.max() < 0
