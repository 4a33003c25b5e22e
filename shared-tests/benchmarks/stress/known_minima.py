"""Further kinds of awkward problems, each drawn around a least value that is known."""

import importlib
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.optimize import LinearConstraint

from benchmarks.stress.cases import PACKAGES
from dfo_core import Outputs, Status

ON_GRID, CONSTRAINED = ("log_ds", "log_dfl", "lam"), ("log_ds", "log_dfl", "rsqp")
ALL = ("log_ds", "log_dfl", "lam", "rsqp")


@dataclass(frozen=True)
class Draw:
    """`gap(x)` is the true loss, infinite if `x` is infeasible. Every problem can be met.

    A success is false above a gap of `wrong`, and an answer is right up to `right`.
    """

    fun: Callable
    x0: np.ndarray
    gap: Callable
    keywords: dict = field(default_factory=dict)
    wrong: float = 1e-3
    right: float = 1e-5
    can_fail: bool = False
    is_noisy: bool = False


def _bowl(rng, centre):
    """A rotated quadratic with curvatures from 0.3 to 3, which is zero at `centre`."""
    turn = np.linalg.qr(rng.normal(size=(centre.size,) * 2))[0]
    weights = 10 ** rng.uniform(-0.5, 0.5, centre.size)
    return lambda x: ((x - centre) @ turn) ** 2 @ weights


def noisy_grid(rng):
    size = rng.integers(1, 5)
    counts = rng.choice([2, 4, 9, 30, 100], size)
    bowl, deviation = _bowl(rng, rng.uniform(0.1, 0.9, size)), 10 ** rng.uniform(-2.5, -1.3)
    axes = (np.unique(np.rint(np.linspace(0, k, min(k + 1, 21)))) / k for k in counts)
    least = bowl(np.array([*product(*axes)])).min()
    return Draw(
        lambda x: bowl(x / counts) + deviation * rng.normal(),
        np.zeros(size),
        lambda x: bowl(x / counts) - least,
        {"bounds": [(0, k) for k in counts], "integrality": True},
        wrong=5 * deviation,
        right=deviation,
        is_noisy=True,
    )


def level_logarithm(rng):
    size = rng.integers(1, 4)
    centre, weights = 10 ** rng.uniform(-0.5, 1, (2, size))
    decades = np.where(rng.random(size) < 0.5, rng.uniform(-18, -8, size), rng.uniform(1, 4, size))
    offset, keywords = rng.choice([0, 5, 400]), {"bounds": [(1e-20, 1e6)] * size, "log_scale": True}

    def gap(x):
        return weights @ (x - centre) ** 2

    return Draw(lambda x: offset + gap(x), 10**decades, gap, keywords, wrong=2e-2)


def kinks_among_failures(rng):
    size = rng.integers(2, 6)
    centre, rows = rng.normal(size=size), np.eye(size) + 0.3 * rng.normal(size=(size, size))
    x0 = rng.normal(size=size)

    def gap(x):
        return np.abs(rows @ (x - centre)).sum()

    def fun(x):
        return np.nan if zlib.crc32(x.tobytes()) % 10 == 0 and (x != x0).any() else 1 + gap(x)

    return Draw(fun, x0, gap, can_fail=True)


def integer_equality(rng):
    size = rng.integers(2, 4)
    sizes, costs = rng.integers(7, 80, size), rng.uniform(1, 5, size)
    total, counts = sizes @ rng.integers(0, 41, size), np.array([*product(range(41), repeat=size)])
    least = (counts[counts @ sizes == total] @ costs).min()
    keywords = {"bounds": [(0, 40)] * size, "integrality": True}
    return Draw(
        lambda x: costs @ x,
        np.ones(size),
        lambda x: costs @ x - least if sizes @ x == total else np.inf,
        keywords | {"constraints": LinearConstraint(sizes, total, total)},
    )


def switched_off(rng):
    """The first unit alone meets the demand, and the second costs more in every way."""
    unit, share = 10 ** rng.uniform(0, 3), rng.uniform(0.5, 0.9)
    fixed, rates = rng.uniform(0, 0.3, 2) * unit, np.sort(rng.uniform(1, 6, 2)) + np.array([0, 1])

    def fun(x):
        return Outputs(x[:2] @ (fixed + rates * x[2:]), eq=[x[:2] @ x[2:] - share * unit])

    def gap(x):
        loss = (fun(x).objective - fixed[0]) / unit - rates[0] * share
        return loss if abs(fun(x).eq[0]) < 1e-4 * unit else np.inf

    bounds = [(0, 1), (0, 1), (0.3 * unit, unit), (0.05 * unit, 0.4 * unit)]
    x0 = np.array([1, 1, rng.uniform(0.3, 1) * unit, rng.uniform(0.05, 0.4) * unit])
    return Draw(fun, x0, gap, {"bounds": bounds, "integrality": [1, 1, 0, 0]})


def described_edge(rng):
    """The nearest point of a ball, outside which nothing has values."""
    size = rng.integers(2, 6)
    aim = rng.normal(size=size)
    aim *= rng.uniform(1.2, 3) / np.linalg.norm(aim)

    def fun(x):
        return np.nan if x @ x > 1 else Outputs((x - aim) @ (x - aim), ineq=[x @ x - 1])

    def gap(x):
        return (x - aim) @ (x - aim) - (np.linalg.norm(aim) - 1) ** 2

    return Draw(fun, rng.uniform(-0.4, 0.4, size), gap, can_fail=True)


def inflection(rng):
    """The way down leads to a point without slope or curvature, and on beyond it."""
    size, power = rng.integers(1, 5), rng.choice([3, 5])
    turn, weights = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(0.3, 10, size - 1)
    lowest = -2 * power / (power + 1)

    def gap(x):
        z = turn @ x
        along = [one**power + one ** (power + 1) / 2 for one in (z[0], lowest)]
        return along[0] - along[1] + weights @ z[1:] ** 2

    return Draw(gap, turn.T @ np.append(rng.uniform(0.1, 1), rng.normal(size=size - 1)), gap)


KINDS = {
    noisy_grid: ON_GRID,
    level_logarithm: ALL,
    kinks_among_failures: ALL,
    integer_equality: ON_GRID[:2],
    switched_off: ON_GRID[:2],
    described_edge: CONSTRAINED,
    inflection: ALL,
}
FAULTS = ("false success", "false INFEASIBLE", "false failure")


def tally(kind, number, name=None):
    """Counts for one run, by the solver of that `name`, or else by the one whose turn it is."""
    draw, name = kind(np.random.default_rng(number)), name or KINDS[kind][number % len(KINDS[kind])]
    solver = getattr(importlib.import_module(PACKAGES[name]), name)
    with warnings.catch_warnings(action="ignore"):
        result = solver(draw.fun, draw.x0, maxfev=500 * (draw.x0.size + 1), **draw.keywords)
    gap, is_luck = draw.gap(result.x), draw.is_noisy and result.noise is None
    is_right = gap <= draw.right
    seen = {
        "runs": True,
        "successes": result.success,
        "false success": result.success and gap > (draw.right if is_luck else draw.wrong),
        "false INFEASIBLE": result.status == Status.INFEASIBLE,
        "false failure": "failed" in result.message and not draw.can_fail,
        "right": is_right,
        "denied": is_right and not result.success and result.status != Status.MAXFEV,
    }
    return Counter(key for key, is_so in seen.items() if is_so)
