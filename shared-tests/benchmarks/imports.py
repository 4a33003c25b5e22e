"""The time to import each package, over that of `scipy.optimize` in the same run."""

import pkgutil
import statistics
import subprocess
import sys

from benchmarks.tables import print_table

PEER = "import scipy.optimize"


def seconds(statement):
    """CPU time in a new interpreter, without its start-up."""
    code = f"from time import process_time as t; start = t(); {statement}; print(t() - start)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def configure(parser):
    parser.add_argument("--repeats", type=int, default=7)


def main(arguments):
    packages = sorted(each.name for each in pkgutil.iter_modules() if each.name.startswith("dfo_"))
    rows = []
    for package in packages:
        # dfo_core loads a name on first use, and the star uses them all.
        statements = [PEER, f"import {package}", f"from {package} import *"]
        # The first round only fills the caches.
        _, *rounds = ([*map(seconds, statements)] for _ in range(arguments.repeats + 1))
        ratios = (statistics.median(times[i] / times[0] for times in rounds) for i in (1, 2))
        rows.append([f"`{package}`", *(f"{ratio:.2f}" for ratio in ratios)])
    print_table(["Package", "Import", "Import and load every public name"], rows)
