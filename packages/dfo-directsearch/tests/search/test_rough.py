"""Failures, yes-or-no constraints, steps and plateaus, as simulators have them."""

import itertools

import numpy as np
import pytest

from dfo_core import Outputs, Status
from dfo_directsearch import log_ds
from dfo_directsearch._search.failure_boundary import failure_planes


def test_a_simulator_that_fails_beyond_its_constraints_costs_little_more():
    def fun(x, fails):
        c = np.array([x @ x - 4, x[0] - x[1] - 0.5])
        return np.nan if fails and c.max() > 0 else Outputs(-x @ [3, 1, 1, 2], ineq=c)

    plain, failing = (log_ds(fun, np.full(4, 0.1), (fails,)) for fails in (False, True))
    costs = [
        np.argmax(np.nan_to_num(r.history.fun) * (r.history.maxcv < 1e-6) < plain.fun + 1e-3)
        for r in (plain, failing)
    ]
    assert 0 < costs[1] <= 3 * costs[0]


def test_a_constraint_that_says_yes_or_no_needs_no_keyword():
    def fun(x):
        return Outputs(np.sum((x - 2) ** 2), ineq=[float(x[0] + 2 * x[1] > 3), float(x[2] > 1)])

    result = log_ds(fun, np.zeros(3), bounds=[(-3, 3)] * 3, maxfev=500)
    assert (result.maxcv, result.fun) == (0, pytest.approx(9 / 5 + 1, abs=0.02))


def test_a_corner_of_two_failing_regions_is_reached_without_a_long_streak_of_failures():
    def fun(x):
        return np.sum((x - 2) ** 2) if x[0] + x[1] < 1 and x[1] - x[2] < -1 else np.nan

    result = log_ds(fun, [-1, -1, 1], bounds=[(-3, 3)] * 3, maxfev=300)
    assert result.fun == pytest.approx(4.5, abs=0.02)
    assert longest_streak(result) <= 25


@pytest.mark.parametrize("start", [4, 4.25, 4.3])
def test_stairs_are_descended(start):
    def fun(x):
        return np.sum(np.round(3 * (x - [1, -2, 0.5])) ** 2)

    assert log_ds(fun, [4, 4, start], bounds=[(-5, 5)] * 3).fun == 0


def test_the_steps_stay_long_enough_to_see_through_noise():
    """It flattens far out, where a step of 1 gains only a few times the noise."""

    def truth(x):
        return np.log1p((x - [2, -1, 1.5, -2, 1, 2]) ** 2 @ np.geomspace(1, 30, 6)) / 5

    def error(seed):
        rng = np.random.default_rng(seed)
        return truth(log_ds(lambda x: truth(x) + rng.normal() / 100, np.zeros(6), maxfev=200).x)

    assert np.median([error(seed) for seed in range(5)]) < 0.1


def test_noise_is_measured_once():
    """Its 12 probes are the only points that follow each other closely on a line."""

    def fun(x):
        return 1 + (x - 1) ** 2 @ [1, 3] + np.random.default_rng(x.view(np.uint64)).normal() / 1e3

    result = log_ds(fun, [0.3, 0.2])
    steps = np.diff(result.history.x, axis=0)
    is_straight = np.abs(steps[1:, 0] * steps[:-1, 1] - steps[1:, 1] * steps[:-1, 0]) < 1e-18
    assert result.status == Status.NOISE_FLOOR
    assert np.count_nonzero(is_straight & (np.abs(steps[1:]).max(axis=1) < 1e-5)) == 10


def test_a_violation_that_levels_off_is_left():
    def fun(x):
        return Outputs(-x[0] - x[1], ineq=np.clip(x[0] - 1, -0.3, 0.1))

    result = log_ds(fun, [2, 1], bounds=[(0, 3)] * 2)
    assert (result.success, result.fun) == (True, pytest.approx(-4))


def test_a_minimum_in_a_corner_ends_the_run_soon():
    def fun(x):
        return Outputs(float(f"{-np.prod(1 + x) / 50:.9e}"), ineq=x[0] ** 2 + x[1] - 1)

    result = log_ds(fun, np.full(8, 0.3), bounds=[(0, 1)] * 8)
    assert result.success
    assert result.nfev < 20 * 9


def test_fresh_noise_is_averaged_and_the_run_ends_by_itself():
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        result = log_ds(
            lambda x, rng=rng: (x - 1) ** 2 @ [1, 3, 9] + rng.normal() / 10, np.zeros(3)
        )
        assert result.status == Status.NOISE_FLOOR
        errors.append((result.x - 1) ** 2 @ [1, 3, 9])
    assert np.median(errors) < 0.02


def test_each_cause_of_refusals_gets_its_own_plane_and_a_chance_failure_none():
    good = np.array(list(itertools.product([-1.0, 0, 1], repeat=2)))
    refused = np.array([[2.0, -1], [2, 1], [-1, 2], [1, 2], [0.1, 0.1]])
    normals, limits = failure_planes(good, refused, np.array([0, 0, 1, 1, -1]), 1.0)
    assert (good @ normals.T <= limits).all()
    assert (refused @ normals.T > limits).sum(axis=1).tolist() == [1, 1, 1, 1, 0]


def test_noise_in_an_equality_does_not_send_the_run_far_away():
    def fun(x):
        noise = np.random.default_rng(list(x.view(np.uint64))).uniform(-1e-3, 1e-3)
        return Outputs(x[0], eq=x @ x - 1 + noise)

    history = log_ds(fun, [0.6, 0.8]).history
    distances = np.linalg.norm(history.x - [-1, 0], axis=1)
    assert distances[np.argmax(distances < 0.05) :].max() < 3


def test_an_equality_that_levels_off_is_reached_and_followed():
    def fun(x):
        return Outputs(x.sum(), eq=np.clip(x @ x - 4, -1, 1) / 10)

    result = log_ds(fun, [2, 1, 1, 1], bounds=[(-3, 3)] * 4, maxfev=300)
    assert (result.success, result.fun) == (True, pytest.approx(-4, abs=1e-4))


def longest_streak(result):
    runs = itertools.groupby(np.isnan(result.history.fun))
    return max(len(list(run)) for has_failed, run in runs if has_failed)


def test_a_start_at_the_tip_of_the_working_region_is_left():
    """No step along the second or the third axis works, from the start."""

    def fun(x, aim):
        c = np.append(np.diff(x), -x[2])
        return np.nan if c.max() > 0 else Outputs(np.sum((x - aim) ** 2), ineq=c)

    aims = np.array([3, 2, 1]) + np.random.default_rng(0).uniform(-0.2, 0.2, (7, 3))
    ends = [log_ds(fun, np.zeros(3), (aim,), maxfev=120, seed=k).x for k, aim in enumerate(aims)]
    assert (np.abs(ends - aims).max(axis=1) < 1e-3).sum() >= 5


def test_a_corner_beyond_which_all_fails_does_not_take_the_budget():
    rows = np.random.default_rng(0).normal(size=(5, 5))
    rows[-1] = -rows[:-1].sum(axis=0)
    rows[:, -1] = -1

    def fun(x):
        return np.nan if (rows @ x).max() > 0 else Outputs(x[-1], ineq=rows @ x)

    result = log_ds(fun, [1, -1, 0.5, 1, 20], maxfev=600)
    assert result.fun < 1e-3
    assert result.status != Status.MAXFEV
    assert longest_streak(result) < 100


def test_a_small_steep_sawtooth_does_not_shorten_the_steps():
    def fun(x):
        return 30 * (x[0] - 3) ** 2 + 0.2 * (x[1] - 3) ** 2 + 0.1 * (20001.7 * x[1] % 1)

    assert log_ds(fun, [1, 1], maxfev=30).x == pytest.approx([3, 3], abs=0.5)
