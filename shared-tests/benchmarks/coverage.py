"""Simulated fits with a known truth: how often one standard error covers it."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.tables import print_table
from dfo_core import Outputs
from dfo_directsearch import log_ds
from dfo_sqp import rsqp

SOLVERS = {"log_ds": log_ds, "rsqp": rsqp}
TIGHT = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}


@dataclass
class Experiment:
    """The data are `exact(truth)` plus normal errors of deviation `sigma`; `model` is fitted.

    `slopes` gives the exact Jacobian, and `normals` those of the equalities, where they are needed.
    """

    model: Callable
    truth: np.ndarray
    start: np.ndarray
    sigma: float
    keywords: dict = field(default_factory=dict)
    exact: Callable | None = None
    slopes: Callable | None = None
    normals: Callable | None = None

    def errors(self, x, squares):
        """The textbook standard errors at `x`."""
        if self.slopes is None:
            exact, steps = self.exact or self.model, 1e-4 * x
            slopes = np.array([exact(x + d) - exact(x - d) for d in np.diag(steps)]).T / (2 * steps)
        else:
            slopes = self.slopes(x)
        ways = np.diag(1 / np.linalg.norm(slopes, axis=0))
        ways = ways if self.normals is None else null_space(self.normals(x))
        root = ways @ np.linalg.pinv(slopes @ ways, rcond=0)
        return np.linalg.norm(root, axis=1) * np.sqrt(squares / (len(slopes) - ways.shape[1]))


def _near(rng, values, share=0.25):
    return np.asarray(values) * np.exp(share * rng.uniform(-1, 1, len(values)))


def trend(rng):
    """A line over clock time, or a parabola or cubic over calendar years."""
    degree, count = rng.integers(1, 4), rng.integers(25, 60)
    origin, span = (1.7e9, 10 ** rng.uniform(2, 5)) if degree == 1 else (1990, rng.uniform(20, 40))
    powers = np.vander(origin + np.linspace(0, span, count), degree + 1, increasing=True)
    shape = np.polynomial.Polynomial(rng.normal(size=degree + 1), [origin, origin + span])
    start = np.full(degree + 1, rng.choice([0.0, 1.0]))
    return Experiment(powers.dot, shape.convert().coef, start, 0.05, slopes=lambda _: powers)


def pulse(rng):
    """A bell over clock time, on a background."""
    clock = 1.7e9 + np.linspace(0, 600, 50)

    def model(p):
        return p[0] * np.exp(-(((clock - p[1]) / p[2]) ** 2)) + p[3]

    def slopes(p):
        u = (clock - p[1]) / p[2]
        bell = np.exp(-u * u)
        return np.column_stack([bell, *(2 * p[0] / p[2] * bell * u**k for k in (1, 2)), u**0])

    truth, origin = _near(rng, [5, 300, 70, 1]), np.array([0, 1.7e9, 0, 0])
    return Experiment(model, truth + origin, _near(rng, truth, 0.2) + origin, 0.1, slopes=slopes)


def network(rng):
    """Potentials from their differences, with the sum fixed."""
    size = rng.integers(3, 7)
    ring = np.eye(size) - np.roll(np.eye(size), 1, axis=1)
    wires, truth = np.tile(ring, (6, 1)), 10 + rng.normal(size=size)
    datum = {"constraints": LinearConstraint(np.ones(size), truth.sum(), truth.sum())}
    exact = {"slopes": lambda _: wires, "normals": lambda _: np.ones((1, size))}
    return Experiment(wires.dot, truth, np.full(size, 10.0), 0.02, datum, **exact)


def _decay(p):
    return p[0] * np.exp(-np.abs(p[1]) * np.linspace(0, 5, 40)) + p[2]


def known_area(rng):
    """A decay whose area is known."""
    truth = _near(rng, [3, 1, 0.5])
    area = truth[0] / truth[1]
    limit = {"constraints": NonlinearConstraint(lambda p: p[0] / p[1], area, area)}
    return Experiment(
        _decay, truth, _near(rng, truth), 0.05, limit, normals=lambda p: [[p[1], -p[0], 0]]
    )


def printed(rng):
    """A decay that is printed to four to seven digits."""
    truth, digits = _near(rng, [3, 1, 0.5]), rng.integers(4, 8)

    def model(p):
        return np.array([float(f"{value:.{digits}g}") for value in _decay(p)])

    return Experiment(model, truth, _near(rng, truth, 0.5), 0.03, exact=_decay)


def _ode(rng, slopes, first, truth, sigma):
    times = np.linspace(0.4, 10, 15)

    def model(p, **tolerances):
        rates = partial(slopes, *p.tolist())
        return solve_ivp(rates, (0, 10), first, t_eval=times, **tolerances).y.ravel()

    limits = {"bounds": np.column_stack([truth / 10, truth * 10])}
    return Experiment(model, truth, _near(rng, truth), sigma, limits, partial(model, **TIGHT))


def reactions(rng):
    """Two reactions in series, at the default tolerances of `solve_ivp`."""

    def slopes(k1, k2, back, _, z):
        return [back * z[1] - k1 * z[0] ** 2, k1 * z[0] ** 2 - (k2 + back) * z[1]]

    return _ode(rng, slopes, [2, 0], _near(rng, [0.8, 0.3, 0.2]), 0.02)


def depletion(rng):
    """A substrate that runs out, which those tolerances resolve badly."""

    def slopes(rate, half, loss, _, z):
        uptake = rate * z[0] * max(z[1], 0) / (half + max(z[1], 0))
        return [uptake / 2 - loss * z[0], -uptake]

    return _ode(rng, slopes, [0.3, 10], _near(rng, [1.8, 1.0, 0.08]), 0.08)


KINDS = (trend, pulse, network, known_area, printed, reactions, depletion)


def fit(solver, number):
    """The result, the truth, and the textbook errors at the result."""
    rng = np.random.default_rng(number)
    one = KINDS[number % len(KINDS)](rng)
    data = (one.exact or one.model)(one.truth)
    data = data + one.sigma * rng.normal(size=data.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = solver(lambda p: Outputs(residuals=one.model(p) - data), one.start, **one.keywords)
    return result, one.truth, one.errors(result.x, result.fun)


def judge(name, number):
    """Parameters, given errors, those that cover the truth and those off by a quarter; and more."""
    result, truth, exact = fit(SOLVERS[name], number)
    errors = np.nan * truth if result.covariance is None else np.sqrt(result.covariance.diagonal())
    is_given = np.isfinite(errors)
    covers, is_off = np.abs(result.x - truth) <= errors, np.abs(errors / exact - 1) > 0.25
    counts = (np.sum(is_given & which) for which in (True, covers, is_off))
    return truth.size, *counts, result.success, result.nfev


def configure(parser):
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    numbers = np.arange(arguments.first, arguments.first + arguments.runs)

    def rows(name):
        table = np.array(list(pool.map(partial(judge, name), numbers.tolist(), chunksize=5)))
        parts = {kind.__name__: table[numbers % len(KINDS) == k] for k, kind in enumerate(KINDS)}
        for kind, part in (parts | {"all": table}).items():
            size, given, covers, off, successes, _ = part.sum(axis=0)
            shares = covers / given, 1 - given / size, off / given, successes / len(part)
            yield [name, kind, *(f"{100 * share:.1f}" for share in shares), np.median(part[:, -1])]

    titles = ["Cover, %", "Withheld", "Off by a quarter", "Successes", "Median evaluations"]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        print_table(
            ["Solver", "Fits", *titles], [row for s in arguments.solvers for row in rows(s)]
        )
