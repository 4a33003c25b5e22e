"""The share of COCO's targets that is reached, on functions with many minima, ridges and steps."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, suppress
from functools import cache, partial
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.blackbox import BlackBox, BudgetSpentError
from benchmarks.cases import Case
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import saved
from benchmarks.tables import print_table

# The functions, the sizes, and the peers.
SUITES = {
    "bbob": (24, (2, 5), ["lq-CMA-ES", "COBYQA"]),
    "bbob-constrained": (54, (3, 5), ["COBYQA"]),
    "bbob-mixint": (24, (5,), ["lq-CMA-ES", "NOMAD"]),
}
TARGETS = np.logspace(2, -8, 51)


def configure(parser):
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, help="default: all that apply")
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--jobs", type=int, default=2, help="processes")


@cache
def _suite(name):
    import cocoex  # noqa: PLC0415

    return cocoex.Suite(name, "", "")


def _minimiser(problem):
    """COCO tells it only by writing a file into the current folder."""
    with TemporaryDirectory() as folder, chdir(folder):
        problem._best_parameter("print")
        return np.loadtxt("._bbob_problem_best_parameter.txt")


def load(suite, function, size, instance):
    """The case, and its least value."""
    problem = _suite(suite).get_problem_by_function_dimension_instance(function, size, instance)
    count, least = problem.number_of_constraints, problem(_minimiser(problem))

    def outputs(x):
        return np.append(problem(x), problem.constraint(x) if count else [])

    box = problem.lower_bounds, problem.upper_bounds
    integers = tuple(range(problem.number_of_integer_variables))
    case = Case(problem.id, problem.initial_solution, *box, count, 0, outputs, integers=integers)
    return case, least


def run(suite, solver, key):
    """The percentage of the targets that is reached within 20 and 100 times `n + 1`."""
    name = "-".join(map(str, (suite, *key)))
    return saved(solver, name, partial(_shares, suite, solver, key), CONTENDERS[solver].is_peer)


def _shares(suite, solver, key):
    case, least = load(suite, *key)
    unit = case.x0.size + 1
    box = BlackBox(case, "clean", 100 * unit)
    with warnings.catch_warnings(), suppress(BudgetSpentError):
        warnings.simplefilter("ignore")
        CONTENDERS[solver].solve(box)
    values, violations = np.transpose(box.truth)
    distances = np.maximum(values - least, 0) + violations
    return [100 * np.mean(np.nanmin(distances[: k * unit]) <= TARGETS) for k in (20, 100)]


def keys(suite, instances):
    functions, sizes, _ = SUITES[suite]
    return [(f + 1, n, i) for f in range(functions) for n in sizes for i in instances]


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for suite in arguments.suites:
            solvers = arguments.solvers or ["log_ds", "log_ds-global", *SUITES[suite][2]]
            tasks = keys(suite, arguments.instances)
            rows = (
                [s, *np.mean(list(pool.map(partial(run, suite, s), tasks)), axis=0).round(1)]
                for s in solvers
                if CONTENDERS[s].version
            )
            print_table([suite, "20 (n + 1)", "100 (n + 1)"], rows)
