"""stochastic_sqp under limits on means, on queues, stocks and yields whose means have formulas."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import norm

from benchmarks.tables import print_table
from dfo_core import Outputs

BUDGET = 50_000


class Service(NamedTuple):
    """`fun(x, xi)` gives the samples' cost and constraints, and `means(x)` their expectations."""

    fun: Callable
    sampler: Callable
    means: Callable
    start: list
    bounds: list


def _exponentials(count):
    return lambda rng, size: rng.exponential(size=(size, count))


def _normals(count):
    return lambda rng, size: rng.normal(size=(size, count))


def tandem(count, rng):
    """Service rates of M/M/1 queues in series: at most 5% of the jobs may take over a deadline."""
    prices, deadline = (
        np.sort(rng.uniform(1, 4, count)) + np.arange(count),
        rng.uniform(1, 2) * count,
    )

    def fun(x, xi):
        late = xi @ (1 / (x - 1)) > deadline
        return Outputs(np.full(len(xi), prices @ x), ineq=late[:, None] - 0.05)

    def means(x):
        flow = np.diag(1 - x) + np.diag(x[:-1] - 1, 1)
        return np.array([prices @ x, expm(deadline * flow)[0].sum() - 0.05])

    return Service(fun, _exponentials(count), means, [5.0] * count, [(1.1, 12)] * count)


def waiting(rng):
    """Two M/M/1 stations: a limit on the mean time in both."""
    prices, most = rng.uniform(1, 4, 2), rng.uniform(0.8, 1.5)

    def fun(x, xi):
        return Outputs(np.full(len(xi), prices @ x), ineq=xi @ (1 / (x - 1)) - most)

    def means(x):
        return np.array([prices @ x, (1 / (x - 1)).sum() - most])

    return Service(fun, _exponentials(2), means, [1.8, 1.8], [(1.1, 12)] * 2)


def _shortfall(z):
    return norm.pdf(z) - z * ndtr(-z)


def stocks(count, is_joint, rng):
    """Stocks for normal demands, with a cost for leftovers.

    Either 90% of the days are without any stock-out, or 98% of the demand is filled.
    """
    demand, prices = rng.uniform(50, 200, count), rng.uniform(1, 5, count)
    spread = demand * rng.uniform(0.15, 0.3, count)

    def fun(x, xi):
        lack = demand + spread * xi - x
        short = (
            (lack > 0).any(axis=1) - 0.1
            if is_joint
            else lack.clip(0).sum(axis=1) - 0.02 * demand.sum()
        )
        return Outputs(prices @ x + (-lack).clip(0) @ prices / 2, ineq=short[:, None])

    def means(x):
        z = (x - demand) / spread
        short = 0.9 - ndtr(z).prod() if is_joint else spread @ _shortfall(z) - 0.02 * demand.sum()
        return np.array([prices @ x + (spread * _shortfall(-z)) @ prices / 2, short])

    return Service(fun, _normals(count), means, (1.1 * demand).tolist(), [(0, 600)] * count)


def tolerances(count, rng):
    """Tolerances of stacked parts, which cost more when tight: 95% of the stacks must fit."""
    prices = rng.uniform(0.5, 3, count)

    def fun(x, xi):
        return Outputs(
            np.full(len(xi), 5 * count + prices @ x**-0.5), ineq=(np.abs(xi @ x) > 0.5) - 0.05
        )

    def means(x):
        return np.array([5 * count + prices @ x**-0.5, 2 * ndtr(-0.5 / np.linalg.norm(x)) - 0.05])

    return Service(fun, _normals(count), means, [0.05] * count, [(0.01, 1)] * count)


def filling(rng):
    """The set point and the precision of a filler: 2% may be too light, and 10% too heavy."""
    price = rng.uniform(20, 60)

    def fun(x, xi):
        weight = x[0] + x[1] * xi[:, 0]
        limits = np.column_stack([(weight < 500) - 0.02, (weight > 520) - 0.1])
        return Outputs(0.5 * (weight - 480) + price / x[1], ineq=limits)

    def means(x):
        limits = ndtr((500 - x[0]) / x[1]) - 0.02, ndtr((x[0] - 520) / x[1]) - 0.1
        return np.array([0.5 * (x[0] - 480) + price / x[1], *limits])

    return Service(fun, _normals(1), means, [515.0, 3.0], [(490, 540), (0.5, 15)])


KINDS = {
    **{f"{n} queues in series": partial(tandem, n) for n in (1, 2, 4)},
    "mean wait": waiting,
    **{f"{n} stocks, no stock-out": partial(stocks, n, True) for n in (1, 3, 5)},
    "3 stocks, fill rate": partial(stocks, 3, False),
    **{f"{n} tolerances": partial(tolerances, n) for n in (2, 4)},
    "filler": filling,
}


def least(service):
    start, scale = np.array(service.start), service.means(np.array(service.start))[0]
    limits = {"type": "ineq", "fun": lambda z: -service.means(z * start)[1:]}
    keywords = {
        "bounds": np.array(service.bounds) / start[:, None],
        "constraints": limits,
        "tol": 1e-12,
    }
    found = [
        minimize(lambda z: service.means(z * start)[0] / scale, z0 + 0 * start, **keywords)
        for z0 in (1, 0.55, 0.7, 1.5)
    ]
    return scale * min(one.fun for one in found if service.means(one.x * start)[1:].max() < 1e-7)


def run(task):
    """The excess cost, the limit's true excess in standard errors, and the verdict."""
    from dfo_sqp import stochastic_sqp  # noqa: PLC0415

    name, seed = task
    service = KINDS[name](np.random.default_rng(seed))
    keywords = {
        "sampler": service.sampler,
        "bounds": service.bounds,
        "maxfev": BUDGET,
        "seed": seed,
    }
    with warnings.catch_warnings(action="ignore"):
        result = stochastic_sqp(service.fun, service.start, **keywords)
        cost, *excess = service.means(result.x)
        return cost / least(service) - 1, (excess / result.ineq_stderr).max(), result.success


def configure(parser):
    parser.add_argument("--first", type=int, default=100, help="seed; those below were tuned on")
    parser.add_argument("--runs", type=int, default=20, help="of each kind")
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    def row(name, part):
        cost, excess, success = part.T
        shares = np.abs(cost) <= 0.01, excess <= 2, success > 0, (success > 0) & (excess > 3)
        return [
            name,
            f"{100 * np.median(np.abs(cost)):.2f}",
            *(round(100 * s.mean()) for s in shares),
        ]

    seeds = range(arguments.first, arguments.first + arguments.runs)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        found = {name: np.array([*pool.map(run, [(name, s) for s in seeds])]) for name in KINDS}
    found["All"] = np.vstack([*found.values()])
    titles = [
        "Median error of the cost, %",
        "Within 1%",
        "Limit within 2 errors",
        "Success",
        "And 3 beyond",
    ]
    print_table(["Service", *titles], [row(*one) for one in found.items()])
