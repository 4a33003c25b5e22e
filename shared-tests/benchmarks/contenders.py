"""Each solver as a function from a black box to the point that it returns."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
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
        if told:
            problem["noise"] = NOISE if box.mode == "noisy" else 0
        return solver(box.objective, box.x0, maxfev=box.budget, **problem, **options).x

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


def _cobyqa(box):
    return (
        importlib.import_module("cobyqa")
        .minimize(
            box.objective,
            box.x0,
            bounds=box.bounds,
            constraints=box.constraints,
            options={"maxfev": box.budget, "radius_final": 1e-10},
        )
        .x
    )


CONTENDERS = {
    "lam": _ours("dfo_linesearch", "lam"),
    "lam-paper": _ours("dfo_linesearch", "lam", preset="paper"),
    "log_dfl": _ours("dfo_linesearch", "log_dfl"),
    "log_dfl-paper": _ours("dfo_linesearch", "log_dfl", preset="paper"),
    "log_ds": _ours("dfo_directsearch", "log_ds"),
    "log_ds-paper": _ours("dfo_directsearch", "log_ds", preset="paper"),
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
    "COBYQA": Contender(_cobyqa, "cobyqa"),
    "NOMAD": Contender(nomad.solve, "PyNomadBBO"),
}
