"""Choices among options, and noisy campaigns in plates, beside Optuna's samplers."""

import importlib
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import process_time

import numpy as np

from benchmarks import option_cases
from benchmarks.runs import saved
from benchmarks.tables import print_table

PLATES, WELLS, NOISE = 6, 8, 0.03
# What a run without a feasible point counts as, and the most that any does.
WORST = 100.0


def configure(parser):
    solvers = ["log_ds", "log_ds-integers", "Optuna-TPE", "Optuna-GP"]
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers[:3])
    parser.add_argument("--first", type=int, default=0, help="the first seed of the problems")
    parser.add_argument("--count", type=int, default=24, help="problems")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


class OptunaRun:
    """The calls of `AskTell` that the protocols make, on a study of Optuna's."""

    def __init__(self, sampler, case):
        self._optuna = optuna = importlib.import_module("optuna")
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        limits = (lambda trial: trial.user_attrs["ineq"]) if case.n_ineq else None
        keywords = {"constant_liar": True} if sampler == "TPE" else {}
        kind = getattr(optuna.samplers, f"{sampler}Sampler")
        self._study = optuna.create_study(sampler=kind(seed=0, constraints_func=limits, **keywords))
        self._case = case
        self._study.enqueue_trial(
            {str(i): v if i < case.size else int(v) for i, v in enumerate(case.x0.tolist())}
        )

    def ask(self, count):
        case, trials = self._case, []
        for _ in range(count):
            trials.append(trial := self._study.ask())
            x = [
                trial.suggest_float(str(i), case.lower[i], case.upper[i]) for i in range(case.size)
            ]
            for i, options in enumerate(case.counts, case.size):
                x.append(trial.suggest_categorical(str(i), list(range(options))))
            trial.x = np.array(x)
        return trials

    def tell(self, trial, value, ineq=()):
        trial.set_user_attr("ineq", list(map(float, ineq)))
        self._study.tell(trial, float(value))


def _keywords(solver, case):
    kind = "integrality" if solver.endswith("integers") else "categorical"
    box = np.column_stack([case.lower, case.upper])
    return {"bounds": box, kind: np.arange(case.x0.size) >= case.size}


def options(solver, seed):
    """The shortfall of the best feasible point, in % of the best; and the seconds."""
    names = list(option_cases.DESIGNS)
    case, rows = option_cases.design(names[seed % len(names)], seed // len(names)), []
    least, budget = saved("least", case.name, partial(case.least, 3)), 20 * (case.x0.size + 1)
    started = process_time()
    if solver.startswith("Optuna"):
        run = OptunaRun(solver.partition("-")[2], case)
        for _ in range(budget):
            (trial,) = run.ask(1)
            rows.append(case.outputs(trial.x))
            run.tell(trial, rows[-1][0], rows[-1][1:])
    else:
        from dfo_core import Outputs  # noqa: PLC0415  (Optuna may run where dfo is not installed)
        from dfo_directsearch import log_ds  # noqa: PLC0415

        def fun(x):
            rows.append(case.outputs(x))
            return Outputs(rows[-1][0], ineq=rows[-1][1:])

        log_ds(fun, case.x0, maxfev=budget, **_keywords(solver, case))
    best = min((row[0] for row in rows if row[1:].max() <= 1e-6), default=np.inf)
    return min(100 * (best / least - 1), WORST), process_time() - started, np.nan


def plates(solver, seed):
    """The true shortfall of the recommended point, the seconds, and whether its error bar holds."""
    case, rng = option_cases.yields(seed), np.random.default_rng(seed)
    least, started = saved("least", case.name, partial(case.least, 12)), process_time()
    noise, readings = NOISE * -least, []
    if solver.startswith("Optuna"):
        run = OptunaRun(solver.partition("-")[2], case)
    else:
        from dfo_core import AskTell  # noqa: PLC0415
        from dfo_directsearch import log_ds  # noqa: PLC0415

        keywords = {"noise_sd": noise, "global_search": True, "maxfev": PLATES * WELLS}
        run = AskTell(log_ds, case.x0, **keywords, **_keywords(solver, case))
    for _ in range(PLATES):
        for trial in run.ask(WELLS):
            readings.append((rng.normal(case.outputs(trial.x)[0], noise), trial.x))
            run.tell(trial, readings[-1][0])
    result = getattr(run, "result", None)
    truth = case.outputs(result.x if result else min(readings, key=lambda one: one[0])[1])[0]
    is_covered = abs(result.fun - truth) <= 2 * result.fun_stderr if result else np.nan
    return 100 * (1 - truth / least), process_time() - started, float(is_covered)


SETS = {"options": options, "plates": plates}


def run(name, solver, seed):
    with warnings.catch_warnings(action="ignore"):
        compute = partial(SETS[name], solver, seed)
        return saved(solver, f"{name}-{seed}", compute, solver.startswith("Optuna"))


def main(arguments):
    seeds = range(arguments.first, arguments.first + arguments.count)

    def row(name, solver):
        gaps, seconds, covered = np.transpose(list(pool.map(partial(run, name, solver), seeds)))
        figures = gaps.mean(), gaps.std() / len(gaps) ** 0.5, np.median(gaps), seconds.mean()
        cover = f"{100 * covered.mean():.0f}" if np.isfinite(covered).all() else ""
        return [solver, *(f"{figure:.2f}" for figure in figures), cover]

    header = ["Mean shortfall, %", "Its error", "Median", "Seconds", "Covered, %"]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name in arguments.sets:
            print_table([name, *header], (row(name, solver) for solver in arguments.solvers))
