"""Wall time with a pool of workers against a serial run, on a simulator that sleeps.

The clock stops after the iteration in which a run first evaluates a feasible point that closes all
but `ACCURACY` of the gap between the start and the minimum. It starts at the call, so the pool's
start counts. A second ratio is timed from the first evaluation, and leaves that out. A third counts
rounds of evaluations, and is what a machine without any overhead would reach.
"""

import importlib
import itertools
import math
import tempfile
import time
from contextlib import suppress
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.tables import print_table
from dfo_core import Outputs

SIZE, ACCURACY, FEASIBLE = 16, 1e-6, 1e-6
START = np.full(SIZE, 0.3)
PACKAGES = {"rsqp": "dfo_sqp", "szo_qq": "dfo_qcqp", "log_ds": "dfo_directsearch"}
# Bounds on the slope and the curvature of each objective and each constraint, where feasible.
LIPSCHITZ, SMOOTHNESS = (500, 1), (280, 0.5)


def problems():
    """Local functions travel by value, as a script's do, so a worker imports only NumPy."""

    def valley(x):
        return np.sum(4 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def caps(x):
        return Outputs(valley(x), ineq=(x * x).reshape(4, -1).mean(axis=1) - 0.6)

    def ball(x):
        weights = np.geomspace(1, 10, x.size)
        return Outputs(weights @ (np.cumsum(x - 1) / 4) ** 2 / 4, ineq=[x @ x / 16 - 0.5])

    def steep(x):
        rosenbrock = np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return Outputs(rosenbrock / 25, ineq=(x * x).reshape(4, -1).mean(axis=1) - 0.9)

    return {"Rosenbrock": steep, "valley": caps, "ellipsoid": ball}


def minimum(fun):
    limits = {"type": "ineq", "fun": lambda x: -np.asarray(fun(x).ineq)}
    found = minimize(
        lambda x: fun(x).objective, START, constraints=limits, method="SLSQP", tol=1e-14
    )
    return found.fun


def time_to(target, solver, fun, seconds, marker, keywords):
    """Evaluations until the target is met; seconds from the call, and from the first of them."""
    reached = [0, np.inf, np.inf]

    def simulate(x):
        if (x == START).all():
            Path(marker).write_text(repr(time.time()))
        time.sleep(seconds)
        return fun(x)

    def watch(intermediate_result):
        history = intermediate_result.history
        if ((history.fun <= target) & (history.maxcv <= FEASIBLE)).any():
            now = time.time()
            reached[:] = len(history), now - start, now - float(Path(marker).read_text())
            raise StopIteration

    start = time.time()
    result = solver(simulate, START, callback=watch, tol=1e-9, **keywords)
    if not reached[0]:
        with suppress(StopIteration):
            watch(result)
    return reached


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--problems", nargs="+", choices=problems(), default=list(problems()))
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=0.05, help="of one evaluation")


def count_rounds(target, solver, fun, workers, marker, keywords):
    rounds = []

    class Counting(ThreadPool):
        def imap_unordered(self, function, items):
            rounds.append(math.ceil(len(items) / workers))
            return map(function, items)

    with Counting(workers) as pool:
        time_to(target, solver, fun, 0, marker, {**keywords, "workers": pool.map})
    return sum(rounds)


def compare(name, label, arguments, marker):
    solver, fun = getattr(importlib.import_module(PACKAGES[name]), name), problems()[label]
    least = minimum(fun)
    target = least + ACCURACY * (fun(START).objective - least)
    run = partial(time_to, target, solver, fun, arguments.seconds, marker)
    keywords, counts = {}, [1, len(fun(START).ineq)]
    if name == "szo_qq":
        keywords = {
            "lipschitz": np.repeat(LIPSCHITZ, counts),
            "smoothness": np.repeat(SMOOTHNESS, counts),
        }
    few, alone, alone_running = run(keywords)
    many, together, together_running = run({**keywords, "workers": arguments.workers})
    rounds = count_rounds(target, solver, fun, arguments.workers, marker, keywords)
    ratios = alone / together, alone_running / together_running, few / rounds
    figures = [f"{few} / {many}", f"{alone:.1f} / {together:.1f}"]
    return [name, label, *figures, *(f"{ratio:.1f}" for ratio in ratios)]


def main(arguments):
    header = ["Solver", "Problem", "Evaluations, serial / workers", "Seconds", "Speed-up"]
    with tempfile.TemporaryDirectory() as folder:
        pairs = itertools.product(arguments.solvers, arguments.problems)
        rows = (compare(*pair, arguments, f"{folder}/first") for pair in pairs)
        print_table([*header, "Without the pool's start", "In rounds"], rows)
