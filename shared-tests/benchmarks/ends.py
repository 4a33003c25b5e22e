"""When runs end by themselves, beside the peers at their default tolerances."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks import cases, scores
from benchmarks.protocol import saved_run
from benchmarks.tables import print_table

FIELDS = {
    "constrained": "log_ds rsqp log_dfl SLSQP-default COBYQA-default",
    "bounds": "log_ds lam L-BFGS-B-default SLSQP-default COBYQA-default",
}


def configure(parser):
    parser.add_argument("--sets", nargs="+", choices=FIELDS, default=list(FIELDS))
    parser.add_argument("--solvers", nargs="+", help="default: all that apply")
    parser.add_argument(
        "--perturb", nargs="*", type=int, default=[1, 2], metavar="SEED", help="further starts"
    )
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for problem_set in arguments.sets:
            field, seeds = FIELDS[problem_set].split(), [None, *arguments.perturb]
            tasks = [(name, seed) for name in cases.names(problem_set) for seed in seeds]
            solvers = [one for one in field if one in (arguments.solvers or field)]
            header = [problem_set, "E10", "E20", "After the answer, %"]
            print_table(header, (_row(pool, solver, tasks) for solver in solvers))


def _row(pool, solver, tasks):
    runs = [*pool.map(partial(saved_run, solver, "clean"), tasks)]
    shares = scores.ended_share(runs, 10), scores.ended_share(runs, 20)
    return [solver, *(round(share, 1) for share in (*shares, scores.share_after_answer(runs)))]
