import itertools
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from dfo_core import AskTell, Outputs, Status
from dfo_directsearch import log_ds

BOX = [(-3, 3)] * 2
# Of `wells`: their centres, and their depths. The start is in the shallowest.
CENTRES, DEPTHS = np.array([[2.0, 2], [-2, 1.5], [-1, -2]]), np.array([1.0, 2, 3])
START = [2.2, 1.7]


def wells(x):
    return float((((x - CENTRES) ** 2).sum(axis=1) - DEPTHS).min())


def search(fun=wells, x0=START, **keywords):
    return log_ds(fun, x0, **{"bounds": BOX, "maxfev": 400, "global_search": True} | keywords)


def test_it_spends_the_budget_and_lists_the_minima_best_first():
    result = search()
    assert (result.nfev, result.success, result.status) == (400, True, Status.CONVERGED)
    assert result.fun == result.history.fun.min()
    assert [minimum.fun for minimum in result.minima] == pytest.approx([-3, -2, -1], abs=1e-2)
    assert np.array([m.x for m in result.minima]) == pytest.approx(CENTRES[::-1], abs=0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).minima[0].x, result.x)


def test_it_follows_the_trend_under_ripples():
    def rippled(x):
        return np.sum((x - 1.3) ** 2 + 2 * (1 - np.cos(7 * (x - 1.3))))

    assert np.median([search(rippled, [-2.5, -2.5], seed=k).fun for k in range(3)]) < 1e-8


def test_it_keeps_to_constraints():
    result = search(lambda x: Outputs(wells(x), ineq=-x[1]), maxfev=600)
    assert result.success
    assert result.x == pytest.approx(CENTRES[1], abs=1e-4)
    assert all(minimum.maxcv <= 1e-6 for minimum in result.minima)


def test_it_keeps_to_an_equality():
    result = search(constraints=LinearConstraint([1, 0], -1, -1), maxfev=600)
    assert (result.success, result.fun) == (True, pytest.approx(-3))


def test_it_never_leaves_a_kept_plane():
    def fun(x):
        assert x.sum() == pytest.approx(0, abs=1e-10)
        return wells(x[:2])

    plane = LinearConstraint(np.ones(3), 0, 0, keep_feasible=True)
    result = search(fun, [2, 2, -4], bounds=[(-5, 5)] * 3, constraints=plane, maxfev=600)
    assert result.fun == pytest.approx(-3)


def test_the_extreme_barrier_holds_throughout():
    def fun(x):
        assert x[1] >= 0
        return wells(x)

    allowed = {"type": "ineq", "fun": lambda x: 1.0 if x[1] >= 0 else -1.0}
    assert search(fun, constraints=allowed, extreme_barrier=True).fun == pytest.approx(-2)


def test_it_goes_on_among_failures():
    def fun(x):
        fails = x[0] < -2.5 or (zlib.crc32(x.tobytes()) % 8 == 0 and list(x) != START)
        return np.nan if fails else wells(x)

    result = search(fun, maxfev=600)
    assert (result.success, result.fun) == (True, pytest.approx(-3))


def test_it_finds_the_lowest_well_in_noise():
    rng = np.random.default_rng(0)
    result = search(lambda x: wells(x) + rng.normal(scale=0.01), maxfev=1500)
    assert result.status == Status.NOISE_FLOOR
    assert wells(result.x) < -3 + 0.01


def test_it_needs_no_bounds():
    assert search(bounds=None, maxfev=600).fun == pytest.approx(-3)


def test_time_alone_is_a_budget(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr("time.monotonic", lambda: next(clock) / 3000)
    result = search(maxfev=None, maxtime=1)
    assert (result.success, result.fun) == (True, pytest.approx(-3))
    assert result.nfev > 500


def test_a_budget_too_small_for_the_test_is_no_success():
    result = search(maxfev=8)
    assert (result.status, result.success, len(result.minima)) == (Status.MAXFEV, False, 1)


@pytest.mark.parametrize(
    ("keywords", "cause"), [({"maxfev": None}, "maxfev or maxtime"), ({"preset": "paper"}, "paper")]
)
def test_what_it_cannot_do_is_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        search(lambda x: 1 / 0, **keywords)


def test_it_is_an_option_of_minimize():
    options = {"global_search": True, "maxfev": 400}
    assert minimize(wells, START, method=log_ds, bounds=BOX, options=options).fun == search().fun


def test_a_journal_resumes_it(tmp_path):
    calls = itertools.count()

    def crashing(x):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return wells(x)

    with pytest.raises(KeyboardInterrupt):
        search(crashing, journal=tmp_path / "run.jsonl")
    resumed = search(crashing, journal=tmp_path / "run.jsonl")
    assert np.array_equal(resumed.history.x, search().history.x)
    assert next(calls) == 401


def test_ask_and_tell_make_the_same_search():
    run = AskTell(log_ds, START, bounds=BOX, maxfev=400, global_search=True)
    while trials := run.ask():
        for trial in trials:
            run.tell(trial, wells(trial.x))
    assert [m.fun for m in run.result.minima] == [m.fun for m in search().minima]


def test_workers_are_kept_busy():
    batches = []

    def mapper(function, jobs):
        batches.append(len(jobs := list(jobs)))
        return map(function, jobs)

    assert search(workers=mapper, points_at_once=8, maxfev=800).fun == pytest.approx(-3)
    assert sum(-(-size // 8) for size in batches) < 800 / 6
    with ThreadPoolExecutor(4) as pool:
        assert search(workers=pool).nfev == 400


def test_many_workers_descend_into_several_basins_at_once():
    result = search(points_at_once=32, maxfev=32 * 25)
    assert result.fun == pytest.approx(-3)
    assert len(result.minima) >= 3


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 20), st.booleans(), st.booleans(), st.integers(0, 99))
def test_side_runs_keep_the_grid_the_barrier_and_the_budget(at_once, is_stepped, is_barred, seed):
    def fun(x):
        assert not is_barred or x.sum() <= 3
        return np.nan if x[0] < -3 else float(np.sum(x**2 / 4 + np.sin(3 * x)))

    result = log_ds(
        fun,
        [1.5, 1.0],
        bounds=[(-4, 4)] * 2,
        constraints={"type": "ineq", "fun": lambda x: 3 - x.sum()},
        granularity=[0.5 * is_stepped, 0],
        extreme_barrier=is_barred,
        global_search=True,
        points_at_once=at_once,
        maxfev=300,
        seed=seed,
    )
    assert result.nfev == 300
    assert not (is_stepped and (result.history.x[:, 0] % 0.5).any())
    assert result.fun < 0


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(maxfev=st.integers(1, 150), size=st.integers(1, 4), seed=st.integers(0, 99))
def test_any_budget_is_spent_exactly_and_returns_the_best_point(maxfev, size, seed):
    def fun(x):
        assert (np.abs(x) <= 3).all()
        return np.sum(np.sin(3 * x + seed) + x**2 / 9)

    result = search(fun, np.ones(size), bounds=[(-3, 3)] * size, maxfev=maxfev, seed=seed)
    assert (result.nfev, result.fun) == (maxfev, result.history.fun.min())
    values = [minimum.fun for minimum in result.minima]
    assert values == sorted(values)
    assert values == [fun(minimum.x) for minimum in result.minima]


def test_a_start_on_a_tiny_lower_bound_does_not_confine_the_search():
    def fun(x):
        return min(
            (x[0] - 0.1) ** 2 + 1e-3 * x[1] ** 0.3, (x[0] - 0.5) ** 2 + (x[1] - 0.7) ** 2 - 0.1
        )

    result = search(fun, [0.2, 1e-12], bounds=[(1e-12, 1)] * 2)
    assert result.x == pytest.approx([0.5, 0.7], abs=1e-3)


@pytest.mark.parametrize("at_once", [1, 8])
def test_it_descends_the_terraces_of_a_narrow_valley(at_once):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    def fun(x):
        return np.round(8 * axes @ (x - 1.2)) ** 2 @ [1, 5, 20, 100]

    keywords = {"bounds": [(-4, 4)] * 4, "points_at_once": at_once, "maxfev": 800}
    results = [search(fun, -np.ones(4), seed=seed, **keywords) for seed in range(3)]
    assert all(result.fun == result.history.fun.min() for result in results)
    assert np.median([result.fun for result in results]) == 0


def test_a_corner_under_ripples_is_found_before_any_ripple_is_polished():
    rows = np.array([[1.0, 0.3, 0], [-0.2, 1, 0.3], [0.3, -0.2, 1]])

    def fun(x):
        return Outputs(np.sum((x + 2) ** 2 - 3 * np.cos(7 * x)) + 3 * x.sum(), ineq=-rows @ x)

    for seed in range(3):
        history = search(fun, [2.5, 2, 2.2], bounds=[(-3, 3)] * 3, seed=seed).history
        assert np.abs(history.x[:80]).max(axis=1).min() < 1e-6


def test_the_minimum_next_to_x0_is_found_although_the_trend_leads_away():
    def fun(x):
        return Outputs(min(np.sum((x + 1) ** 2), 200 * np.sum((x - 2.4) ** 2) - 1), ineq=-x[0] - 2)

    assert search(fun, [2.5, 2.5]).x == pytest.approx([2.4, 2.4], abs=1e-4)


@pytest.mark.parametrize("place", [3.3, 9.1, 17.7, 24.2])
def test_a_well_that_an_even_scan_would_meet_is_found(place):
    def fun(x):
        return 0.1 * np.sin(3 * x[0]) - np.exp(-(((x[0] - place) / 0.12) ** 2))

    result = log_ds(fun, [12], bounds=[(0, 25)], global_search=True, maxfev=300)
    assert result.x == pytest.approx([place], abs=0.01)


def test_ripples_along_each_variable_are_searched_one_at_a_time():
    def fun(x):
        z = x - [1.3, -2.1, 0.4, 3.2]
        return np.sum(z**2 / 10 + 3 * np.sin(2 * z) ** 2)

    assert log_ds(fun, np.zeros(4), bounds=[(-6, 6)] * 4, global_search=True, maxfev=600).fun < 1e-6
