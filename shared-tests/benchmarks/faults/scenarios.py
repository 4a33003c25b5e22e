"""What a run's number stands for: a solver, a way to evaluate, a problem and its mishaps."""

import os
import pickle
import sys
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.faults import simulator
from dfo_core import Command
from long_runs import ball, own_batches
from solvers import ROWS

WAYS = ("serial", "pool", "dask")
FAULTS = ("kill", "SIGTERM", "worker killed", "outage", "outage and kill", "replaced", "full disk")
WORKERS = 2


def number_of(solver, way):
    """The first run of this solver in this way."""
    return WAYS.index(way) * len(ROWS) + ROWS.index(solver)


class Scenario:
    def __init__(self, number):
        self.number, self.rng = number, np.random.default_rng(number)
        self.solver, self.way = ROWS[number % len(ROWS)], WAYS[number // len(ROWS) % len(WAYS)]
        self.is_program, self.has_failures, self.waits = (
            self.rng.random(3) < (0.2, 0.5, 0.4)
        ).tolist()
        self.maxfev = int(self.rng.integers(30, 50 if self.is_program else 120))

    def keywords(self):
        own = {"constraints": ball(self.solver), **own_batches(self.solver)}
        return own | {"maxfev": self.maxfev, "outage_wait": 0.5 * self.waits}

    def true_value(self, x):
        return simulator.true_value(x.tolist(), self.number, self.has_failures)

    def undisturbed(self):
        return self.solver(
            self.true_value, simulator.START, catch=ArithmeticError, **self.keywords()
        )

    def attempt(self, folder, journal, scheduler):
        """Make the call, in a process of its own, and leave its outcome in the folder."""
        os.setsid()
        fun = partial(simulator.function, folder, self.number, self.has_failures)
        if self.is_program:
            words = map(str, (self.number, int(self.has_failures)))
            fun = Command([sys.executable, "-IS", simulator.__file__, folder, *words])
        with ExitStack() as stack, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            workers = WORKERS if self.way == "pool" else None
            if self.way == "dask":
                from distributed import Client  # noqa: PLC0415  (slow to import)

                workers = stack.enter_context(Client(scheduler)).get_executor()
            keywords = self.keywords() | {"workers": workers, "journal": journal}
            keywords["callback"] = lambda _: simulator.note(folder, "iteration")
            try:
                outcome = self.solver(fun, simulator.START, **keywords)
            except Exception as error:
                outcome = error
        ours = [str(one.message) for one in caught if "journal" in str(one.message)]
        Path(folder, "partial").write_bytes(pickle.dumps((outcome, ours)))
        Path(folder, "partial").replace(Path(folder, "outcome"))
