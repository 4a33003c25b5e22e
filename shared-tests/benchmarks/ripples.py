"""outer_approximation on smooth functions with ripples in `u`, judged by a dense search."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from benchmarks.tables import print_table
from dfo_minimax import Box, outer_approximation


def waves(size, rng):
    """A bowl plus four waves in `u`, whose heights and phases move with `x`."""
    rates = rng.uniform(-1, 1, (4, size)) * 5 * np.pi / size
    phases, heights = rng.uniform(0, 2 * np.pi, 4), rng.uniform(0.2, 0.6, 4)
    shifts, pulls, centre = rng.normal(size=(4, 2)), rng.normal(size=(4, 2)), rng.normal(size=2)

    def fun(x, u):
        ripples = np.sin(u @ rates.T + phases + 0.5 * shifts @ x)
        return 1 + (x - centre) @ (x - centre) + ripples @ (heights + 0.15 * pulls @ x)

    return fun, np.zeros(2)


def response(size, rng):
    """The squared error of a cosine series in the first input, which the others distort.

    At the best `x` many ripples are equally high, so a missed one is easily the worst.
    """
    count, turns = rng.integers(3, 6), rng.uniform(0.5, 1.5)
    bends, gains = rng.normal(size=(2, size - 1)) * [[0.08], [0.03]]
    edge, steepness = rng.uniform(-0.5, 0.5), rng.uniform(3, 8)

    def fun(x, u):
        angles = np.pi * turns * (u[..., 0] + 1 + u[..., 1:] @ bends) / 2
        series = np.cos(angles[..., None] * np.arange(count)) @ x * (1 + u[..., 1:] @ gains)
        return (series - np.tanh(steepness * (u[..., 0] - edge))) ** 2

    return fun, rng.normal(size=count) / 3


def ridge(size, rng):
    """Ripples of nearly equal height in one input, on the edge to which the others rise."""
    rate, phase, tilt = rng.uniform(5, 10), rng.uniform(0, 2 * np.pi), rng.normal() / 10
    slopes, centre = rng.normal(size=size - 1), rng.normal(size=2)

    def fun(x, u):
        ripple = np.cos(rate * u[..., 0] + phase + x[0] / 3) * (1 + tilt * u[..., 0])
        rise = np.exp(u[..., 1:] @ slopes - np.abs(slopes).sum())
        return (x - centre) @ (x - centre) + rise * (1 + ripple)

    return fun, np.zeros(2)


def coating(size, rng):
    """The reflectance of layers on glass, over the colour, the tilt and two errors of making."""
    count, band = rng.integers(3, 5), rng.uniform(0.15, 0.25)
    indices = np.resize([rng.uniform(1.35, 1.46), rng.uniform(1.9, 2.3)], count)

    def fun(x, u):
        colour, tilt, drift, swell = (u[..., k] if k < size else 0.0 for k in range(4))
        sine = 0.25 * (tilt + 1)
        inside, beyond = np.sqrt(1.5**2 - sine**2), 0.0
        for depth, index in zip(x[::-1], indices[::-1], strict=True):
            layer = np.sqrt((index * (1 + 0.01 * drift)) ** 2 - sine**2)
            phase = np.pi * layer * depth * (1 + 0.005 * swell) / (1 + band * colour)
            inside, beyond = layer, _reflected(layer, inside, beyond) * np.exp(-2j * phase)
        return 100 * np.abs(_reflected(np.sqrt(1 - sine**2), inside, beyond)) ** 2

    return fun, np.array([0.35, 0.45, 0.12, 0.08])[:count] * rng.uniform(0.8, 1.2, count)


def _reflected(outer, inner, beyond):
    step = (outer - inner) / (outer + inner)
    return (step + beyond) / (1 + step * beyond)


def true_worst(fun, x, size):
    """The best of 65,536 even points, of which the highest 30 are polished."""
    us = 2 * qmc.Sobol(size, seed=0).random(2**16) - 1
    starts = us[np.argsort(-fun(x, us))[:30]]
    return -min(minimize(lambda u: -fun(x, u), u, bounds=[(-1, 1)] * size).fun for u in starts)


def run(seed):
    size = 1 + seed % 4
    fun, start = (waves, response, ridge, coating)[seed // 4 % 4](size, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        box = Box(-np.ones(size), np.ones(size))
        result = outer_approximation(fun, start, uncertainty=box, seed=seed)
    is_low = result.fun < 0.99 * true_worst(fun, result.x, size)
    return size, result.success, result.success and is_low, result.nfev


def configure(parser):
    parser.add_argument("--first", type=int, default=1000, help="seed; those below were tuned on")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    with ProcessPoolExecutor(arguments.jobs) as pool:
        found = np.array([*pool.map(run, range(arguments.first, arguments.first + arguments.runs))])
    parts = {size: found[found[:, 0] == size] for size in range(1, 5)}
    rows = [[k, len(p), *p[:, 1:3].sum(axis=0), int(np.median(p[:, 3]))] for k, p in parts.items()]
    print_table(["Inputs", "Runs", "Successes", "Of those, 1% too low", "Median calls"], rows)
