"""What the tests of journals, workers and ask/tell share."""

import inspect
import multiprocessing
import os
import pickle
import signal
import time
import zlib
from contextlib import suppress

import cloudpickle
import numpy as np
import psutil

from dfo_core import EvaluationFailed

START = (0.25, -0.5, 0.125, 0.25)
TARGET = np.array([1.0, 2.0, -1.0, 0.5])
BUDGET = 50


def hill(x):
    """Its slope and curvature are small everywhere, and no solver is done with it at once."""
    return float(np.sqrt(1 + (x - TARGET) ** 2) @ [1.0, 0.5, 0.25, 0.75])


def hill_slope(x, *_):
    return (x - TARGET) / np.sqrt(1 + (x - TARGET) ** 2) * [1.0, 0.5, 0.25, 0.75]


def patchy(x):
    """Fails at a sixth of all points, but not at the start."""
    fails = zlib.crc32(x.tobytes()) % 6 == 0 and np.abs(x - START).max() > 1e-14
    return np.nan if fails else hill(x)


def die_at(fatal, marker, x):
    """`hill`, but it kills its process at one point: each time, or once if there is a marker."""
    if (x == fatal).all() and not (marker and marker.exists()):
        if marker:
            marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return hill(x)


def forbidden(*_):
    raise AssertionError("nothing should be evaluated")


def ball(solver):
    supported = "inequalities" in solver.supports
    return [{"type": "ineq", "fun": lambda x: 1 - x @ x}] if supported else []


def own_batches(solver):
    """For a solver that would take the size of its batches from the number of workers."""
    takes_it = "points_at_once" in inspect.signature(solver.function).parameters
    return {"points_at_once": 3} if takes_it else {}


def assert_same_history(one, other):
    np.testing.assert_equal(one.table(), other.table())


def assert_same(one, other):
    assert_same_history(one.history, other.history)
    np.testing.assert_equal({**one, "history": 0, "noise": 0}, {**other, "history": 0, "noise": 0})


class Logged:
    """Notes each call in a file, which outlasts the process, and then takes a moment."""

    def __init__(self, path, fun, seconds=0.0):
        self.path, self.fun, self.seconds = path, fun, seconds

    def __call__(self, x, *args):
        with open(self.path, "a") as log:
            log.write(f"{os.getpid()} {' '.join(map(repr, x.tolist()))}\n")
        time.sleep(self.seconds)
        return self.fun(x, *args)

    def calls(self):
        lines = self.path.read_text().split("\n")[:-1] if self.path.exists() else []
        return [[float(word) for word in line.split()] for line in lines]

    def points(self):
        return [call[1:] for call in self.calls()]

    def processes(self):
        return {int(call[0]) for call in self.calls()}


class Unlicensed:
    """Fails at the calls with these numbers: with a reason, or else by returning `answer`."""

    def __init__(self, fun, down, answer=None):
        self.fun, self.down, self.answer, self.calls = fun, down, answer, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls - 1 not in self.down:
            return self.fun(x)
        if self.answer is None:
            raise EvaluationFailed("no licence")
        return self.answer


def start_process(target, *args, **keywords):
    """Forked from a server that has imported SciPy once, since that takes most of a second."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dfo_core.engine"])
    process = context.Process(target=_call, args=[cloudpickle.dumps((target, args, keywords))])
    process.start()
    return process


def _call(pickled):
    target, args, keywords = pickle.loads(pickled)
    target(*args, **keywords)


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)
