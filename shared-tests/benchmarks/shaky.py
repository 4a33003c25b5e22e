"""Noise that is new at each call: how far below it the returned point's true value lies."""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.optimize import Bounds

from benchmarks.contenders import CONTENDERS
from benchmarks.tables import print_table

SHAPES = ("bowl", "valley", "flattening bowl", "flattening valley")
PROBLEMS = list(itertools.product(SHAPES, (2, 4, 8), (10, 100)))
# The noise's deviation, as a share of the start's value above the minimum.
SHARE = 0.01


class Shaky:
    """What a contender needs of a `BlackBox`. The true minimum is 0, and the start's value 1."""

    constraints, mode, integrality, status = (), "shaky", False, None

    def __init__(self, shape, size, condition, seed):
        self._rng = rng = np.random.default_rng([SHAPES.index(shape), size, condition, seed])
        self._shape, self._centre = shape, rng.uniform(-2.5, 2.5, size)
        self._axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        self._curvatures = np.geomspace(1, condition, size)
        self.x0, self.bounds = np.zeros(size), Bounds(np.full(size, -4), np.full(size, 4))
        self.budget, self.calls, self._first = 100 * (size + 1), 0, self._height(self.x0)

    def _height(self, x):
        z = self._axes @ (x - self._centre)
        if "valley" in self._shape:
            z[1:] -= 0.2 * z[:-1] ** 2
        return self._curvatures @ z**2

    def truth(self, x):
        height = self._height(np.asarray(x)) / self._first
        return np.log1p(3 * height) / np.log(4) if "flattening" in self._shape else height

    def objective(self, x):
        self.calls += 1
        return self.truth(x) + SHARE * self._rng.normal()


def configure(parser):
    default = ["log_ds", "rsqp", "CMA-ES", "Py-BOBYQA"]
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, default=default)
    parser.add_argument("--seeds", type=int, default=3, help="draws of each of the 24 problems")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def run(solver, problem):
    box = Shaky(*problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        error = box.truth(CONTENDERS[solver].solve(box)) / SHARE
    return error, box.calls < box.budget and box.status != "MAXFEV"


def main(arguments):
    problems = [(*problem, seed) for problem in PROBLEMS for seed in range(arguments.seeds)]
    sizes = np.array([problem[1] for problem in problems])

    def row(solver):
        errors, ended = np.transpose(list(pool.map(partial(run, solver), problems)))
        medians = [np.median(errors), *(np.median(errors[sizes == n]) for n in (2, 4, 8))]
        figures = [f"{figure:.2f}" for figure in (*medians, np.quantile(errors, 0.9))]
        return [solver, *figures, round(100 * ended.mean())]

    header = ["Error over σ", "Median", "n = 2", "n = 4", "n = 8", "90% below", "Ended early, %"]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        print_table(header, (row(s) for s in arguments.solvers if CONTENDERS[s].version))
