"""The time and memory to write, load and replay a journal."""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from dfo_core import Outputs, Status, read_journal
from dfo_core.engine import Method, Stop, evaluate, solve

SIZE = 10


def wander(problem):
    while problem.remaining():
        yield from evaluate(problem.rng.normal(size=SIZE))
    return Stop(Status.MAXFEV)


def run(path, count):
    def fun(x):
        return Outputs(x @ x, ineq=x[:3])

    solve(Method("wander", wander, 0.0), fun, np.ones(SIZE), (), {"maxfev": count, "journal": path})


def configure(parser):
    parser.add_argument("--records", nargs="+", type=int, default=[10_000, 1_000_000])
    parser.add_argument("--folder", help="where to write; each record waits for the disk")


def load(path, _):
    read_journal(path)


def measure(action, path, count):
    """CPU microseconds for each record, and the peak of this process in MB."""
    start = time.process_time()
    action(path, count)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return f"{(time.process_time() - start) / count * 1e6:.0f} µs, {peak:.0f} MB"


def main(arguments):
    def rows():
        for count in arguments.records:
            with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
                path, cells = Path(folder) / "run.jsonl", []
                for action, journal in ((run, None), (run, path), (run, path), (load, path)):
                    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                        cells.append(fresh.submit(measure, action, journal, count).result())
                yield [count, path.stat().st_size // count, *cells]

    print_table(["Records", "Bytes each", "No journal", "Run and write", "Resume", "Load"], rows())
