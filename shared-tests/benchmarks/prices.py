"""The summary's prices of limits and bounds, against solving again with each one moved."""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks import cases
from benchmarks.tables import print_table
from dfo_core import Outputs
from dfo_core._cli.reports.run_record import read_record
from dfo_core._cli.reports.sensitivity import sensitivity_of
from dfo_directsearch import log_ds
from dfo_sqp import rsqp

SOLVERS = {"log_ds": log_ds, "rsqp": rsqp}
# A limit moves by what a change of this share of the variables does to its output.
MOVE = 1e-4


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--digits", nargs="+", type=int, default=[17, 7])
    parser.add_argument("--each", action="store_true", help="list the prices that are off")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def least(case, x, limits, lower, upper):
    """SLSQP's least value from `x`, or NaN if that is not feasible."""
    split = case.n_ineq
    parts = {"ineq": slice(split), "eq": slice(split, None)}
    constraints = [
        {"type": kind, "fun": lambda x, part=part: (limits - case.outputs(x)[1:])[part]}
        for kind, part in parts.items()
        if limits[part].size
    ]
    keywords = {"bounds": Bounds(lower, upper), "constraints": constraints, "tol": 1e-13}
    start, size = np.clip(x, lower, upper), max(abs(case.outputs(x)[0]), 1)
    found = minimize(lambda x: case.outputs(x)[0] / size, start, jac="3-point", **keywords)
    violation = case.violations(case.outputs(found.x) - np.append(0, limits)).max(initial=0)
    return found.fun * size if violation < 1e-8 else np.nan


def true_price(case, x, price):
    """NaN unless two lengths of the move agree."""
    kind, index = price.key.split(".")[0].split("_")
    index, sizes = int(index) + case.n_ineq * (kind == "eq"), MOVE * np.maximum(np.abs(x), 0.1)
    changes = [case.outputs(x + step) - case.outputs(x - step) for step in np.diag(sizes)]
    step = sizes[index] if kind == "x" else np.abs(changes)[:, 1 + index].max() / 2

    def moved(shift):
        sides = [np.zeros(case.n_ineq + case.n_eq), case.lower.copy(), case.upper.copy()]
        sides[0 if kind != "x" else 1 if price.side < 0 else 2][index] += shift
        return least(case, x, *sides)

    one, other = ((moved(k * step) - moved(-k * step)) / (2 * k * step) for k in (1, 3))
    return one if abs(one - other) <= 0.01 * abs(one) else np.nan


def run(solver, digits, name):
    """For each active limit and bound of a successful run: its price and the true one."""
    case = cases.load(name)

    def fun(x):
        values = np.array([float(f"{value:.{digits}g}") for value in case.outputs(x)])
        return Outputs(values[0], values[1 : 1 + case.n_ineq], values[1 + case.n_ineq :])

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        keywords = {"maxfev": 100 * (case.x0.size + 1), "journal": Path(folder, "run")}
        result = SOLVERS[solver](fun, case.x0, bounds=Bounds(case.lower, case.upper), **keywords)
        prices = sensitivity_of(read_record(keywords["journal"])).prices if result.success else []
        return [(name, one.key, one.price, true_price(case, result.x, one)) for one in prices]


def main(arguments):
    def row(solver, digits):
        runs = pool.map(partial(run, solver, digits), cases.names("constrained"))
        found = [one for prices in runs for one in prices if abs(one[3]) > 0]
        given = [one for one in found if np.isfinite(one[2])]
        off = [one for one in given if abs(one[2] / one[3] - 1) > 0.03]
        for one in off if arguments.each else ():
            print(*one)
        return [solver, digits, len(found), len(given), len(given) - len(off)]

    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = [row(solver, digits) for solver in arguments.solvers for digits in arguments.digits]
    print_table(["Solver", "Digits", "Prices", "Given", "Within 3%"], rows)
