"""How many evaluations go to tests for an outage, where points fail by themselves."""

import numpy as np

from benchmarks import cases
from benchmarks.blackbox import BlackBox
from benchmarks.tables import print_table
from dfo_core import Status
from solvers import ROWS


def configure(parser):
    parser.add_argument("--solvers", nargs="+", default=["log_ds", "log_dfl", "rsqp"])
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")


def count(solver, name, mode):
    """The run's evaluations, the repeats among them, and whether it has seen an outage."""
    case = cases.load(name)
    box = BlackBox(case, mode, 100 * (case.x0.size + 1))
    limits = {"bounds": box.bounds, "constraints": box.constraints, "maxfev": box.budget}
    result = solver(box.objective, box.x0, **limits)
    return result.nfev, result.nfev - len(box.truth), result.status == Status.OUTAGE


def main(arguments):
    def rows():
        for solver in (row for row in ROWS if row.label in arguments.solvers):
            for mode in ("failing", "hidden"):
                names = cases.names("constrained")[:: arguments.every]
                spent, repeats, outages = np.array([count(solver, n, mode) for n in names]).T
                share = f"{100 * repeats.sum() / spent.sum():.2f}"
                yield [solver.label, mode, spent.sum(), share, repeats.max(), outages.sum()]

    print_table(["Solver", "Mode", "Evaluations", "Repeats, %", "Most in a run", "Outages"], rows())
