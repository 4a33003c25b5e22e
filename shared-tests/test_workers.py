"""Every solver gives the serial run's result with workers, in whatever order they finish."""

import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from dfo_core import Status, read_journal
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
    own_batches,
    patchy,
)
from problems import Spy

# The published line searches, in which each point depends on the last.
SEQUENTIAL = {"lam-paper", "log_dfl-paper"}


def backwards(function, items):
    return [function(item) for item in reversed(items)]


def uneven(fun):
    def delayed(x, *args):
        time.sleep(zlib.crc32(x.tobytes()) % 4 * 5e-4)
        return fun(x, *args)

    return delayed


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.mark.parametrize("maxfev", [1, 3, BUDGET])
def test_the_order_of_completion_changes_nothing(solver, threads, maxfev):
    keywords = {"constraints": ball(solver), "maxfev": maxfev, **own_batches(solver)}
    serial = solver(patchy, START, **keywords)
    assert_same(serial, solver(uneven(patchy), START, workers=threads, **keywords))
    assert_same(serial, solver(patchy, START, workers=backwards, **keywords))


def test_processes_take_a_lambda_and_are_gone_afterwards(solver, tmp_path):
    fun, keywords = Logged(tmp_path / "calls", lambda x: hill(x) + 0), own_batches(solver)
    result = solver(fun, START, workers=2, maxfev=20, **keywords)
    assert_same(result, solver(hill, START, maxfev=20, **keywords))
    assert sorted(fun.points()) == sorted(result.history.x.tolist())
    assert not any(map(psutil.pid_exists, fun.processes()))


def test_independent_points_go_out_together(solver):
    sizes = []

    def counting(function, items):
        sizes.append(len(items))
        return map(function, items)

    history = solver(hill, START, workers=counting, maxfev=4 * BUDGET).history
    together = sum(size for size in sizes if size >= 3)
    # The rows give a solver of fun(x, u) one scenario, which leaves it little to send together.
    least = sum(sizes) / 4 if history.u is None else 0
    assert together == 0 if solver.label in SEQUENTIAL else together > least


@pytest.mark.needs("derivatives")
def test_given_derivatives_are_taken_by_the_workers(solver, threads):
    keywords = {"jac": hill_slope, "constraints": ball(solver), "maxfev": BUDGET}
    assert_same(solver(hill, START, **keywords), solver(hill, START, workers=threads, **keywords))


@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
def test_an_exception_loses_no_finished_point(solver, threads, tmp_path, kind):
    keywords = {"maxfev": BUDGET, **own_batches(solver)}
    serial = solver(hill, START, **keywords).history
    first = next(i for i, x in enumerate(serial.x) if tuple(x) != START)
    spy, path = Spy(uneven(hill)), tmp_path / "run.jsonl"

    def fun(x):
        if (x == serial.x[first]).all():
            time.sleep(0.01)
            raise kind("boom")
        return spy(x)

    with pytest.raises(kind, match="boom") as caught:
        solver(fun, START, workers=threads, journal=path, **keywords)
    result = caught.value.dfo_result
    assert (result.status, result.history[first].failure) == (
        Status.INTERRUPTED,
        repr(kind("boom")),
    )
    assert np.array_equal(result.history.x[: first + 1], serial.x[: first + 1])
    assert sorted(result.history.fun[~result.history.failed]) == sorted(spy.values)
    assert sorted(read_journal(path).fun) == sorted(spy.values)
    assert_same_history(solver(hill, START, journal=path, **keywords).history, serial)


def test_a_journal_resumes_with_any_number_of_workers(solver, threads, tmp_path):
    path = tmp_path / "run.jsonl"
    first = solver(uneven(patchy), START, maxfev=BUDGET, workers=threads, journal=path)
    assert_same_history(read_journal(path), first.history)
    assert_same(first, solver(forbidden, START, maxfev=BUDGET, journal=path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert_same(first, solver(patchy, START, maxfev=BUDGET, workers=backwards, journal=path))


@pytest.mark.parametrize("workers", [0, -2, 2.5, True, "4", ThreadPoolExecutor])
def test_bad_workers_are_refused_before_any_call(solver, workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        solver(forbidden, START, workers=workers)
