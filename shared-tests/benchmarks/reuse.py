"""Runs that are given earlier evaluations, beside ones that start again at the best known point."""

import importlib
import json
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from scipy.stats import qmc

from benchmarks import cases
from benchmarks.runs import FEASIBLE, OUTPUT
from benchmarks.stress import runs as stress
from benchmarks.stress.cases import PACKAGES, entrant
from benchmarks.tables import print_table
from dfo_core import Outputs

PROTOCOLS = ("limits", "table", "again", "wrong", "rows", "stress")
# The variables' change that sets how far a limit moves, and the share of the gap that may remain.
MOVE, ACCURACY = 0.05, 1e-3
# The errors of wrong values, which scale either all rows alike or each by a random share.
ERRORS = (0.01, 0.1, 1.0, 10.0)


def configure(parser):
    parser.add_argument("--protocols", nargs="+", choices=PROTOCOLS, default=list(PROTOCOLS))
    parser.add_argument("--solvers", nargs="+", choices=PACKAGES, default=["log_ds", "rsqp"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--no-restart", action="store_true", help="leave out the runs without reuse"
    )
    parser.add_argument("--runs", type=int, default=1500, help="of the stress")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    tasks = [(name, seed) for name in cases.names("constrained") for seed in arguments.seeds]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for protocol in arguments.protocols:
            if protocol == "rows":
                header = ["Solver", "Rows", "Seconds to read", "ms per evaluation"]
                sizes = [(s, count) for s in arguments.solvers for count in (1000, 10_000, 100_000)]
                print_table(header, (many_rows(*one) for one in sizes))
            elif protocol == "stress":
                print_table(
                    ["Runs", "Right", "Without", "Faults", "Without"], [_stress(pool, arguments)]
                )
            elif protocol == "again":
                header = ["Solver", "Runs", "At most n + 3, %", "Median beyond n", "Mean cost"]
                print_table(header, (_again_row(pool, solver) for solver in arguments.solvers))
            elif protocol == "wrong":
                header = ["Solver", "Error", "Right, %", "Without, %", "Said so, %", "Cost ratio"]
                print_table(header, _wrong_rows(pool, arguments.solvers, tasks))
            else:
                header = [
                    protocol,
                    "Runs",
                    "In 2 (n + 1)",
                    "In 5 (n + 1)",
                    "Right at the end",
                    "Cost",
                ]
                ways = [True] if arguments.no_restart else [True, False]
                pairs = [(solver, way) for solver in arguments.solvers for way in ways]
                print_table(header, (_row(pool, protocol, *pair, tasks) for pair in pairs))


def _row(pool, protocol, solver, reuses, tasks):
    runs = pool.map(partial(_saved, protocol, solver, reuses), tasks)
    first, cost, is_right = np.array([run for run in runs if run is not None], float).T
    shares = [round(100 * np.mean(each)) for each in (first <= 2, first <= 5, is_right)]
    name = f"{solver}, {'reuse' if reuses else 'restart'}"
    return [name, first.size, *shares, round(np.median(cost), 1)]


def _saved(protocol, solver, reuses, task):
    with warnings.catch_warnings(action="ignore"):
        found = (moved_limits if protocol == "limits" else table)(solver, reuses, *task)
    (folder := OUTPUT / "latest" / "reuse").mkdir(parents=True, exist_ok=True)
    (folder / f"{protocol}-{solver}-{reuses}-{task[0]}-{task[1]}.json").write_text(
        json.dumps(found)
    )
    return found


def _rng(name, seed):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def _solver(name):
    return getattr(importlib.import_module(PACKAGES[name]), name)


def _limits(case, shifts):
    lower = np.where(np.arange(shifts.size) < case.n_ineq, -np.inf, shifts)
    return NonlinearConstraint(lambda x: case.outputs(x)[1:], lower, shifts)


def _solve(solver, case, shifts, **options):
    """With limits that the solver knows of, so that they can move."""
    bounds, budget = Bounds(case.lower, case.upper), 100 * (case.x0.size + 1)
    problem = {"bounds": bounds, "constraints": _limits(case, shifts), "maxfev": budget}
    return _solver(solver)(lambda x: case.outputs(x)[0], case.x0, **problem | options)


def _is_solved(case, shifts, level, x):
    outputs = case.outputs(x) - np.append(0, shifts)
    return bool(outputs[0] <= level and case.violations(outputs).sum() <= FEASIBLE)


def _judged(case, shifts, level, result):
    """The new evaluations to the first solving one and in all, over n + 1; and if `x` solves it."""
    new, unit = result.history.x[~result.history.reused], case.x0.size + 1
    first = next((k for k, x in enumerate(new, 1) if _is_solved(case, shifts, level, x)), np.inf)
    return first / unit, result.nfev / unit, _is_solved(case, shifts, level, result.x)


def moved_problem(name, seed):
    """The limits' shifts and the level that solves the new problem; `None` if it is left out."""
    path = OUTPUT / "cache" / "moved" / f"{name}-{seed}.json"
    if not path.exists():
        case, rng = cases.load(name), _rng(name, seed)
        old = _solve("log_ds", case, none := np.zeros(case.n_ineq + case.n_eq))
        changes = np.linalg.norm(case.jacobian(old.x)[1:] * np.maximum(np.abs(old.x), 1), axis=1)
        shifts = none + MOVE * rng.choice([-1, 1], changes.size) * np.nan_to_num(changes)
        ends = [_solve("log_ds", replace(case, x0=old.x), shifts).x]
        ends += [
            minimize(
                lambda x: case.outputs(x)[0],
                start,
                method="SLSQP",
                jac="3-point",
                bounds=Bounds(case.lower, case.upper),
                constraints=_limits(case, shifts),
                options={"ftol": 1e-14, "maxiter": 100},
            ).x
            for start in (old.x, ends[0])
        ]
        outputs = [case.outputs(x) - np.append(0, shifts) for x in ends]
        values = [one[0] for one in outputs if case.violations(one).sum() <= FEASIBLE / 100]
        best = min(values, default=old.fun)
        has_moved = old.success and abs(best - old.fun) > 1e-5 * max(1, abs(old.fun))
        found = [shifts.tolist(), best + ACCURACY * abs(best - old.fun)] if has_moved else None
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def moved_limits(solver, reuses, name, seed, **options):
    if (moved := moved_problem(name, seed)) is None:
        return None
    case, shifts = cases.load(name), np.array(moved[0])
    old = _solve(solver, case, 0 * shifts)
    if reuses:
        result = _solve(solver, case, shifts, reuse=old, **options)
    else:
        result = _solve(solver, replace(case, x0=old.x), shifts)
    return _judged(case, shifts, moved[1], result)


def _outputs(case, values):
    return Outputs(values[0], values[1 : 1 + case.n_ineq], values[1 + case.n_ineq :])


def _solve_outputs(solver, case, x0=None, **options):
    problem = {"bounds": Bounds(case.lower, case.upper), "maxfev": 100 * (case.x0.size + 1)}
    x0 = case.x0 if x0 is None else x0
    return _solver(solver)(lambda x: _outputs(case, case.outputs(x)), x0, **problem | options)


def _level(case):
    best = cases.best_known(case.name)
    gap = abs(case.outputs(case.x0)[0] - best)
    return best + ACCURACY * (gap if gap >= 1e-6 * max(1, abs(best)) else max(1, abs(best)))


def table(solver, reuses, name, seed, **options):
    case = cases.load(name)
    size, reach = case.x0.size, np.maximum(np.abs(case.x0), 1)
    low, high = np.maximum(case.x0 - reach, case.lower), np.minimum(case.x0 + reach, case.upper)
    xs = low + qmc.LatinHypercube(size, rng=_rng(name, seed)).random(10 * (size + 1)) * (high - low)
    values = [case.outputs(x) for x in xs]
    if reuses:
        result = _solve_outputs(
            solver, case, reuse=(xs, [_outputs(case, v) for v in values]), **options
        )
    else:
        ranks = [(case.violations(v).max(), v[0]) for v in [case.outputs(case.x0), *values]]
        best = min((rank, k) for k, rank in enumerate(ranks) if np.isfinite(rank).all())[1]
        result = _solve_outputs(solver, case, [case.x0, *xs][best])
    return _judged(case, np.zeros(case.n_ineq + case.n_eq), _level(case), result)


def again(solver, name):
    """The size, and the cost of a success with `reuse` of a successful run, if there is one."""
    case = cases.load(name)
    with warnings.catch_warnings(action="ignore"):
        if not (first := _solve_outputs(solver, case)).success:
            return None
        second = _solve_outputs(solver, case, reuse=first)
    return case.x0.size, second.nfev if second.success else np.inf


def _again_row(pool, solver):
    names = cases.names("bounds") + cases.names("constrained") * (solver != "lam")
    sizes, costs = np.array([*filter(None, pool.map(partial(again, solver), names))]).T
    share, mean = np.mean(costs <= sizes + 3), np.mean((costs / (sizes + 1))[costs < np.inf])
    return [solver, len(sizes), round(100 * share), np.median(costs - sizes), round(mean, 1)]


def wrong_values(solver, task):
    """For each error: whether `x` is right with and without the rows, the message, both costs."""
    (name, seed), found = task, []
    case, rng = cases.load(name), _rng(name, seed)
    is_right = partial(_is_solved, case, np.zeros(case.n_ineq + case.n_eq), _level(case))
    with warnings.catch_warnings(action="ignore"):
        plain = _solve_outputs(solver, case)
        xs = plain.history.x
        values = np.array([case.outputs(x) for x in xs])
        for error in ERRORS:
            shares = rng.uniform(-1, 1, values.shape) if seed % 2 else 1.0
            spoilt = [_outputs(case, row) for row in values * (1 + error * shares)]
            result = _solve_outputs(solver, case, reuse=(xs, spoilt))
            verdicts = is_right(result.x), is_right(plain.x), "contradict" in result.message
            found.append([*verdicts, result.nfev, plain.nfev])
    return found


def _wrong_rows(pool, solvers, tasks):
    for solver in solvers:
        runs = np.array([*pool.map(partial(wrong_values, solver), tasks)], float)
        for error, found in zip(ERRORS, runs.transpose(1, 2, 0), strict=True):
            ratios = found[3] / found[4]
            cost = f"{found[3].sum() / found[4].sum():.2f}; {np.mean(ratios > 1.3):.0%} over 1.3"
            yield [solver, f"{error:.0%}", *(round(100 * one.mean()) for one in found[:3]), cost]


def many_rows(solver, count):
    """The time until the first new evaluations, and for each one after those."""

    def fun(x):
        times.append(time.process_time())
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    times, xs = [], np.random.default_rng(0).uniform(-2, 2, (count, 6))
    values = [*map(fun, xs)]
    times = [time.process_time()]
    _solver(solver)(fun, np.zeros(6), reuse=(xs, values))
    return [solver, count, round(times[3] - times[0], 2), round(1e3 * np.diff(times[3:]).mean(), 2)]


def after_a_short_run(number):
    """A run of the stress that reuses the first part of itself, and the run without that."""
    solver = _solver(entrant(number)[0])

    def reusing(*problem, **keywords):
        return solver(*problem, **keywords, reuse=earlier)

    plain = stress.run(number)
    with warnings.catch_warnings(action="ignore"):
        spent = stress.solve(number)[1].nfev
        earlier = stress.solve(number, maxfev=1 + int(spent * _rng("", number).random()))[1]
    return stress.run(number, reusing), plain


def _stress(pool, arguments):
    numbers = [k for k in range(arguments.runs) if entrant(k)[0] in arguments.solvers]
    pairs = [*pool.map(after_a_short_run, numbers)]
    for outcome, _ in pairs:
        if outcome.faults:
            print(outcome.description, outcome.faults)
    right = [sum(pair[k].is_right for pair in pairs) for k in (0, 1)]
    return [len(pairs), *right, *(sum(bool(pair[k].faults) for pair in pairs) for k in (0, 1))]
