"""Every solver resumes from a journal, and loses or repeats no evaluation."""

import signal
import time
from itertools import groupby

import numpy as np
import pytest

from dfo_core import Outputs, Status, read_journal
from long_runs import (
    BUDGET,
    START,
    Logged,
    assert_same,
    assert_same_history,
    ball,
    forbidden,
    hill,
    hill_slope,
    patchy,
    start_process,
    wait_until,
)
from problems import Spy


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Waiting for the disk would take most of the time, and has a test of its own."""
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


def cut(path, share):
    """As if the process had died at that share of its writing, mostly within a line."""
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])


def test_a_journal_changes_nothing_and_holds_the_history(solver, path):
    keywords = {"constraints": ball(solver), "maxfev": BUDGET}
    result = solver(patchy, START, journal=path, **keywords)
    assert_same(result, solver(patchy, START, **keywords))
    assert_same_history(read_journal(path), result.history)


def test_a_finished_run_is_replayed_without_a_call_or_a_write(solver, path):
    first = solver(patchy, START, constraints=ball(solver), maxfev=BUDGET, journal=path)
    before, silent = path.read_bytes(), [{**each, "fun": forbidden} for each in ball(solver)]
    assert_same(first, solver(forbidden, START, constraints=silent, maxfev=BUDGET, journal=path))
    assert path.read_bytes() == before


def count_trusted(failed):
    """How many of a journal's evaluations are not made again, given which of them `failed`.

    Failures at its end may be an outage: if they are the first, or more in a row than is usual.
    """
    streaks = [len(list(streak)) for is_failed, streak in groupby(failed) if is_failed]
    if streaks and failed[-1] and (len(streaks) == 1 or streaks[-1] > max(2, *streaks[:-1])):
        return len(failed) - streaks[-1]
    return len(failed)


def assert_goes_on(solver, path, first):
    kept, fun = len(read_journal(path)), Spy(patchy)
    trusted = count_trusted([np.isnan(patchy(x)) for x in first.history.x[:kept]])
    assert_same(first, solver(fun, START, maxfev=BUDGET, journal=path))
    assert fun.points == list(map(tuple, first.history.x[trusted:]))
    assert_same_history(read_journal(path), first.history)


@pytest.mark.parametrize("share", [0.002, 0.3, 0.8])
def test_a_run_goes_on_from_wherever_its_journal_was_cut(solver, path, share):
    first = solver(patchy, START, maxfev=BUDGET, journal=path)
    cut(path, share)
    assert_goes_on(solver, path, first)


def test_a_run_goes_on_from_a_cut_right_after_a_failure(solver, path):
    first = solver(patchy, START, maxfev=BUDGET, journal=path)
    lines = path.read_bytes().splitlines(keepends=True)
    ends = [k + 1 for k, line in enumerate(lines) if b"returned nan" in line]
    assert ends
    for end in ends[:3]:
        path.write_bytes(b"".join(lines[:end]))
        assert_goes_on(solver, path, first)


@pytest.mark.exact_start("it compares with a run in another process")
def test_a_run_survives_being_killed_at_random_moments(solver, tmp_path, path):
    whole, rng = solver(hill, START, maxfev=BUDGET), np.random.default_rng(0)
    points, kept, spy = whole.history.x.tolist(), 0, Spy(hill)

    def stalling(x):
        """However late the kill comes, it finds the first process at work."""
        time.sleep(600 if len(spy.points) == 12 else 0)
        return spy(x)

    for attempt in range(4):
        fun = Logged(tmp_path / f"calls{attempt}", stalling, seconds=0.002)
        process = start_process(solver, fun, START, maxfev=BUDGET, journal=path)
        wait_until(lambda: fun.calls() or not process.is_alive())  # noqa: B023
        time.sleep(rng.uniform(0, 0.025))
        process.kill()
        process.join()
        calls, before, kept = fun.points(), kept, len(read_journal(path))
        assert calls == points[before : before + len(calls)]
        assert before + len(calls) - kept in (0, 1)
        assert attempt or process.exitcode == -signal.SIGKILL
    assert_same(whole, solver(hill, START, maxfev=BUDGET, journal=path))


def test_a_larger_budget_extends_a_finished_run(solver, path):
    short, fun = solver(hill, START, maxfev=13, journal=path), Spy(hill)
    longer = solver(fun, START, maxfev=BUDGET, journal=path)
    assert short.status == Status.MAXFEV
    assert_same_history(longer.history, solver(hill, START, maxfev=BUDGET).history)
    assert len(read_journal(path)) == len(short.history) + len(fun.points)
    if not short.history.is_sampled:
        assert len(fun.points) == longer.nfev - 13


def test_an_exception_is_not_recorded_so_its_point_is_tried_again(solver, path):
    spy = Spy(hill)
    with pytest.raises(ZeroDivisionError):
        solver(lambda x: spy(x) + 0 / (8 - len(spy.points)), START, maxfev=BUDGET, journal=path)
    assert len(read_journal(path)) == 7
    assert_same(
        solver(hill, START, maxfev=BUDGET, journal=path), solver(hill, START, maxfev=BUDGET)
    )


def test_the_journal_can_be_read_during_the_run(solver, path):
    lengths = []
    result = solver(
        lambda x: lengths.append(len(read_journal(path))) or hill(x), START, maxfev=15, journal=path
    )
    assert lengths == list(range(len(result.history)))


@pytest.mark.parametrize("change", [{"maxfev": 3}, {"x_scale": 2.0**-6, "maxfev": 9}])
def test_a_run_that_diverges_says_so_and_is_no_worse_than_the_journal(solver, path, change):
    first, fun = solver(hill, START, maxfev=BUDGET, journal=path), Spy(hill)
    with pytest.warns(RuntimeWarning, match="diverges from the journal"):
        second = solver(fun, START, journal=path, **change)
    best = first.fun if first.history.is_sampled else first.history.fun.min()
    assert second.fun == hill(second.x) <= best < hill(np.array(START))
    assert "journal" in second.message
    assert len(fun.points) < len(second.history)


def test_a_journal_of_another_shape_is_refused_and_left_alone(solver, path):
    solver(hill, START, maxfev=5, journal=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another shape.*variables: 4 there, 3 here"):
        solver(forbidden, START[:3], journal=path)
    assert path.read_bytes() == before


@pytest.mark.needs("inequalities")
@pytest.mark.lacks("sampled")
def test_outputs_are_replayed(solver, path):
    def fun(x):
        return Outputs(patchy(x), ineq=[x @ x - 1, x[0] - 2])

    first = solver(fun, START, maxfev=BUDGET, journal=path)
    cut(path, 0.5)
    assert_same(first, solver(fun, START, maxfev=BUDGET, journal=path))


@pytest.mark.needs("derivatives")
@pytest.mark.parametrize("paired", [False, True])
def test_given_derivatives_are_replayed(solver, path, paired):
    def run(fun, slope, normal):
        limit = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": normal}
        objective, jac = ((lambda x: (fun(x), slope(x))), True) if paired else (fun, slope)
        return solver(objective, START, jac=jac, constraints=limit, maxfev=BUDGET, journal=path)

    first = run(hill, hill_slope, lambda x: -2 * x)
    assert first.njev > 1
    assert_same(first, run(forbidden, forbidden, forbidden))
    cut(path, 0.5)
    assert_same(first, run(hill, hill_slope, lambda x: -2 * x))


def test_without_a_seed_the_journal_supplies_the_first_runs(solver, path):
    first = solver(hill, START, maxfev=BUDGET, seed=np.random.default_rng(), journal=path)
    cut(path, 0.5)
    assert_same(first, solver(hill, START, maxfev=BUDGET, seed=None, journal=path))
