"""The time to import each package, over that of `scipy.optimize` in the same run."""

import pkgutil
import subprocess
import sys

import numpy as np

from benchmarks.tables import print_table

# dfo_core loads a name on first use, and the star uses them all.
CODE = """
from time import process_time
start = process_time()
import {0}
imported = process_time()
from {0} import *
print(imported - start, process_time() - start)
"""


def seconds(module):
    """CPU time in a new interpreter: to import it, and to load its public names as well."""
    # -E ignores PYTHONDONTWRITEBYTECODE: after a pip install all source is compiled already.
    output = subprocess.check_output([sys.executable, "-E", "-c", CODE.format(module)])
    return [float(word) for word in output.split()]


def configure(parser):
    parser.add_argument("--repeats", type=int, default=9)


def main(arguments):
    packages = sorted(each.name for each in pkgutil.iter_modules() if each.name.startswith("dfo_"))
    rounds = []
    for _ in range(arguments.repeats):
        peer, _ = seconds("scipy.optimize")
        rounds.append(np.array([seconds(package) for package in packages]) / peer)
    # The median leaves out the first round's compiling.
    medians = zip(packages, np.median(rounds, axis=0), strict=True)
    rows = [[f"`{package}`", *(f"{ratio:.2f}" for ratio in pair)] for package, pair in medians]
    print_table(["Package", "Import", "With every public name loaded"], rows)
