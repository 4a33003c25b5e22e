"""The hypervolume of `pareto_front` and its peers, in percent of the best known front's."""

import importlib
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from time import process_time

import moocore
import numpy as np

from benchmarks import front_cases, nomad
from benchmarks.runs import saved
from benchmarks.tables import print_table

BUDGETS, REFERENCE, NOMAD_SECONDS = (10, 50), 1.1, 75


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS)[:3])
    parser.add_argument("--problems", nargs="+", default=front_cases.NAMES)
    parser.add_argument("--each", action="store_true", help="a row for each problem too")
    parser.add_argument("--long", type=int, metavar="COUNT", help="only time one run this long")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def ours(case, read, budget):
    from dfo_core import Outputs  # noqa: PLC0415  (Optuna may run where dfo is not installed)
    from dfo_directsearch import pareto_front  # noqa: PLC0415

    bounds = np.column_stack([case.lower, case.upper])
    pareto_front(
        lambda x: Outputs(*np.split(read(x), [case.count])), case.x0, bounds=bounds, maxfev=budget
    )


def nsga2(case, read, budget):
    from pymoo.algorithms.moo.nsga2 import NSGA2  # noqa: PLC0415
    from pymoo.core.problem import ElementwiseProblem  # noqa: PLC0415
    from pymoo.optimize import minimize  # noqa: PLC0415

    class Problem(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(np.nan_to_num(read(x), nan=1e20), [case.count])

    size, limits = case.x0.size, read(case.x0).size - case.count
    problem = Problem(
        n_var=size, n_obj=case.count, n_ieq_constr=limits, xl=case.lower, xu=case.upper
    )
    minimize(problem, NSGA2(pop_size=3 * (size + 1)), ("n_eval", budget), seed=0)


def optuna_sampler(name, case, read, budget):
    """The Gaussian process is too slow for the larger budget."""
    optuna = importlib.import_module("optuna")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    has_limits = case.outputs(case.x0[None]).shape[1] > case.count
    limits = (lambda trial: trial.user_attrs["ineq"]) if has_limits else None
    sampler = getattr(optuna.samplers, f"{name}Sampler")(seed=0, constraints_func=limits)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * case.count)
    study.enqueue_trial({str(i): value for i, value in enumerate(case.x0.tolist())})

    def objective(trial):
        box = enumerate(zip(case.lower, case.upper, strict=True))
        row = read(np.array([trial.suggest_float(str(i), *sides) for i, sides in box]))
        trial.set_user_attr("ineq", row[case.count :].tolist())
        return row[: case.count].tolist()

    study.optimize(objective, budget * BUDGETS[0] // BUDGETS[1] if name == "GP" else budget)


def dmulti_mads(case, read, budget):
    importlib.import_module("PyNomad")
    limits = case.outputs(case.x0[None]).shape[1] - case.count
    parameters = [
        f"DIMENSION {case.x0.size}",
        "BB_OUTPUT_TYPE" + " OBJ" * case.count + " PB" * limits,
        f"LOWER_BOUND {nomad.listed(case.lower)}",
        f"UPPER_BOUND {nomad.listed(case.upper)}",
        f"MAX_BB_EVAL {budget}",
        f"MAX_TIME {NOMAD_SECONDS}",
        "DMULTIMADS_OPTIMIZATION yes",
        "DIRECTION_TYPE ORTHO N+1 NEG",
        "DISPLAY_DEGREE 0",
    ]
    own, theirs = multiprocessing.Pipe()
    child = multiprocessing.Process(target=nomad.run, args=(theirs, case.x0.tolist(), parameters))
    child.start()
    theirs.close()
    with suppress(EOFError):
        while True:
            own.send(read(np.array(own.recv())).tolist())
    child.join()


SOLVERS = {
    "pareto_front": ours,
    "NSGA-II": nsga2,
    "Optuna-TPE": partial(optuna_sampler, "TPE"),
    "Optuna-GP": partial(optuna_sampler, "GP"),
    "NOMAD": dmulti_mads,
}


def trace(solver, case):
    """The outputs of each evaluation, and the milliseconds for one."""
    rows, started = [], process_time()

    def read(x):
        rows.append(case.outputs(x[None])[0])
        return rows[-1]

    with warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](case, read, BUDGETS[-1] * (case.x0.size + 1))
    return np.array(rows).tolist(), 1e3 * (process_time() - started) / max(len(rows), 1)


def run(solver, name):
    """The score at each budget, and the milliseconds."""
    case = front_cases.load(name)
    best = np.array(saved("least", f"front-{name}", case.best_front))
    is_peer = solver != "pareto_front"
    rows, time = saved(solver, f"front-{name}", partial(trace, solver, case), is_peer)

    def volume(values):
        scaled = (values - best.min(axis=0)) / np.ptp(best, axis=0)
        return moocore.hypervolume(scaled, ref=[REFERENCE] * case.count) if len(values) else 0.0

    whole = np.array(rows)
    most = volume(np.vstack([best, whole[case.feasible(whole), : case.count]]))
    parts = (np.array(rows[: budget * (case.x0.size + 1)]) for budget in BUDGETS)
    scores = [100 * volume(part[case.feasible(part), : case.count]) / most for part in parts]
    return [scores[0], np.nan if solver == "Optuna-GP" else scores[1], time]


def time_long_run(count):
    case, times = front_cases.load("three distances"), []
    ours(case, lambda x: times.append(process_time()) or case.outputs(x[None])[0], count)
    fifths = [f"{1e3 * part.mean():.1f}" for part in np.array_split(np.diff(times), 5)]
    print_table(
        ["Evaluations", "ms each, by fifths of the run"], [[len(times), " / ".join(fifths)]]
    )


def main(arguments):
    if arguments.long:
        return time_long_run(arguments.long)
    names, lines = arguments.problems, []
    is_aside = np.isin(names, front_cases.SET_ASIDE)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for solver in arguments.solvers:
            found = np.array(list(pool.map(partial(run, solver), names)))
            if arguments.each:
                rows = ([name, *row.round(1)] for name, row in zip(names, found, strict=True))
                print_table([solver, *map(str, BUDGETS), "ms"], rows)
            parts = (part for part in (found, found[~is_aside], found[is_aside]))
            means = ["{:.1f} / {:.1f}".format(*p.mean(axis=0)) if len(p) else "" for p in parts]
            lines.append([solver, *means, f"{np.median(found[:, 2]):.1f}"])
    return print_table(["Solver", "All", "Tuned on", "Set aside", "ms"], lines)
