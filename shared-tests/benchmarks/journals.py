"""The time to write, load and replay a journal, at two lengths."""

import tempfile
import time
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
    parser.add_argument("--records", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--folder", help="where to write; each record waits for the disk")


def main(arguments):
    rows = []
    for count in arguments.records:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path, times = Path(folder) / "run.jsonl", []
            for action in (run, lambda path, _: read_journal(path), run):
                start = time.process_time()
                action(path, count)
                times.append(f"{(time.process_time() - start) / count * 1e6:.0f}")
            rows.append([count, path.stat().st_size // count, *times])
    print_table(["Records", "Bytes each", "CPU µs each: write", "Load", "Resume"], rows)
