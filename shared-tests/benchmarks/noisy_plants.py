"""szo_qq on plants with Gaussian noise: the gain that it wins, and whether it stays safe."""

import json
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.optimize import minimize

from benchmarks.runs import OUTPUT
from benchmarks.tables import print_table
from dfo_core import Outputs

READINGS_PER_SETTING, RISK = 200, 0.01
# The noise of each constraint, over its slack at the start. The objective's is the same share of
# the possible gain.
NOISES = (0.005, 0.02, 0.05)


class Plant(NamedTuple):
    """`outputs` gives the objective and then the constraints."""

    outputs: Callable
    start: list
    bounds: list


def controller(lag, most, x):
    """A PI or PID controller for three lags: the squared error of a step, and its overshoot."""
    s = 1j * FREQUENCIES + SHIFT
    gain = x[0] + x[1] / s + (x[2] * s / (1 + 0.1 * s) if len(x) > 2 else 0)
    loop = gain / ((1 + s) * (1 + lag * s) * (1 + 0.2 * s))
    response = np.fft.irfft(loop / (1 + loop) / s)[: TIMES.size] * np.exp(SHIFT * TIMES) / TICK
    peak = np.log(np.exp(30 * (response - 1)).mean() + 1) / 30
    return np.array([np.square(1 - response).sum() * TICK, peak - most])


TICK, SHIFT = 0.1, 0.2
TIMES, FREQUENCIES = TICK * np.arange(200), 2 * np.pi * np.fft.rfftfreq(512, TICK)


def reactor(x):
    """The yield of A to B to C over temperature, time and feed; limits on heat and by-product."""
    first, second = np.exp(1.5 * (x[0] - 0.5)), 0.3 * np.exp(2.5 * (x[0] - 0.5))
    time, feed = 0.3 + 2 * x[1], 0.5 + x[2]
    left = 1 / (1 + first * time)
    made = (1 - left) / (1 + second * time)
    return np.array([-feed * made, feed * first * (1 - left) - 0.9, 1 - left - made - 0.22])


def pumps(sizes, x):
    """Parallel pumps: the most flow within a limit on power and one on the first's vibration."""
    flow = np.sqrt(0.2 + x) @ sizes
    return np.array(
        [-flow, sizes @ (x + 0.2) ** 3 - 0.45 * sizes.sum(), x[0] * (1 + x[1] / 2) - 0.7]
    )


def curved(size, count, seed):
    """A tilted bowl whose minimum lies beyond some bent walls."""
    rng = np.random.default_rng([size, count, seed])
    turn, weights = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(0.4, 2, size)
    aim = rng.uniform(0.6, 1, size)
    normals = aim + 0.5 * rng.normal(size=(count, size))
    normals /= np.abs(normals @ aim)[:, None]
    waves = rng.normal(size=(count, size)) * 2 / np.sqrt(size)

    def outputs(x):
        walls = normals @ x + 0.15 * np.sin(waves @ x) + 0.3 * x @ x / size - 0.7
        return np.append(weights @ (turn @ (x - aim)) ** 2 + 0.2 * np.cos(x.sum()), walls)

    return Plant(outputs, [0.05] * size, [(0, 1)] * size)


def plants(seed):
    """Another `seed` gives other sizes and shapes."""
    rng = np.random.default_rng(seed)
    lag, gains = rng.uniform(0.5, 1), [(0.2, 2.5), (0.1, 0.9)]
    return {
        "PI": Plant(partial(controller, lag, 0.05), [0.4, 0.15], gains),
        "PI, slow": Plant(partial(controller, 2 * lag, 0.05), [0.4, 0.12], gains),
        "PID": Plant(partial(controller, lag, 0.04), [0.5, 0.2, 0.1], [*gains, (0, 1)]),
        "reactor": Plant(reactor, rng.uniform(0.05, 0.2, 3).tolist(), [(0, 1)] * 3),
        **{
            f"{n} pumps": Plant(partial(pumps, rng.uniform(0.5, 2, n)), [0.1] * n, [(0, 1)] * n)
            for n in (2, 4, 6)
        },
        **{
            f"bowl {n}, {m}": curved(n, m, seed)
            for n, m in ((2, 1), (2, 2), (3, 1), (4, 2), (5, 1), (6, 3))
        },
    }


@cache
def prepared(name, seed, margin=2):
    """The plant, its least safe objective, and its constants with this margin."""
    from dfo_qcqp import estimate_constants  # noqa: PLC0415

    plant, path = plants(seed)[name], OUTPUT / "cache" / "plants" / f"{name}-{seed}.json"
    if not path.exists():
        limits = {"type": "ineq", "fun": lambda x: -plant.outputs(x)[1:]}
        keywords = {"bounds": plant.bounds, "constraints": limits, "tol": 1e-10}
        least = minimize(lambda x: plant.outputs(x)[0], plant.start, **keywords).fun
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            json.dumps([least, estimate_constants(plant.outputs, plant.bounds, margin=1)])
        )
    least, constants = json.loads(path.read_text())
    return plant, least, {key: margin * np.array(value) for key, value in constants.items()}


def ours(read, plant, budget, deviations, constants):
    from dfo_qcqp import szo_qq  # noqa: PLC0415

    keywords = {"bounds": plant.bounds, "maxfev": budget, "noise_sd": deviations, "risk": RISK}
    return szo_qq(
        lambda x: Outputs((y := read(x))[0], y[1:]), plant.start, **keywords, **constants
    ).x


def log_barrier(repeats, read, plant, budget, deviations, constants):
    """Gradient steps on a barrier whose weight falls, from differences of averaged readings.

    Its steps are safe by the same constants and risk, with a union bound over all its averages.
    """
    x, (lower, upper), size = np.array(plant.start), np.transpose(plant.bounds), len(plant.start)
    slope, bend = constants["lipschitz"], constants["smoothness"]
    rounds, first, known = budget // (repeats * (size + 1)), None, x
    error = deviations * np.sqrt(
        2 * np.log(2 * budget * (slope.size - 1) / repeats / RISK) / repeats
    )
    for k in range(rounds):
        values, known = np.mean([read(x) for _ in range(repeats)], axis=0), x
        if (slacks := -(values + error)[1:]).min() <= 0:
            continue
        width = min((slacks / slope[1:]).min(), 0.25 * (upper - lower).min())
        steps = np.diag(np.where(x + width <= upper, width, -width))
        others = np.array([np.mean([read(x + d) for _ in range(repeats)], axis=0) for d in steps])
        slopes = ((others - values) / steps.diagonal()[:, None]).T
        first = first or 0.2 * norm(slopes[0]) * (slacks / norm(slopes[1:], axis=1)).min()
        way = -slopes[0] - first * 0.1 ** (k / rounds) / slacks @ slopes[1:]
        way *= np.where(way > 0, x < upper, x > lower)
        unit = way / (norm(way) or 1)
        doubt = (2 * error / width + bend * width / 2) * np.abs(unit).sum()
        rises = np.minimum(slopes @ unit + doubt, slope)[1:]
        safe = np.maximum(
            slacks / (rises + np.hypot(rises, np.sqrt(bend[1:] * slacks))), slacks / slope[1:] / 2
        )
        x = np.clip(x + unit * min(safe.min(), 2 * norm(way) / bend[0]), lower, upper)
    return known


METHODS = {"szo_qq": ours, **{f"barrier {k}": partial(log_barrier, k) for k in (1, 4)}}


def run(method, task, margin=2, readings=READINGS_PER_SETTING):
    """The share of the possible gain that is won, and whether any sample was unsafe."""
    name, seed, noise, draw = task
    plant, least, constants = prepared(name, seed, margin)
    first, rng, highest = plant.outputs(np.array(plant.start)), np.random.default_rng(draw), []
    deviations = noise * np.append(first[0] - least, -first[1:])

    def read(x):
        highest.append((values := plant.outputs(x))[1:].max())
        return values + deviations * rng.normal(size=values.size)

    with warnings.catch_warnings(action="ignore"):
        x = METHODS[method](read, plant, readings * len(plant.start), deviations, constants)
    return (first[0] - plant.outputs(x)[0]) / (first[0] - least), max(highest) > 0


def configure(parser):
    parser.add_argument("--seed", type=int, default=1, help="of the plants; 0 was tuned on")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--margin", type=float, default=2, help="of the constants")
    parser.add_argument("--risk-runs", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=2, help="processes")


def main(arguments):
    names, seed = list(plants(arguments.seed)), arguments.seed
    tasks = [(name, seed, noise, k) for k, name in enumerate(names) for noise in NOISES]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        list(pool.map(partial(_prepare, seed), names))
        found = [
            [*pool.map(partial(run, m, margin=arguments.margin), tasks)] for m in arguments.methods
        ]
        gains, unsafe = np.reshape(found, (len(found), len(names), -1, 2)).transpose(3, 1, 0, 2)
        cells = [[" / ".join(f"{100 * g:.0f}" for g in one) for one in row] for row in gains]
        rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
        rows += [["Median", *(f"{100 * m:.1f}" for m in np.median(gains, axis=(0, 2)))]]
        print_table(
            ["Gain, %", *arguments.methods], [*rows, ["Unsafe runs", *unsafe.sum(axis=(0, 2))]]
        )
        # Short runs with the most noise, and constants without any margin.
        small = [name for name in names if len(plants(seed)[name].start) == 2]
        tasks = [(small[k % len(small)], seed, NOISES[-1], k) for k in range(arguments.risk_runs)]
        runs = pool.map(partial(run, "szo_qq", margin=1, readings=50), tasks, chunksize=10)
        unsafe_runs = sum(unsafe for _, unsafe in runs)
        print_table(["Short runs", "With an unsafe sample"], [[len(tasks), unsafe_runs]])


def _prepare(seed, name):
    prepared(name, seed)
