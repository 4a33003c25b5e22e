"""Scores on smooth design problems with 20, 50 and 100 variables."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from benchmarks import large_cases, scores
from benchmarks.contenders import CONTENDERS
from benchmarks.runs import Run, run_case, saved
from benchmarks.tables import print_table

ACCURACY, BUDGETS = 1e-3, (10, 30)


def configure(parser):
    default = ["log_ds", "log_dfl", "rsqp", "SLSQP"]
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, default=default)
    parser.add_argument("--sizes", nargs="+", type=int, default=[20, 50, 100])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the problems' data")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def least_value(case):
    """SLSQP's, on central differences and without a budget, started again until it is feasible."""
    split = 1 + case.n_ineq
    limits = [NonlinearConstraint(lambda x: case.outputs(x)[1:split], -np.inf, 0, "3-point")]
    levels = [NonlinearConstraint(lambda x: case.outputs(x)[split:], 0, 0, "3-point")]
    size, x, values = abs(case.outputs(case.x0)[0]) or 1.0, case.x0, []
    for _ in range(3):
        x = minimize(
            lambda x: case.outputs(x)[0] / size,
            x,
            method="SLSQP",
            jac="3-point",
            bounds=np.column_stack([case.lower, case.upper]),
            constraints=limits[: case.n_ineq] + levels[: case.n_eq],
            options={"maxiter": 400, "ftol": 1e-13},
        ).x
        if case.violations(case.outputs(x)).sum() < 1e-7:
            values.append(case.outputs(x)[0])
    return min(values)


def run(solver, key):
    """The evaluations over `n + 1` until it is solved and until it ends, and the milliseconds."""
    case, contender = large_cases.load(*key), CONTENDERS[solver]
    least, unit = saved("least", case.name, partial(least_value, case)), case.x0.size + 1
    solve = partial(run_case, contender.solve, case, budget=BUDGETS[-1] * unit)
    found = Run(**saved(solver, case.name, lambda: asdict(solve()), contender.is_peer))
    cost = scores.evaluations_to_reach(found, least + ACCURACY * abs(found.start_value - least))
    return cost / unit, len(found.trace) / unit, 1e3 * found.seconds_per_evaluation


def main(arguments):
    def row(solver, size):
        keys = [(name, size, seed) for name in large_cases.PROBLEMS for seed in arguments.seeds]
        costs, ends, times = np.transpose(list(pool.map(partial(run, solver), keys)))
        is_aside = np.array([name in large_cases.SET_ASIDE for name, *_ in keys])
        shares = [
            " / ".join(f"{100 * np.mean(part <= budget):.0f}" for budget in BUDGETS)
            for part in (costs, costs[~is_aside], costs[is_aside])
        ]
        ended = round(100 * np.mean(ends < BUDGETS[-1]))
        return [size, solver, *shares, ended, f"{np.median(times):.3f}"]

    header = ["n", "Solver", "S10 / S30", "Tuned on", "Set aside", "Ended, %", "ms"]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        print_table(header, (row(s, n) for n in arguments.sizes for s in arguments.solvers))
