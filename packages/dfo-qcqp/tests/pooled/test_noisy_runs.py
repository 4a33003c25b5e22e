"""Runs in declared and undeclared noise, judged by the plant without it."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from dfo_core import Outputs, Status
from dfo_qcqp import szo_qq

START, FIRST, LEAST = [0.1, 0.0], 1.81, (2**0.5 - 1) ** 2
KEYWORDS = {"bounds": [(-0.5, 1.5)] * 2, "lipschitz": [6, 6], "smoothness": [4, 4]}


def plant(x):
    return np.array([(x - 1) @ (x - 1), x @ x - 1])


def run(draw, seed=0, truth=plant, **keywords):
    rng = np.random.default_rng(seed)

    def read(x):
        values = truth(x) + draw(rng)
        return Outputs(values[0], ineq=values[1:])

    result = szo_qq(read, START, **KEYWORDS | keywords)
    assert max(plant(x)[1] for x in result.history.x) < 0
    return result


def gain(result):
    return (FIRST - plant(result.x)[0]) / (FIRST - LEAST)


def gaussian(deviation):
    return lambda rng: rng.normal(scale=deviation, size=2)


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_noise_is_averaged_and_the_certificate_holds(seed):
    result = run(gaussian(0.03), seed, noise_sd=0.03, maxfev=300)
    assert gain(result) > 0.9
    x, multiplier = result.x, result.multipliers[0]
    eta = max(np.linalg.norm(2 * (x - 1) + 2 * multiplier * x), -multiplier * plant(x)[1])
    assert eta <= result.stationarity


def test_bounded_noise_is_averaged_where_the_slack_leaves_room():
    result = run(lambda rng: rng.uniform(-0.12, 0.12, 2), noise=0.12, maxfev=400)
    assert gain(result) > 0.6


def test_a_start_without_room_is_replicated_until_it_has_some():
    result = run(gaussian(0.4), noise_sd=0.4, maxfev=150)
    assert np.ptp(result.history.x, axis=0).min() > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*(lipschitz|smoothness)")
def test_undeclared_noise_is_named_and_nothing_is_claimed(seed):
    result = run(gaussian(0.005), seed, maxfev=400)
    assert result.status == Status.STALLED
    assert "noise_sd" in result.message
    assert result.stationarity == np.inf


def test_linear_constraints_are_kept_exactly_in_noise():
    limit = LinearConstraint([[1, 0]], ub=0.4)
    result = run(gaussian(0.01), noise_sd=0.01, constraints=limit, maxfev=200)
    assert 0.35 < result.history.x[:, 0].max() <= 0.4
    assert result.x[1] > 0.75


def test_a_region_of_failures_is_not_returned():
    def truth(x):
        return plant(x) * (np.nan if x[0] > 0.4 else 1)

    result = run(gaussian(0.01), truth=truth, noise_sd=0.01, maxfev=200)
    assert result.x[0] <= 0.4
    assert gain(result) > 0.3


def test_a_journal_resumes_without_paying_again(tmp_path):
    keywords = {"noise_sd": 0.3, "maxfev": 60, "journal": tmp_path / "run.jsonl"}
    first = run(gaussian(0.3), **keywords)
    again = run(lambda _: pytest.fail("paid again"), **keywords)
    assert np.array_equal(first.history.fun, again.history.fun)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"noise_sd": -1}, "noise_sd"),
        ({"noise_sd": [1, 1, 1]}, "noise_sd"),
        ({"noise_sd": 0.1, "risk": 0}, "risk"),
        ({"noise_sd": 0.1, "risk": 1}, "risk"),
        ({"noise_sd": 0.1, "preset": "paper"}, "noise_sd"),
    ],
)
def test_bad_noise_is_refused_by_name(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        run(gaussian(0.0), **keywords)


def test_eta_is_no_lower_than_a_slope_that_attains_its_constant():
    slope = np.array([0.3, 0.4])
    rounded_down = np.nextafter(np.linalg.norm(slope), 0)
    keywords = {"lipschitz": [rounded_down, 4], "smoothness": [0, 2], "noise_sd": [10, 1e-3]}
    result = szo_qq(lambda x: Outputs(slope @ x, ineq=x @ x - 1), [0, 0], maxfev=8, **keywords)
    assert np.linalg.norm(slope) <= result.stationarity < 0.51
