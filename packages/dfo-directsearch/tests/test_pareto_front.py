"""Fronts that are known in closed form, and the hypervolume against moocore's."""

import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from dfo_core import Outputs, Status
from dfo_directsearch import pareto_front
from dfo_directsearch._front.gaps import Gaps

BOX, T = [(-2, 2)] * 2, np.linspace(0, 1, 1001)


def bowls(x):
    """The front is `(t², (1 - t)²)`, on the segment from the origin to `(1, 0)`."""
    return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2]


BOWLS = np.column_stack([T**2, (1 - T) ** 2])


def share(found, front):
    """Of the hypervolume of the true `front`."""
    low, spans, corner = front.min(axis=0), np.ptp(front, axis=0), [1.1] * front.shape[1]
    ours, best = (moocore.hypervolume((rows - low) / spans, ref=corner) for rows in (found, front))
    return ours / best


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(2, 6), st.sampled_from([4, 10**9]), st.integers(0, 99))
def test_the_gains_add_up_to_the_hypervolume_ties_included(count, levels, seed):
    rows = np.random.default_rng(seed).integers(levels, size=(25, count)) / levels
    gaps, total, corner = Gaps.open(count), 0.0, np.full(count, 0.9)
    for k, row in enumerate(rows):
        total += gaps.gains(row[None], 0 * row[None], 0 * corner, corner)[0]
        gaps = gaps.adding(row, k)
        assert total == pytest.approx(moocore.hypervolume(rows[: k + 1], ref=corner), abs=1e-12)


def test_the_expected_gain_is_near_the_mean_over_normal_values():
    gaps = Gaps.open(2).adding(np.array([0.2, 0.7]), 0).adding(np.array([0.6, 0.3]), 1)
    mean, box = np.array([[0.5, 0.6]]), (np.full(2, -1.0), np.ones(2))
    samples = np.random.default_rng(0).normal(mean, 0.2, (20_000, 2))
    expected = gaps.gains(samples, 0 * samples, *box).mean()
    assert gaps.gains(mean, 0 * mean + 0.2, *box)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("units", [[1, 1], [1e-7, 1e9]])
def test_a_convex_front_is_good_early_and_late_in_any_units(units):
    result = pareto_front(lambda x: np.multiply(bowls(x), units), [-1, 1], bounds=BOX, maxfev=100)
    assert share(result.history.fun[:30] / units, BOWLS) > 0.9
    assert share(result.fun / units, BOWLS) > 0.98
    assert (result.status, result.success, result.nfev) == (Status.MAXFEV, False, 100)


def test_it_needs_no_bounds():
    assert share(pareto_front(bowls, [2, 1], maxfev=80).fun, BOWLS) > 0.96


def test_a_concave_front_in_two_pieces_along_constraints():
    def fun(x):
        return Outputs(x, ineq=[1 - x @ x, 0.3 - abs(x[0] - x[1])])

    arc = np.column_stack([np.sin(T * np.pi / 2), np.cos(T * np.pi / 2)])
    result = pareto_front(fun, [0.5, 0.5], bounds=[(0, 1.5)] * 2, maxfev=120)
    assert share(result.fun, arc[np.abs(arc @ [1, -1]) >= 0.3]) > 0.92
    assert result.maxcv <= 1e-6


def test_three_objectives_on_a_kept_simplex():
    whole = LinearConstraint(np.ones(3), 1, 1, keep_feasible=True)
    result = pareto_front(
        lambda x: x, [0.2, 0.3, 0.5], bounds=[(0, 1)] * 3, constraints=whole, maxfev=80
    )
    assert result.history.x.sum(axis=1) == pytest.approx(1)
    assert share(result.fun, np.random.default_rng(0).dirichlet([0.5] * 3, 5000)) > 0.93


def test_a_nonlinear_equality_is_met_all_along_the_front():
    result = pareto_front(lambda x: Outputs(x, eq=x @ x - 1), [0.5, 0.2], bounds=BOX, maxfev=250)
    assert np.square(result.x).sum(axis=1) == pytest.approx(1, abs=1e-6)
    assert (
        share(result.fun, -np.column_stack([np.sin(T * np.pi / 2), np.cos(T * np.pi / 2)])) > 0.93
    )


def test_a_front_on_kinks():
    def fun(x):
        return [np.abs(x).sum(), abs(x[0] - 1) + abs(x[1] + x[0] / 2)]

    grid = np.array([fun(np.array([a, b])) for a in T[::10] for b in -T[::10] / 2])
    assert (
        share(pareto_front(fun, [1, 1], bounds=BOX, maxfev=120).fun, moocore.filter_dominated(grid))
        > 0.96
    )


@pytest.mark.parametrize("failure", [[np.nan, 0], [0, np.inf], [0, 1e20]])
def test_failed_points_are_not_on_the_front(failure):
    def fun(x):
        return failure if 0.4 < x[0] < 0.6 else bowls(x)

    result = pareto_front(fun, [-1, 1], bounds=BOX, maxfev=80)
    assert result.history.failed.any()
    assert result.fun.tolist() == [bowls(x) for x in result.x]
    assert share(result.fun, BOWLS[np.abs(T - 0.5) >= 0.1]) > 0.93


def test_integers_choices_options_and_logarithms():
    def fun(x):
        assert (x[0] % 1, x[1] in (1, 2, 5), x[2] in (0, 1, 2)) == (0, True, True)
        penalty = (x[0] - 3) ** 2 / 9 + (x[1] - 2) ** 2 / 9 + [0.5, 0, 0.3][int(x[2])]
        return np.add(bowls([np.log10(x[3]), 0]), penalty)

    kinds = {
        "integrality": [1, 0, 0, 0],
        "choices": [None, [1, 2, 5], None, None],
        "categorical": [0, 0, 1, 0],
        "log_scale": [0, 0, 0, 1],
    }
    bounds = [(0, 9), (1, 5), (0, 2), (1e-2, 1e2)]
    assert (
        share(pareto_front(fun, [7, 5, 0, 50], bounds=bounds, maxfev=130, **kinds).fun, BOWLS)
        > 0.93
    )


def test_a_small_grid_is_tried_whole_and_only_then_is_it_a_success():
    result = pareto_front(lambda x: bowls(x / 2), [0, 0], bounds=BOX, integrality=True, maxfev=99)
    assert (result.success, result.nfev) == (True, 25)
    assert result.x.tolist() == [[0, 0], [1, 0], [2, 0]]


def test_six_objectives_work_and_seven_are_refused():
    def distances(x, count):
        angles = 2 * np.pi * np.arange(count) / count
        return np.hypot(x[0] - np.cos(angles), x[1] - np.sin(angles))

    result = pareto_front(distances, [2, 2], (6,), bounds=BOX, maxfev=50)
    assert result.fun.shape[1] == 6
    assert (np.linalg.norm(result.x, axis=1) <= 1).sum() > 25
    with pytest.raises(ValueError, match="up to 6 objectives, but fun gives 7"):
        pareto_front(distances, [2, 2], (7,), maxfev=9)


def test_without_a_feasible_point_the_front_is_empty_and_the_least_violation_is_given():
    result = pareto_front(
        lambda x: Outputs(bowls(x), ineq=x @ x + 2), [1, 1], bounds=BOX, maxfev=60
    )
    assert (result.x.shape, result.fun.shape, result.success) == ((0, 2), (0, 2), False)
    assert result.maxcv == result.history.maxcv.min() == pytest.approx(2, abs=0.01)
    assert "No feasible point was found. The least violation is 2" in result.message


@pytest.mark.parametrize(
    "fun", [lambda x: [1, 2], lambda x: [x @ x, 2 * x @ x], lambda x: [x[0], 0]]
)
def test_objectives_that_do_not_conflict(fun):
    result = pareto_front(fun, [1, 1], bounds=BOX, maxfev=60)
    assert np.ptp(result.fun, axis=0).tolist() == [0, 0]
    assert result.fun[0, 0] <= min(fun(np.array(x))[0] for x in ([-2, 0], [0, 0])) + 1e-3
