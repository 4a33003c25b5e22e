"""Solver time per evaluation. Ours and the peer take turns on each problem, in one process."""

from benchmarks import cases, scores
from benchmarks.runs import run
from benchmarks.tables import print_table

# Our solver, its peer, and the problem set.
PAIRS = {
    "lam": ("Nelder-Mead", "bounds"),
    "log_dfl": ("COBYQA", "constrained"),
}


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--every", type=int, default=1, help="take only each k-th problem")


def main(arguments):
    runs = {}
    for problem_set in dict.fromkeys(PAIRS[solver][1] for solver in arguments.solvers):
        ours = [solver for solver in arguments.solvers if PAIRS[solver][1] == problem_set]
        for name in cases.names(problem_set)[:: arguments.every]:
            for solver in dict.fromkeys([*ours, *(PAIRS[solver][0] for solver in ours)]):
                runs.setdefault((solver, problem_set), []).append(run(solver, name, fresh=True))
    rows = []
    for solver in arguments.solvers:
        peer, problem_set = PAIRS[solver]
        mine, theirs = (scores.overhead_ms(runs[s, problem_set]) for s in (solver, peer))
        rows.append([solver, f"{mine:.3f}", peer, f"{theirs:.3f}", f"{mine / theirs:.2f}"])
    print_table(["Solver", "ms", "Peer", "ms", "Ratio"], rows)
