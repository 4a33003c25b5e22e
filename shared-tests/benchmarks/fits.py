"""Least squares: CUTEst's systems of equations, whose equalities are the residuals."""

import csv
import hashlib
import importlib
import json
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, least_squares

from benchmarks import cases
from benchmarks.blackbox import FAILURE_RATE, BudgetSpentError
from benchmarks.runs import OUTPUT
from benchmarks.tables import print_table
from dfo_core import Outputs

MODES, BUDGETS, ACCURACY = ("clean", "failing", "printed"), (5, 50), 1e-5
with (Path(__file__).parent / "fits.csv").open() as file:
    BEST = {row["problem"]: float(row["best_known"]) for row in csv.DictReader(file)}


class Fit:
    """Counts distinct points and keeps their true sums of squares."""

    def __init__(self, case, mode):
        self._case, self._mode, self._free = case, mode, case.lower < case.upper
        self.x0, self.lower, self.upper = (v[self._free] for v in (case.x0, case.lower, case.upper))
        self.budget, self.truth, self._seen = BUDGETS[-1] * (case.x0.size + 1), [], {}

    def residuals(self, x):
        key = (np.asarray(x, float) + 0.0).tobytes()
        if key not in self._seen:
            if len(self.truth) >= self.budget:
                raise BudgetSpentError
            self._seen[key] = self._evaluate(x, key)
        return self._seen[key].copy()

    def _evaluate(self, x, key):
        point = self._case.x0.copy()
        point[self._free] = x
        residuals = self._case.outputs(point)[1 + self._case.n_ineq :]
        chance = int.from_bytes(hashlib.sha256(key).digest()[:4]) / 2**32
        if self._mode == "failing" and chance < FAILURE_RATE and self.truth:
            residuals = np.nan * residuals
        self.truth.append(residuals @ residuals)
        return (
            np.array([float(f"{r:.5e}") for r in residuals])
            if self._mode == "printed"
            else residuals
        )


def _ours(package, name, fit, has_residuals=True):
    def fun(x):
        residuals = fit.residuals(x)
        return Outputs(residuals=residuals) if has_residuals else residuals @ residuals

    solver = getattr(importlib.import_module(package), name)
    solver(fun, fit.x0, bounds=Bounds(fit.lower, fit.upper), maxfev=fit.budget)


def _dfo_ls(fit):
    """Its first radius must fit between the bounds."""
    radius = min(0.1 * max(np.abs(fit.x0).max(), 1), (fit.upper - fit.lower).min() / 2)
    bounds = np.clip([fit.lower, fit.upper], -1e20, 1e20)
    keywords = {"rhobeg": radius, "rhoend": 1e-12, "maxfun": fit.budget, "do_logging": False}
    importlib.import_module("dfols").solve(fit.residuals, fit.x0, bounds=tuple(bounds), **keywords)


def _least_squares(fit):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": fit.budget}
    least_squares(fit.residuals, fit.x0, bounds=(fit.lower, fit.upper), **tight)


SOLVERS = {
    "log_ds": partial(_ours, "dfo_directsearch", "log_ds"),
    "log_ds-sum": partial(_ours, "dfo_directsearch", "log_ds", has_residuals=False),
    "rsqp": partial(_ours, "dfo_sqp", "rsqp"),
    "rsqp-sum": partial(_ours, "dfo_sqp", "rsqp", has_residuals=False),
    "DFO-LS": _dfo_ls,
    "least_squares": _least_squares,
}


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--perturb", nargs="+", type=int, default=[None], metavar="SEED")
    parser.add_argument("--large", action="store_true", help="time 10,000 residuals instead")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def run(solver, mode, task):
    """The evaluations until the problem is solved, over `n + 1`."""
    name, seed = task
    case = cases.load(name) if seed is None else cases.perturbed(cases.load(name), seed)
    fit = Fit(case, mode)
    # A peer may give up on a NaN by raising; it keeps what it has reached.
    gives_up = () if solver.startswith(("log_ds", "rsqp")) else (ValueError, np.linalg.LinAlgError)
    with warnings.catch_warnings(), suppress(BudgetSpentError, *gives_up):
        warnings.simplefilter("ignore")
        SOLVERS[solver](fit)
    first = np.square(case.outputs(case.x0)[1 + case.n_ineq :]).sum()
    solved = np.flatnonzero(np.array(fit.truth) <= BEST[name] + ACCURACY * (first - BEST[name]))
    cost = (solved[0] + 1) / (case.x0.size + 1) if solved.size else np.inf
    path = OUTPUT / "latest" / solver / f"{name}-fit-{mode}-{seed}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(cost))
    return cost


def large(solver, size=20, count=10_000):
    """Milliseconds per evaluation outside the model, and the peak of allocated megabytes."""
    rng, spent = np.random.default_rng(0), [0.0]
    matrix, noise = rng.normal(size=(count, size)) / 4, 0.1 * rng.normal(size=count)
    data = np.tanh(matrix @ rng.normal(size=size)) + noise

    def outputs(x):
        spent[0] -= time.process_time()
        values = np.append(0.0, np.tanh(matrix @ x) - data)
        spent[0] += time.process_time()
        return values

    far = np.full(size, np.inf)
    case = cases.Case("large", np.full(size, 0.1), -far, far, 0, count, outputs)
    started = time.process_time()
    with suppress(BudgetSpentError):
        SOLVERS[solver](fit := Fit(case, "clean"))
    seconds = time.process_time() - started - spent[0]
    tracemalloc.start()
    with suppress(BudgetSpentError):
        SOLVERS[solver](Fit(case, "clean"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [solver, len(fit.truth), f"{1e3 * seconds / len(fit.truth):.2f}", round(peak / 1e6)]


def main(arguments):
    if arguments.large:
        print_table(["Solver", "Evaluations", "ms each", "Peak MB"], map(large, arguments.solvers))
        return
    tasks = [(name, seed) for name in BEST for seed in arguments.perturb]

    def cell(solver, mode):
        costs = np.array(list(pool.map(partial(run, solver, mode), tasks)))
        return " / ".join(f"{100 * np.mean(costs <= budget):.0f}" for budget in BUDGETS)

    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = ([s, *(cell(s, mode) for mode in arguments.modes)] for s in arguments.solvers)
        print_table(["Within 5 / 50 (n + 1)", *arguments.modes], rows)
