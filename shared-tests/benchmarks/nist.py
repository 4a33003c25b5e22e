"""NIST's 27 certified nonlinear regressions (StRD), each from both of its starts."""

import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.optimize import least_squares

from benchmarks.tables import print_table
from dfo_core import Outputs
from dfo_directsearch import log_ds
from dfo_linesearch import lam
from dfo_sqp import rsqp

DIGITS, ERROR_SHARE = 1e-4, 0.1
SOLVERS = {"log_ds": log_ds, "rsqp": rsqp, "lam": lam, "least_squares": None}


def _ratio(degree, b, x):
    return np.polyval(b[degree::-1], x) / np.polyval([*b[:degree:-1], 1], x)


def _waves(b, x):
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        h * exp(-(((x - at) / w) ** 2)) for h, at, w in (b[2:5], b[5:])
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut.": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _waves,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss.": _peaks,
    "Hahn1|Thurber": partial(_ratio, 3),
    "Kirby2": partial(_ratio, 2),
    "Lanczos.": lambda b, x: sum(h * exp(-rate * x) for h, rate in b.reshape(3, 2)),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, u: b[0] - b[1] * x * exp(-b[2] * u),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}


class Outcome(NamedTuple):
    name: str
    is_right: bool
    success: bool
    is_false: bool
    nfev: int
    has_errors: bool


def read(path):
    """The residuals' function, and the two starts, the certified values and their errors."""
    text = path.read_text()
    table = np.array([line.split() for line in re.findall(r"(?m)^ *b\d *=(.*)", text)], float)
    y, *xs = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y = np.log(y) if "log[y]" in text else y
    model = next(model for names, model in MODELS.items() if re.fullmatch(names, path.stem))
    return lambda b: model(np.asarray(b), *xs) - y, table.T


def run(solver, task):
    path, which, seed = task
    residuals, (*starts, certified, errors) = read(path)
    start, calls = starts[which], []
    if seed is not None:
        start = start * (1 + 0.03 * np.random.default_rng(seed).normal(size=start.size))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if SOLVERS[solver] is None:
            result = least_squares(lambda b: calls.append(b) or residuals(b), start)
            variance = 2 * result.cost / (result.fun.size - start.size)
            covariance = variance * (root := np.linalg.pinv(result.jac)) @ root.T
        else:
            result = SOLVERS[solver](
                lambda b: calls.append(b) or Outputs(residuals=residuals(b)), start
            )
            covariance = result.covariance
        is_right = np.allclose(result.x, certified, rtol=DIGITS, atol=0)
        is_false = result.success and not is_right and can_fall(residuals, result.x)
    found = np.nan if covariance is None else np.sqrt(covariance.diagonal())
    has_errors = is_right and np.allclose(found, errors, rtol=ERROR_SHARE, atol=0)
    name = f"{path.stem} {which + 1}" + f" seed {seed}" * (seed is not None)
    return Outcome(name, is_right, result.success, is_false, len(calls), has_errors)


def can_fall(residuals, x):
    """Whether a tight descent from `x` lowers the sum of squares by a thousandth."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 3000}
    lowest = 2 * least_squares(residuals, x, "3-point", x_scale="jac", **tight).cost
    return lowest < 0.999 * np.square(residuals(x)).sum() - 1e-24


def configure(parser):
    parser.add_argument("folder", type=Path, help="with NIST's files, such as Misra1a.dat")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--perturb", nargs="+", type=int, default=[None], metavar="SEED")
    parser.add_argument("--each", action="store_true", help="list every fit")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    if not (paths := sorted(arguments.folder.glob("*.dat"))):
        raise SystemExit(f"{arguments.folder} has no .dat files")
    tasks = [(path, k, seed) for path in paths for k in (0, 1) for seed in arguments.perturb]

    def row(solver):
        outcomes = list(pool.map(partial(run, solver), tasks))
        for one in outcomes:
            if arguments.each or not (one.has_errors and one.success):
                print(solver, one)
        _, right, successes, false, counts, errors = zip(*outcomes, strict=True)
        return [solver, sum(right), sum(errors), sum(successes), sum(false), np.median(counts)]

    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = [row(solver) for solver in arguments.solvers]
    titles = ["Four digits", "And errors to 10%", "Successes", "False", "Median evaluations"]
    print_table([f"{len(tasks)} fits", *titles], rows)
