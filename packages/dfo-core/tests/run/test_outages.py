"""When everything fails for a while, the points are not blamed."""

import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import AskTell, EvaluationFailed, Status, read_journal
from long_runs import START, Unlicensed, assert_same, assert_same_history, forbidden, hill, patchy
from problems import Spy
from toy_solvers import compass, sampled

WHOLE = compass(hill, START, maxfev=60)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: now.__setitem__(0, now[0] + seconds))
    return now


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.integers(1, 59), st.sampled_from([None, np.nan, 1e20]), st.sampled_from([hill, patchy]))
def test_after_an_outage_at_any_moment_the_same_call_is_the_undisturbed_run(
    tmp_path_factory, start, answer, fun
):
    # A failure that looks like the function's own, with no budget left to test it, must stand.
    start = min(start, 40) if fun is patchy else start
    path, whole = tmp_path_factory.mktemp("outage") / "run.jsonl", compass(fun, START, maxfev=60)
    down = Unlicensed(fun, range(start, 999), answer)
    stopped = compass(down, START, maxfev=60, journal=path)
    assert stopped.nfev == len(stopped.history) == down.calls <= 60
    assert stopped.fun == np.nanmin(whole.history.fun[:start])
    assert_same(compass(fun, START, maxfev=60, journal=path), whole)
    assert_same_history(read_journal(path), whole.history)


def test_an_outage_ends_a_run_without_a_journal_too_and_says_why():
    result = compass(Unlicensed(hill, range(12, 999)), START)
    assert (result.status, result.success) == (Status.OUTAGE, False)
    assert "It gave: fun raised EvaluationFailed('no licence')" in result.message
    assert result.nfev < 24


@pytest.mark.parametrize("workers", [None, map])
def test_a_run_waits_an_outage_out_and_counts_what_that_costs(path, clock, workers):
    def down(x):
        clock[0] += 1
        if 10 < clock[0] < 500:
            raise EvaluationFailed("no licence")
        return hill(x)

    whole, fun = compass(hill, START), Spy(lambda x: x)
    keywords = {"outage_wait": 3600, "journal": path, "workers": workers}
    result = compass(lambda x: down(fun(x)), START, **keywords)
    assert (result.x.tolist(), result.status) == (whole.x.tolist(), Status.CONVERGED)
    assert whole.nfev < result.nfev == len(fun.points) < whole.nfev + 25
    assert f"wasted {result.nfev - whole.nfev} evaluations" in result.message
    assert_same(compass(forbidden, START, journal=path), whole)


@pytest.mark.parametrize(("limits", "seconds"), [({}, 600), ({"maxtime": 50}, 50)])
def test_the_wait_ends(clock, limits, seconds):
    result = compass(Unlicensed(hill, range(5, 999)), START, outage_wait=600, **limits)
    assert (result.status, clock[0]) == (Status.OUTAGE, seconds)


def test_an_endless_wait_ends_with_the_budget(clock):
    result = compass(Unlicensed(hill, range(5, 999)), START, outage_wait=np.inf, maxfev=20)
    assert (result.status, result.nfev) == (Status.OUTAGE, 20)


def test_the_next_call_can_spend_what_an_outage_has_wasted(path, clock):
    keywords = {"maxfev": 60, "outage_wait": 600, "journal": path}
    first = compass(Unlicensed(hill, range(20, 32)), START, **keywords)
    assert (first.status, first.nfev) == (Status.MAXFEV, 60)
    assert "The same call again" in first.message
    assert_same(compass(hill, START, **keywords), WHOLE)


def test_a_run_that_is_killed_before_it_could_tell_is_not_poisoned(path):
    down = Unlicensed(hill, range(10, 999))

    def fun(x):
        if down.calls == 12:
            raise KeyboardInterrupt
        return down(x)

    with pytest.raises(KeyboardInterrupt):
        compass(fun, START, maxfev=60, journal=path)
    assert read_journal(path).failed.sum() == 2
    assert_same(compass(hill, START, maxfev=60, journal=path), WHOLE)


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("start", [2, 5, 12, 20])
def test_a_call_that_began_before_the_outage_vouches_for_no_failure_beside_it(
    path, start, is_killed
):
    down = Unlicensed(hill, range(start, 999))

    def last_first(function, items):
        if is_killed and down.calls > start:
            raise KeyboardInterrupt
        return map(function, items[::-1])

    with suppress(KeyboardInterrupt):
        compass(down, START, maxfev=60, journal=path, workers=last_first)
    assert down.calls > start
    assert_same(compass(hill, START, maxfev=60, journal=path), WHOLE)


def test_a_gradient_that_an_outage_has_spoiled_is_asked_for_again(path):
    def run(fun, **keywords):
        return compass(fun, START, jac=lambda x: x * (fun(x) > 0), maxfev=40, **keywords)

    assert run(Unlicensed(hill, range(11, 999)), journal=path).status == Status.OUTAGE
    assert_same(run(hill, journal=path), run(hill))


def test_constraints_that_cost_nothing_can_be_down_too(path):
    def run(limit, **keywords):
        limits = {"type": "ineq", "fun": limit}
        draw = {"sampler": lambda rng, size: rng.normal(size=size), "seed": 1}
        return sampled(
            lambda x, xi: (x[0] - 9 - xi) ** 2, [0], constraints=limits, **draw, **keywords
        )

    assert run(Unlicensed(np.cosh, range(2, 999)), journal=path).status == Status.OUTAGE
    assert_same(run(np.cosh, journal=path), run(np.cosh))


def walled(x):
    return np.nan if x[0] > 0.25 or x[1] > -0.5 or x[2] > 0.125 else hill(x)


def test_a_region_of_failures_costs_few_repeats_which_workers_and_the_journal_share(path):
    fun = Spy(walled)
    result = compass(fun, START, journal=path)
    repeats = fun.points.count(START) - 1
    assert result.nfev == len(fun.points) == len(set(fun.points)) + repeats
    assert (repeats, result.history.failed.sum() > 10) == (1, True)
    with ThreadPoolExecutor(3) as threads:
        assert_same(compass(walled, START, workers=threads), result)
    assert_same(compass(walled, START), result)
    assert_same(compass(forbidden, START, journal=path, outage_wait=9), result)


def test_a_single_failure_is_no_reason_for_a_repeat():
    result = compass(Unlicensed(hill, [5, 20, 21]), START, maxfev=60)
    assert len(np.unique(result.history.x, axis=0)) == 60


@pytest.mark.parametrize("seed", range(10))
def test_a_function_that_fails_at_random_is_not_taken_for_an_outage(seed):
    rng = np.random.default_rng(seed)
    down = [call for call in range(1, 999) if rng.random() < 0.3]
    assert compass(Unlicensed(hill, down), START).status != Status.OUTAGE


def test_ask_and_tell_asks_for_the_repeat_and_can_go_on_later(path):
    down = Unlicensed(hill, range(12, 999), np.nan)
    for fun, status in ((down, Status.OUTAGE), (hill, Status.MAXFEV)):
        with AskTell(compass, START, maxfev=60, journal=path) as run:
            while trials := run.ask():
                run.tell(trials, [fun(trial.x) for trial in trials])
        assert run.result.status == status
    assert_same(run.result, WHOLE)


def test_failed_points_are_tried_again_on_request(path):
    first = compass(Unlicensed(hill, [2, 30]), START, maxfev=60, journal=path)
    assert first.history.x.tolist() != WHOLE.history.x.tolist()
    fun, known = Spy(hill), read_journal(path)
    result = compass(fun, START, maxfev=60, journal=path, retry_failed=True)
    assert_same_history(result.history, WHOLE.history)
    assert fun.points[0] == tuple(known.x[2])
    assert not set(fun.points) & set(map(tuple, known.x[~known.failed]))
    assert_same_history(compass(forbidden, START, maxfev=60, journal=path).history, WHOLE.history)


def test_points_that_fail_again_leave_the_run_as_it_was(path):
    def sparse(x):
        return np.nan if zlib.crc32(x.tobytes()) % 9 == 1 else hill(x)

    first, fun = compass(sparse, START, maxfev=60, journal=path), Spy(sparse)
    assert_same(compass(fun, START, maxfev=60, journal=path, retry_failed=True), first)
    assert fun.points == list(map(tuple, first.history.x[first.history.failed])) != []
    assert_same_history(read_journal(path), first.history)


@pytest.mark.parametrize(
    "keywords", [{"outage_wait": -1}, {"retry_failed": "yes"}, {"accept_changes": "args"}]
)
def test_bad_options_are_refused_by_name(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        compass(forbidden, START, **keywords)
