import itertools
import runpy
import zlib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from dfo_core import AskTell, Outputs
from dfo_directsearch import log_ds

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
quick = settings(derandomize=True, database=None, deadline=None, max_examples=8)


def rotated_bowl(seed, size):
    rng = np.random.default_rng(seed)
    axes, centre = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(-3, 3, size)
    return lambda x: np.square((x - centre) @ axes) @ np.geomspace(1, 300, size)


@quick
@given(st.integers(0, 999))
def test_the_best_integer_point_of_a_rotated_bowl_is_found_early(seed):
    fun, points = rotated_bowl(seed, 3), np.array(list(itertools.product(range(-6, 7), repeat=3)))
    result = log_ds(fun, [5, -5, 5], bounds=[(-6, 6)], integrality=True)
    assert result.success
    assert result.fun == pytest.approx(fun(points).min())
    assert result.history.fun.argmin() < 100


@quick
@given(st.integers(0, 999), st.integers(-40, 40))
def test_a_power_of_two_in_the_objective_changes_no_evaluation_on_a_grid(seed, power):
    fun, keywords = rotated_bowl(seed, 3), {"granularity": [1, 0.1, 0], "maxfev": 60}
    plain, scaled = (
        log_ds(lambda x, k: k * fun(x), [0, 0, 0], k, **keywords) for k in (1, 2.0**power)
    )
    assert np.array_equal(plain.history.x, scaled.history.x)


def test_a_global_search_ends_when_it_has_tried_a_whole_grid():
    table = np.random.default_rng(0).random((2, 2, 3, 3))
    bounds = [(0, size - 1) for size in table.shape]
    keywords = {"bounds": bounds, "integrality": 1, "global_search": True, "maxfev": 1000}
    result = log_ds(lambda x: table[tuple(x.astype(int))], [0, 0, 0, 0], **keywords)
    # One point is repeated, since such values could be noise.
    assert (result.success, result.nfev, result.fun) == (True, table.size + 1, table.min())


def test_a_global_search_leaves_a_local_minimum_on_the_grid():
    def wells(x):
        return min((x[0] - 8) ** 2 / 4, (x[0] + 7) ** 2 / 4 - 3) + (x[1] - x[0] / 10) ** 2

    keywords = {"bounds": [(-10, 10)], "integrality": [1, 0], "maxfev": 300}
    assert log_ds(wells, [9, 0], x_scale=2, **keywords).x[0] == 8
    result = log_ds(wells, [9, 0], x_scale=2, global_search=True, **keywords)
    assert result.success
    assert result.x == pytest.approx([-7, -0.7], abs=1e-5)
    assert result.minima[0].fun == pytest.approx(-3)


def test_a_kept_equality_ties_a_continuous_variable_to_the_integers():
    total = LinearConstraint([1, 2, 1], 7.5, 7.5, keep_feasible=True)
    fun = rotated_bowl(3, 3)
    result = log_ds(fun, [1, 1, 4.5], integrality=[1, 1, 0], constraints=total)
    moves = np.array([(a, b, -a - 2 * b) for a in range(-3, 4) for b in range(-3, 4)])
    assert result.history.x @ [1, 2, 1] == pytest.approx(7.5, abs=1e-10)
    assert result.success
    assert result.fun == pytest.approx(fun(result.x + moves).min())


def test_a_constraint_that_says_yes_or_no_holds_on_a_grid():
    def fun(x):
        return Outputs(-x[0] - x[1] + (x[2] - 1) ** 2, ineq=float(x[0] ** 2 + x[1] ** 2 > 50))

    result = log_ds(fun, [0, 0, 0], integrality=[1, 1, 0], extreme_barrier=True)
    assert result.fun == pytest.approx(-10)


def test_ask_and_tell_make_the_same_run_with_a_grid_and_residuals():
    def fun(x):
        return Outputs(residuals=[x[0] - 2.4, np.exp(x[1]) - x[0], x[1]])

    with AskTell(log_ds, [0, 0], integrality=[1, 0]) as run:
        while trials := run.ask():
            run.tell(trials, [fun(trial.x) for trial in trials])
    assert np.array_equal(run.result.history.x, log_ds(fun, [0, 0], integrality=[1, 0]).history.x)


def test_residuals_lead_down_a_curved_valley_in_far_fewer_evaluations():
    def residuals(x):
        return np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x)

    fit = log_ds(lambda x: Outputs(residuals=residuals(x)), np.full(6, -0.5), target=1e-10)
    plain = log_ds(lambda x: np.square(residuals(x)).sum(), np.full(6, -0.5), target=1e-10)
    assert fit.success
    assert fit.nfev < plain.nfev / 3


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path / "plot.png")])
    plt.switch_backend("agg")
    yield lambda name: runpy.run_path(str(EXAMPLES / name))
    plt.close("all")


def test_the_example_of_a_fit_finds_the_true_rates_within_its_error_bars(example):
    names = example("fit_reactions.py")
    assert names["result"].success
    assert (np.abs(names["result"].x - names["TRUE_RATES"]) < 2 * names["errors"]).all()


def test_the_example_of_stock_sizes_comes_near_the_best_of_all_designs(example):
    """Trying every design on the grid gives 1263.18."""
    result = example("stock_beam.py")["result"]
    assert result.maxcv <= 1e-6
    assert result.fun == pytest.approx(1263.18, rel=0.02)


def test_jumps_between_small_smooth_pieces_do_not_hide_the_trend():
    units = np.array([300, 1, 1, 1])

    def trend(x):
        return np.sum((np.log(x / units) - 2) ** 2) / 4

    def fun(x):
        return trend(x) + 0.3 * zlib.crc32(np.floor(x / units / 0.02).tobytes()) / 2**32

    keywords = {"bounds": np.outer(units, [0.1, 20]), "integrality": units > 1, "maxfev": 200}
    ends = [log_ds(fun, [300, 1, start, 1], **keywords).x for start in (0.8, 1.1, 1.4)]
    assert np.mean([trend(x) for x in ends]) < 0.5
