"""Solver time per evaluation. Ours and the peer take turns on each problem, in one process."""

import numpy as np

from benchmarks import cases, scores
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import run_case
from benchmarks.scale import chained_rosenbrock
from benchmarks.tables import print_table

# Our solver, its peer, and the problem set.
PAIRS = [
    ("lam", "Nelder-Mead", "bounds"),
    ("log_dfl", "COBYQA", "constrained"),
    ("log_ds", "COBYQA", "constrained"),
    ("log_ds-global", "COBYQA", "constrained"),
    ("log_ds", "COBYQA", "n = 30"),
    ("rsqp", "SLSQP", "constrained"),
]
SOLVERS = sorted({pair[0] for pair in PAIRS})


def larger_cases():
    """A curved valley in 30 variables, under 1, 5 and 15 caps on groups of them."""
    for count in (1, 5, 15):

        def outputs(x, count=count):
            return np.append(chained_rosenbrock(x), (x * x).reshape(count, -1).mean(axis=1) - 0.9)

        box = np.full(30, 5.0)
        yield cases.Case("valley", np.resize([-1.2, 1.0], 30), -box, box, count, 0, outputs)


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--every", type=int, default=1, help="take only each k-th problem")


def main(arguments):
    pairs, rows = [pair for pair in PAIRS if pair[0] in arguments.solvers], []
    for problem_set in dict.fromkeys(pair[2] for pair in pairs):
        chosen = [pair[:2] for pair in pairs if pair[2] == problem_set]
        runs = {solver: [] for pair in chosen for solver in pair}
        names = cases.names(problem_set)[:: arguments.every]
        for case in map(cases.load, names) if names else larger_cases():
            for solver, done in runs.items():
                done.append(run_case(CONTENDERS[solver].solve, case, budget=None if names else 600))
        for solver, peer in chosen:
            mine, theirs = scores.overhead_ms(runs[solver]), scores.overhead_ms(runs[peer])
            rows.append(
                [solver, problem_set, f"{mine:.3f}", peer, f"{theirs:.3f}", f"{mine / theirs:.2f}"]
            )
    print_table(["Solver", "Problems", "ms", "Peer", "ms", "Ratio"], rows)
