"""Wall time with a pool of workers against a serial run, on a simulator that sleeps.

The clock starts at the call, so the pool's start counts. It stops when a run first evaluates a
feasible point that closes all but `ACCURACY` of the gap between the start and the minimum.
"""

import importlib
import time
from contextlib import suppress

import numpy as np

from benchmarks.tables import print_table
from dfo_core import Outputs

SIZE, ACCURACY, FEASIBLE = 16, 1e-6, 1e-6
START = np.full(SIZE, 0.3)
PACKAGES = {"rsqp": "dfo_sqp", "szo_qq": "dfo_qcqp", "log_ds": "dfo_directsearch"}
# Bounds on the slope and the curvature of both problems, wherever they are feasible.
KEYWORDS = {"szo_qq": {"lipschitz": [200, 2], "smoothness": [120, 0.5]}}


def problems():
    """Local functions travel by value, as a script's do, so a worker imports only NumPy."""

    def valley(x):
        return np.sum(4 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def caps(x):
        return Outputs(valley(x), ineq=(x * x).reshape(4, -1).mean(axis=1) - 0.6)

    def ball(x):
        weights = np.geomspace(1, 10, x.size)
        return Outputs(weights @ (np.cumsum(x - 1) / 4) ** 2 / 4, ineq=[x @ x / 16 - 0.5])

    return {"valley under caps": caps, "ellipsoid in a ball": ball}


def minimum(fun):
    from scipy.optimize import minimize  # noqa: PLC0415

    limits = {"type": "ineq", "fun": lambda x: -np.asarray(fun(x).ineq)}
    found = minimize(
        lambda x: fun(x).objective, START, constraints=limits, method="SLSQP", tol=1e-14
    )
    return found.fun


def time_to(target, solver, fun, seconds, keywords):
    """Seconds and evaluations until a callback sees the target met, or infinity."""
    reached = [np.inf, 0]

    def simulate(x):
        time.sleep(seconds)
        return fun(x)

    def watch(intermediate_result):
        history = intermediate_result.history
        if ((history.fun <= target) & (history.maxcv <= FEASIBLE)).any():
            reached[:] = time.perf_counter() - start, len(history)
            raise StopIteration

    start = time.perf_counter()
    result = solver(simulate, START, callback=watch, tol=1e-9, **keywords)
    if not reached[1]:
        with suppress(StopIteration):
            watch(result)
    return reached


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=0.05, help="of one evaluation")


def main(arguments):
    rows = []
    for name in arguments.solvers:
        solver = getattr(importlib.import_module(PACKAGES[name]), name)
        for label, fun in problems().items():
            least = minimum(fun)
            target = least + ACCURACY * (fun(START).objective - least)
            (alone, few), (together, many) = (
                time_to(
                    target,
                    solver,
                    fun,
                    arguments.seconds,
                    {**KEYWORDS.get(name, {}), "workers": workers},
                )
                for workers in (1, arguments.workers)
            )
            times = [f"{alone:.1f}", f"{together:.1f}", f"{alone / together:.1f}"]
            rows.append([name, label, few, many, *times])
    header = ["Solver", "Problem", "Evaluations, serial", "With workers"]
    print_table([*header, "Seconds, serial", "With workers", "Speed-up"], rows)
