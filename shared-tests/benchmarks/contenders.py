"""Each solver as a function from a black box to the point that it returns."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import metadata

import numpy as np
from scipy.optimize import minimize

from benchmarks import nomad
from benchmarks.blackbox import NOISE, BudgetSpentError


@dataclass(frozen=True)
class Contender:
    solve: Callable
    distribution: str

    @property
    def is_peer(self):
        return not self.distribution.startswith("dfo-")

    @property
    def version(self):
        try:
            return metadata.version(self.distribution)
        except metadata.PackageNotFoundError:
            return None


def _ours(package, name, told=False, **options):
    def solve(box):
        solver = getattr(importlib.import_module(package), name)
        problem = {"bounds": box.bounds, "constraints": box.constraints}
        if np.any(box.integrality):
            problem["integrality"] = box.integrality
        if told:
            problem["noise"] = NOISE if box.mode == "noisy" else 0
        result = solver(box.objective, box.x0, maxfev=box.budget, **problem, **options)
        box.status = result.status.name
        return result.x

    return Contender(solve, package.replace("_", "-"))


def _scipy(method, options):
    def solve(box):
        iterates = [box.x0]
        try:
            return minimize(
                box.objective,
                box.x0,
                method=method,
                bounds=box.bounds,
                constraints=box.constraints,
                callback=iterates.append,
                options=options(box),
            ).x
        except BudgetSpentError:
            return iterates[-1]

    return Contender(solve, "scipy")


def _slsqp_options(box):
    step = {"eps": np.sqrt(NOISE)} if box.mode == "noisy" else {}
    return {"maxiter": box.budget, "ftol": 1e-14, **step}


def _cobyqa(box, **options):
    return (
        importlib.import_module("cobyqa")
        .minimize(
            box.objective,
            box.x0,
            bounds=box.bounds,
            constraints=box.constraints,
            options={"maxfev": box.budget, **options},
        )
        .x
    )


def _cma(box, has_model=False):
    """Returns the mean of the last distribution, which is what it recommends in noise."""
    cma, lower, upper = importlib.import_module("cma"), box.bounds.lb, box.bounds.ub
    options = {"bounds": [lower, upper], "maxfevals": box.budget, "verbose": -9, "seed": 1}
    if np.any(box.integrality):
        options["integer_variables"] = np.flatnonzero(box.integrality).tolist()
        options["CMA_stds"] = (upper - lower) / np.mean(upper - lower)
    minimise = cma.fmin_lq_surr2 if has_model else cma.fmin2
    spread = float(np.mean(upper - lower)) / 5
    return minimise(box.objective, box.x0, spread, options, restarts=9)[1].result.xfavorite


def _py_bobyqa(box):
    solve, bounds = importlib.import_module("pybobyqa").solve, (box.bounds.lb, box.bounds.ub)
    keywords = {"maxfun": box.budget, "objfun_has_noise": box.mode != "clean", "do_logging": False}
    return solve(box.objective, box.x0, bounds=np.array(bounds, float), **keywords).x


CONTENDERS = {
    "lam": _ours("dfo_linesearch", "lam"),
    "lam-paper": _ours("dfo_linesearch", "lam", preset="paper"),
    "log_dfl": _ours("dfo_linesearch", "log_dfl"),
    "log_dfl-paper": _ours("dfo_linesearch", "log_dfl", preset="paper"),
    "log_ds": _ours("dfo_directsearch", "log_ds"),
    "log_ds-paper": _ours("dfo_directsearch", "log_ds", preset="paper"),
    "log_ds-global": _ours("dfo_directsearch", "log_ds", global_search=True),
    "rsqp": _ours("dfo_sqp", "rsqp"),
    "rsqp-told": _ours("dfo_sqp", "rsqp", told=True),
    "rsqp-paper": _ours("dfo_sqp", "rsqp", preset="paper"),
    "burke_han": _ours("dfo_sqp", "burke_han"),
    "burke_han-paper": _ours("dfo_sqp", "burke_han", preset="paper"),
    "SLSQP": _scipy("SLSQP", _slsqp_options),
    "COBYLA": _scipy("COBYLA", lambda box: {"maxiter": box.budget, "tol": 1e-10}),
    "L-BFGS-B": _scipy("L-BFGS-B", lambda box: {"maxfun": box.budget, "ftol": 0, "gtol": 1e-12}),
    "Nelder-Mead": _scipy(
        "Nelder-Mead",
        lambda box: {"maxfev": box.budget, "adaptive": True, "xatol": 1e-12, "fatol": 1e-14},
    ),
    "COBYQA": Contender(partial(_cobyqa, radius_final=1e-10), "cobyqa"),
    "SLSQP-default": _scipy("SLSQP", lambda box: {"maxiter": box.budget}),
    "L-BFGS-B-default": _scipy("L-BFGS-B", lambda box: {"maxfun": box.budget}),
    "COBYQA-default": Contender(_cobyqa, "cobyqa"),
    "COBYQA-scaled": Contender(partial(_cobyqa, scale=True), "cobyqa"),
    "CMA-ES": Contender(_cma, "cma"),
    "lq-CMA-ES": Contender(partial(_cma, has_model=True), "cma"),
    "Py-BOBYQA": Contender(_py_bobyqa, "Py-BOBYQA"),
    "NOMAD": Contender(nomad.solve, "PyNomadBBO"),
}
