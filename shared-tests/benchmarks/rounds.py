"""The global search on COCO with workers, which get a fraction of the serial run's rounds."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.pool import ThreadPool

import numpy as np

from benchmarks import coco
from benchmarks.tables import print_table
from dfo_directsearch import log_ds


def configure(parser):
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--divisors", nargs="+", type=int, default=[6, 4])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def run(workers, divisor, key):
    """The percentage of the targets that is reached in `100 (n + 1) / divisor` rounds."""
    case, least = coco.load("bbob", *key)
    allowed, rounds, values = 100 * (case.x0.size + 1) // divisor, [0], []

    def fun(x):
        value = case.outputs(x)[0]
        if rounds[0] < allowed:
            values.append(value)
        return value

    class Counting(ThreadPool):
        def imap_unordered(self, function, items):
            for first in range(0, len(items), workers):
                yield from [function(item) for item in items[first : first + workers]]
                rounds[0] += 1

    with Counting(workers) as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bounds = np.transpose([case.lower, case.upper])
        keywords = {"workers": pool.map, "maxfev": workers * allowed, "target": least + 1e-8}
        log_ds(fun, case.x0, bounds=bounds, global_search=True, **keywords)
    assert rounds[0] >= math.ceil(len(values) / workers), "the rounds were not counted"
    return 100 * np.mean(min(values) - least <= coco.TARGETS)


def main(arguments):
    tasks = coco.keys("bbob", arguments.instances)
    settings = [(1, 1), *((arguments.workers, divisor) for divisor in arguments.divisors)]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = (
            [*pair, np.mean(list(pool.map(partial(run, *pair), tasks))).round(1)]
            for pair in settings
        )
        print_table(["Workers", "The serial rounds, divided by", "Targets reached, %"], rows)
