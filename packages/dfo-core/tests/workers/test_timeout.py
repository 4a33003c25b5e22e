"""`timeout=` ends a hung evaluation, in whatever way the jobs are run."""

import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import numpy as np
import pytest

from dfo_core import AskTell
from long_runs import Logged, forbidden, is_gone, wait_until
from toy_solvers import compass

# Seconds. The evaluations that do not hang must fit in, also on a loaded machine.
LIMIT = 2


@pytest.mark.parametrize("way", ["none", "pool", "executor", "map"])
def test_a_hung_evaluation_is_a_failed_point_and_leaves_no_process(way, tmp_path):
    def simulate(x):
        if x[0] == 1:
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (tmp_path / "child").write_text(str(child.pid))
            with suppress(KeyboardInterrupt):
                time.sleep(600)
        return x[0] ** 2

    fun = Logged(tmp_path / "calls", simulate)
    others = {"none": None, "pool": 2, "map": map}
    with nullcontext(others[way]) if way in others else ThreadPoolExecutor(2) as workers:
        history = compass(fun, [0], timeout=LIMIT, workers=workers, maxfev=3).history
    np.testing.assert_array_equal(history.fun, [0, np.nan, 1])
    assert (history[1].failure, len(fun.calls())) == (f"timed out after {LIMIT} s", 3)
    processes = [*fun.processes(), int((tmp_path / "child").read_text())]
    wait_until(lambda: all(map(is_gone, processes)))


def test_compiled_code_that_hears_no_interrupt_is_ended_too():
    result = compass(lambda x: sum(range(10**15)) if x[0] == 1 else 0, [0], timeout=LIMIT, maxfev=3)
    assert result.history.failed.tolist() == [False, True, False]


def test_a_daemon_that_escapes_the_kill_does_not_hold_the_run_up(tmp_path):
    def simulate(x):
        if x[0] == 1:
            if os.fork() == 0:
                if (daemon := os.fork()) == 0:
                    time.sleep(600)
                else:
                    (tmp_path / "daemon").write_text(str(daemon))
                os._exit(0)
            time.sleep(600)
        return 0.0

    try:
        history = compass(simulate, [0], timeout=LIMIT, maxfev=3).history
    finally:
        os.kill(int((tmp_path / "daemon").read_text()), signal.SIGKILL)
    assert [one.failure for one in history] == [None, f"timed out after {LIMIT} s", None]


def test_a_process_that_grows_stays_the_one_that_the_limit_would_end(tmp_path):
    """Left to itself, loky replaces a process that has grown by 300 MB. It looks once a second."""
    mesh = []

    def simulate(x):
        if not mesh:
            mesh.append(np.ones(320_000_000, np.uint8))
            time.sleep(1.1)
        return 0.0

    fun = Logged(tmp_path / "calls", simulate)
    compass(fun, [0], timeout=600, maxfev=2)
    assert (len(fun.calls()), len(fun.processes())) == (2, 1)


def test_the_start_of_the_process_does_not_count():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (LIMIT + 0.5,)

    assert compass(lambda x, _: 3.0, [0], (SlowToLoad(),), timeout=LIMIT, maxfev=1).fun == 3


@pytest.mark.parametrize("workers", [None, map])
def test_a_function_that_cannot_be_pickled_is_refused_at_once(workers):
    with pytest.raises(TypeError, match=r"timeout needs .* pickled"):
        compass(forbidden, [0], (threading.Lock(),), timeout=1, workers=workers)


@pytest.mark.parametrize("timeout", [0, -1, "1h", True])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout must"):
        compass(forbidden, [0], timeout=timeout)


def test_ask_and_tell_has_nothing_to_end():
    with pytest.raises(TypeError, match="AskTell takes no timeout"):
        AskTell(compass, [0], timeout=1)
