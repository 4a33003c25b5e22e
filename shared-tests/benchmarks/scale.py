"""Peak memory, and time per evaluation over a long run. Each case gets a fresh process."""

import multiprocessing
import resource
import sys
from array import array
from time import perf_counter

import numpy as np

from benchmarks.tables import print_table
from dfo_core import Outputs

PARTS = 5


def chained_rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def with_caps(count):
    def fun(x):
        return Outputs(chained_rosenbrock(x), ineq=(x * x).reshape(count, -1).mean(axis=1) - 0.9)

    return fun


def lam_case(clock):
    from dfo_linesearch import lam  # noqa: PLC0415

    x0 = np.resize([-1.2, 1.0], 1000)
    return lam(clock(chained_rosenbrock), x0, bounds=[(-2, 2)] * 1000, maxfev=200_000)


def log_dfl_case(clock):
    from dfo_linesearch import log_dfl  # noqa: PLC0415

    return log_dfl(clock(with_caps(10)), np.resize([-1.2, 1.0], 1000), maxfev=50_000)


def log_ds_case(clock):
    from dfo_directsearch import log_ds  # noqa: PLC0415

    return log_ds(clock(with_caps(50)), np.resize([-1.2, 1.0], 100), maxfev=5000)


def global_case(clock):
    from dfo_directsearch import log_ds  # noqa: PLC0415

    def rippled(x):
        return Outputs(x @ x - 10 * np.cos(2 * np.pi * x).sum(), ineq=[1 - x.sum()])

    keywords = {"bounds": [(-4, 6)] * 5, "global_search": True, "maxfev": 20_000}
    return log_ds(clock(rippled), np.full(5, 3.3), **keywords)


CASES = {
    "lam": ("n = 1,000, bounds", lam_case),
    "log_dfl": ("n = 1,000, 10 constraints", log_dfl_case),
    "log_ds": ("n = 100, 50 constraints", log_ds_case),
    "log_ds-global": ("n = 5, ripples, 1 constraint", global_case),
}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name):
    gaps, last = array("d"), [None]

    def clock(fun):
        def timed(*args):
            if last[0] is not None:
                gaps.append(perf_counter() - last[0])
            value = fun(*args)
            last[0] = perf_counter()
            return value

        return timed

    size, solve = CASES[name]
    result = solve(clock)
    times = " / ".join(f"{1e3 * part.mean():.3g}" for part in np.array_split(np.array(gaps), PARTS))
    return [name, size, result.nfev, f"{peak_megabytes():.0f}", times]


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=CASES, default=list(CASES))


def main(arguments):
    header = ["Solver", "Size", "Evaluations", "Peak MB", "ms per evaluation, by fifths of the run"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(header, pool.imap(measure, arguments.solvers))
