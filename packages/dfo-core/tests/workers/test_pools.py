"""Workers that finish out of order, raise, die, or lose their parent."""

import multiprocessing.connection
import multiprocessing.pool
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import psutil
import pytest

from dfo_core import Status, read_journal
from long_runs import (
    START,
    Logged,
    assert_same,
    assert_same_history,
    die_at,
    forbidden,
    hill,
    is_gone,
    start_process,
    wait_until,
)
from toy_solvers import compass

SERIAL = compass(hill, START, maxfev=20)
FIRST, THIRD = SERIAL.history.x[[1, 3]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("way", ["executor", "executor.map", "pool.map"])
def test_a_point_is_in_the_journal_while_an_earlier_one_still_runs(path, way):
    def fun(x):
        if (x == FIRST).all():
            wait_until(lambda: len(read_journal(path)) == 8)
        return hill(x)

    with ThreadPoolExecutor(2) as executor, multiprocessing.pool.ThreadPool(2) as pool:
        workers = {"executor": executor, "executor.map": executor.map, "pool.map": pool.map}[way]
        assert_same(compass(fun, START, maxfev=20, workers=workers, journal=path), SERIAL)
    assert_same_history(read_journal(path), SERIAL.history)


def test_of_two_exceptions_the_serial_runs_is_raised_and_later_jobs_do_not_start():
    later = threading.Event()

    def fun(x):
        if (x == FIRST).all():
            later.wait()
            time.sleep(0.05)
            raise KeyError("first")
        if (x == THIRD).all():
            later.set()
            raise ValueError("later")
        return hill(x)

    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyError) as caught:
        compass(fun, START, workers=executor)
    assert caught.value.dfo_result.history.failed.tolist() == [False, True, False, True]


@pytest.mark.parametrize("workers", [map, lambda function, items: [*map(function, items)]])
@pytest.mark.parametrize("kind", [StopIteration, KeyboardInterrupt])
def test_a_plain_map_stops_at_an_exception_as_a_serial_run_does(workers, kind):
    def fun(x):
        if (x == THIRD).all():
            raise kind
        return hill(x)

    with pytest.raises(kind) as caught:
        compass(fun, START, workers=workers)
    assert caught.value.dfo_result.nfev == 4


@pytest.mark.parametrize("workers", [lambda f, xs: [], lambda f, xs: [1.0 for x in xs]])
def test_a_callable_that_is_no_map_is_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers"):
        compass(hill, START, workers=workers)


def test_after_maxtime_nothing_starts_and_what_runs_is_kept(monkeypatch):
    clock, both = [0.0], threading.Barrier(2)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def fun(x):
        if tuple(x) != START:
            both.wait()
            clock[0] = 2.0
        return hill(x)

    with ThreadPoolExecutor(2) as executor:
        result = compass(fun, START, workers=executor, maxtime=1)
    assert (result.status, result.nfev) == (Status.MAXTIME, 3)


def test_an_unbounded_run_ends_as_the_serial_one_does():
    def fun(x):
        return -1e60 if x[0] > 0.5 else 0.0

    with ThreadPoolExecutor(3) as executor:
        result = compass(fun, START, workers=executor)
    assert result.status == Status.UNBOUNDED
    assert_same(result, compass(fun, START))


def test_workers_have_the_callers_numpy_error_settings():
    with ThreadPoolExecutor(2) as executor, np.errstate(divide="raise"):
        options = {"workers": executor, "catch": FloatingPointError, "maxfev": 3}
        result = compass(lambda x: np.exp(-1 / x[0] ** 2), [1], **options)
    assert "FloatingPointError" in result.history[2].failure


def test_a_function_that_cannot_be_pickled_is_refused_at_once():
    with pytest.raises(TypeError, match=r"workers needs .* pickled"):
        compass(forbidden, START, args=(threading.Lock(),), workers=2)


def test_a_low_limit_on_open_files_is_met_at_once_and_the_count_that_it_names_works():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 46, limits[1]))
    try:
        with pytest.raises(ValueError, match=r"workers=16 needs .*ulimit -n") as caught:
            compass(forbidden, START, workers=16)
        count = int(re.search(r"enough for (\d+)", str(caught.value))[1])
        assert count > 1
        assert_same(compass(hill, START, maxfev=20, workers=count), SERIAL)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def awkward_errors():
    class TwoArgumentsError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")
            self.code = code

    class WrappingError(Exception):
        def __init__(self, text):
            super().__init__(f"solver said {text}")

    @dataclass(frozen=True)
    class FrozenError(Exception):
        code: int

    return [
        (TwoArgumentsError, lambda: TwoArgumentsError(7, "boom"), "^7: boom$"),
        (WrappingError, lambda: WrappingError("boom"), "^solver said boom$"),
        (FrozenError, lambda: FrozenError(7), "7"),
        (OSError, lambda: OSError("boom", threading.Lock()), "boom"),
        (SystemExit, lambda: SystemExit(3), "3"),
    ]


@pytest.mark.parametrize(("kind", "make", "text"), awkward_errors())
def test_any_exception_comes_back_from_a_process_with_the_result(kind, make, text):
    def simulate(x):
        if (x == THIRD).all():
            raise make()
        return hill(x)

    with pytest.raises(kind, match=text) as caught:
        compass(simulate, START, workers=2)
    assert caught.value.dfo_result.history.fun[:3].tolist() == SERIAL.history.fun[:3].tolist()
    assert "in simulate" in str(caught.value.__cause__)


def test_a_worker_that_dies_costs_only_its_own_point_which_is_tried_again(tmp_path):
    fun = Logged(tmp_path / "calls", partial(die_at, THIRD, tmp_path / "once"))
    assert_same(compass(fun, START, maxfev=20, workers=2), SERIAL)
    assert sorted(fun.points()) == sorted([*SERIAL.history.x.tolist(), THIRD.tolist()])
    assert not any(map(psutil.pid_exists, fun.processes()))


def test_a_worker_that_dies_halfway_through_its_answer_is_replaced(tmp_path):
    def send_half(connection, message):
        os.write(connection.fileno(), len(message).to_bytes(4) + message[: len(message) // 2])
        (tmp_path / "once").touch()
        os.kill(os.getpid(), signal.SIGKILL)

    def simulate(x):
        if (x == THIRD).all() and not (tmp_path / "once").exists():
            multiprocessing.connection.Connection.send_bytes = send_half
        return hill(x)

    assert_same(compass(simulate, START, maxfev=20, workers=2), SERIAL)
    assert (tmp_path / "once").exists()


def test_a_program_that_outlives_its_worker_does_not_hide_the_death(tmp_path):
    program = tmp_path / "program"

    def simulate(x):
        if (x == THIRD).all() and not program.exists():
            # Like `os.system`, and the `system` of C and Fortran, it hands open files down.
            program.write_text(str(subprocess.Popen(["sleep", "600"], close_fds=False).pid))
            os.kill(os.getpid(), signal.SIGKILL)
        return hill(x)

    try:
        assert_same(compass(simulate, START, maxfev=20, workers=2), SERIAL)
    finally:
        os.kill(int(program.read_text()), signal.SIGKILL)


def test_a_point_that_kills_every_worker_is_a_failed_point(tmp_path):
    fun = Logged(tmp_path / "calls", partial(die_at, THIRD, None))
    history = compass(fun, START, maxfev=9, workers=2).history
    assert (history.failed.sum(), history[3].failure) == (1, "its worker died each time")
    assert fun.points().count(THIRD.tolist()) == 3


def test_a_broken_process_pool_executor_is_replaced(tmp_path):
    fun = Logged(tmp_path / "calls", partial(die_at, THIRD, tmp_path / "once"))
    with ProcessPoolExecutor(2, multiprocessing.get_context("forkserver")) as executor:
        # Both start first: a death during a start can take the other tests' fork server down.
        list(executor.map(time.sleep, [0.2, 0.2]))
        with pytest.warns(RuntimeWarning, match="broke the executor"):
            assert_same(compass(fun, START, maxfev=20, workers=executor), SERIAL)
    assert all(map(is_gone, fun.processes()))


@pytest.mark.parametrize("outcome", ["lost job", "error"])
def test_a_pool_that_breaks_during_a_submit_costs_no_point_and_keeps_no_process(outcome):
    context = multiprocessing.get_context("forkserver")
    late = context.Process(target=time.sleep, args=(120,), daemon=True)

    class Unlucky(ProcessPoolExecutor):
        """Acts out the race in Python 3.11's pool."""

        def submit(self, *call):
            super().submit(os._exit, 1).exception()
            self._executor_manager_thread.join()
            late.start()
            self._processes[late.pid] = late
            if outcome == "error":
                raise OSError("handle is closed")
            return Future()

    with Unlucky(2, context) as executor, pytest.warns(RuntimeWarning, match="broke the executor"):
        assert_same(compass(hill, START, maxfev=20, workers=executor), SERIAL)
    late.join(30)
    assert late.exitcode == -signal.SIGTERM


def test_an_executor_that_is_shut_down_gives_the_result_so_far():
    executor = ThreadPoolExecutor(2)
    with pytest.raises(RuntimeError, match="after shutdown") as caught:
        compass(hill, START, workers=executor, callback=lambda x: executor.shutdown())
    assert caught.value.dfo_result.nfev == 9


def test_ctrl_c_keeps_the_finished_points_and_ends_the_workers(path, tmp_path):
    fun = Logged(tmp_path / "calls", lambda x: time.sleep(600 * (x == FIRST).all()) or hill(x))

    def interrupt():
        wait_until(lambda: len(fun.calls()) == 9 and len(read_journal(path)) == 8)
        os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        compass(fun, START, workers=2, journal=path)
    signal.signal(signal.SIGINT, previous)
    assert caught.value.dfo_result.history.failed.tolist() == [i == 1 for i in range(9)]
    assert not any(map(psutil.pid_exists, fun.processes()))
    assert_same(compass(hill, START, maxfev=20, journal=path), SERIAL)


@pytest.mark.parametrize("name", ["program", "compiled"])
def test_nothing_outlives_a_parent_that_is_killed(path, tmp_path, name):
    def simulate(x):
        if name == "program":
            try:
                subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
                (tmp_path / "scratch").touch()
                time.sleep(600)
            finally:
                (tmp_path / "scratch").unlink()
        else:
            sum(range(10**15))  # holds the interpreter's lock

    fun = Logged(tmp_path / "calls", simulate)
    parent = start_process(compass, fun, START, workers=2, journal=path)
    wait_until(fun.calls)
    wait_until(lambda: name == "compiled" or (tmp_path / "scratch").exists())
    family = psutil.Process(parent.pid).children(recursive=True)
    parent.kill()
    try:
        wait_until(lambda: all(is_gone(process.pid) for process in family))
    finally:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert not (tmp_path / "scratch").exists()
    assert_same(compass(hill, START, maxfev=20, journal=path), SERIAL)


def test_a_worker_starts_without_scipy():
    assert not compass(lambda x: "scipy" in __import__("sys").modules, [0], workers=2, maxfev=1).fun
