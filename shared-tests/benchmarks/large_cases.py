"""Smooth design problems that take any number of variables that is a multiple of ten.

Each function takes that number and a generator for its data. It returns the start, the bounds, and
a function that gives the objective, the inequalities and the equalities.
"""

import zlib

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.cases import Case


def hollow_mast(n, rng):
    """The lightest mast of square tubes whose tip deflects by a given amount."""
    steps = np.arange(n, 0, -1.0)
    shares = (steps**3 - (steps - 1) ** 3) / n**3 * rng.uniform(0.8, 1.2, n)
    return 5.0, 0.5, 10.0, lambda x: (x.mean(), [125 * shares @ x**-3 - 1], [])


def stepped_beam(n, rng):
    """Widths and heights of a cantilever, under limits on stress, slenderness and deflection."""
    count, load = n // 2, 5e4 * rng.uniform(0.8, 1.2)
    arms = 500 * np.arange(count, -1, -1.0) / count

    def outputs(x):
        widths, heights = x[:count], x[count:]
        stresses = 6 * load * arms[:-1] / (widths * heights**2)
        tip = 4 * load / 2e7 * -np.diff(arms**3) @ (1 / (widths * heights**3))
        limits = [*(stresses / 14e3 - 1), *(heights / widths / 20 - 1), tip / 2.5 - 1]
        return 500 * (widths * heights).mean(), limits, []

    return np.repeat([5.0, 50.0], count), np.repeat([1, 5], count), 100.0, outputs


def braced_truss(n, rng):
    """The areas of a cross-braced cantilever, under limits on each stress and on the tip."""
    bays = n // 5
    joints = np.array([(k // 2, k % 2) for k in range(2 * bays + 2)], float)
    bars = [
        (2 * k + a, 2 * k + b)
        for k in range(bays)
        for a, b in [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)]
    ]
    strains, lengths = np.zeros((n, len(joints), 2)), np.zeros(n)
    for k, (a, b) in enumerate(bars):
        lengths[k] = np.linalg.norm(way := joints[b] - joints[a])
        strains[k, a], strains[k, b] = -way / lengths[k] ** 2, way / lengths[k] ** 2
    strains, loads = strains.reshape(n, -1)[:, 4:], np.zeros(4 * bays)
    loads[1::4] = -rng.uniform(0.5, 1.5, bays)

    def respond(x):
        moves = np.linalg.solve(strains.T * (x * lengths) @ strains, loads)
        return strains @ moves, moves[-3]

    stresses, tip = respond(np.full(n, 5.0))

    def outputs(x):
        now, moved = respond(x)
        return x @ lengths, [*(now**2 / (stresses**2).max() - 1), moved / tip - 1], []

    return 5.0, 0.2, 30.0, outputs


def cooling_fin(n, rng):
    """The profile that sheds most heat, for a given volume."""
    losses = 4 * rng.uniform(0.8, 1.2) / n**2

    def outputs(x):
        inner = np.append(x[1:], 0.0)
        bands = np.array([-x, x + inner + losses, -inner])
        temperatures = solve_banded((1, 1), bands, np.append(x[0], np.zeros(n - 1)))
        return -temperatures.mean(), [x.mean() - 1], []

    return 1.0, 0.02, 6.0, outputs


def hanging_chain(n, rng):
    """The slopes of a chain of given length between two posts."""
    length, rise = rng.uniform(1.4, 1.8), rng.uniform(0.1, 0.5)

    def outputs(x):
        heights, links = (np.cumsum(x) - x / 2) / n, np.hypot(1, x) / n
        return heights @ links, [], [links.sum() - length, x.mean() - rise]

    return np.linspace(-1, 1, n), -10.0, 10.0, outputs


def fastest_slide(n, rng):
    """The drops of a slide's sections, for the least time to a given depth."""
    depth = rng.uniform(0.4, 0.7)

    def outputs(x):
        speeds = np.sqrt(0.05 + np.append(0.0, np.cumsum(x)) / n)
        return (2 * np.hypot(1, x) / (speeds[1:] + speeds[:-1])).mean(), [], [x.mean() - depth]

    return depth, 0.0, 8.0, outputs


def draped_cable(n, rng):
    """The heights of an elastic cable on an elastic bed, above an obstacle."""
    places = np.arange(1, n + 1) / (n + 1)
    floor = np.maximum(0.4 - 6 * (places - rng.uniform(0.3, 0.6)) ** 2, -1.0)

    def outputs(x):
        slopes = (n + 1) * np.diff(x, prepend=0.0, append=0.0)
        return np.sqrt(25 + slopes**2).mean() + (6 * x + 10 * x**2).mean(), [], []

    return np.maximum(floor, 0.0) + 0.1, floor, 2.0, outputs


def nose_cone(n, rng):
    """The slopes of the rings of a concave nose with the least drag, in Newton's model."""
    radii, height = (np.arange(n) + 0.5) / n, rng.uniform(1.5, 2.5)
    return (
        height,
        1.0,
        10.0,
        lambda x: ((radii / (1 + x**2)).mean(), [*-np.diff(x), x.mean() - height], []),
    )


def damped_oscillator(n, rng):
    """The forces that bring Van der Pol's oscillator to rest at the least cost."""
    first, dt = rng.uniform(0.8, 1.2), 5 / n

    def outputs(x):
        place, speed, cost = first, 0.0, 0.0
        for force in x.tolist():
            speed = (speed + dt * (force - place + speed)) / (1 + dt * place * place)
            place += dt * speed
            cost += dt * (place * place + speed * speed + force * force)
        return cost, [], [place, speed]

    return 0.0, -0.5, 1.0, outputs


def hilly_drive(n, rng):
    """The thrusts that cover a distance with the least energy, against drag and under a limit."""
    hills = 1.5 * np.sin(np.linspace(0, 7, n) + rng.uniform(0, 6))

    def outputs(x):
        speed, speeds = 0.0, []
        for push in (x - hills).tolist():
            speeds.append(speed := speed + (push - 0.5 * speed * abs(speed)) / n)
        return (x**2).mean(), np.subtract(speeds, 1.25), [np.mean(speeds) - 1, speed]

    return 1.0, -15.0, 15.0, outputs


def batch_reactor(n, rng):
    """The temperatures, in kelvin, that yield most of an intermediate product."""
    first, second = 4e3 * rng.uniform(0.8, 1.2), 6.2e5 * rng.uniform(0.8, 1.2)

    def outputs(x):
        feed, product = 1.0, 0.0
        rates = first * np.exp(-2500 / x) / n, second * np.exp(-5000 / x) / n
        for making, losing in zip(*map(np.ndarray.tolist, rates), strict=True):
            made = making * feed * feed / (1 + making * feed)
            feed, product = feed - made, (product + made) / (1 + losing)
        return -product, [], []

    return 350.0, 298.0, 398.0, outputs


def portfolio(n, rng):
    """The shares with the least variance that reach a return."""
    loadings, own = rng.normal(0.05, 0.1, (n, 4)), rng.uniform(0.1, 0.4, n)
    returns = 0.02 + 0.2 * own * rng.uniform(0.3, 1.2, n)

    def outputs(x):
        variance = np.square(x @ loadings).sum() + np.square(x * own).sum()
        return variance, [1 - x @ returns / np.quantile(returns, 0.75)], [x.sum() - 1]

    return 1 / n, 0.0, 0.3, outputs


def power_dispatch(n, rng):
    """The outputs of power stations that meet a demand and the lines' losses, under a cap."""
    linear, square, dirt = rng.uniform(7, 10, n), rng.uniform(2e-3, 1e-2, n), rng.uniform(1, 3, n)
    lines = rng.uniform(0, 1, (n, 3)) * 0.01 / np.sqrt(n)

    def outputs(x):
        balance = (x.sum() - np.square(x @ lines).sum()) / (200 * n) - 1
        return linear @ x + square @ x**2, [dirt @ x**1.5 / (5800 * n) - 1], [balance]

    return 200.0, 50.0, 400.0, outputs


def network_flows(n, rng):
    """The fairest rates of flows that share links, each of which has a capacity."""
    routes = np.array([rng.permutation(n // 2) < 3 for _ in range(n)]).T
    capacities, weights = rng.uniform(3, 9, n // 2), rng.uniform(0.5, 2, n)
    return 0.2, 0.01, 10.0, lambda x: (-weights @ np.log(x), routes @ x / capacities - 1, [])


def advertising(n, rng):
    """The spending on channels whose audiences overlap, within a budget."""
    reach = rng.uniform(0, 1, (2 * n, n)) ** 12 + np.tile(np.eye(n), (2, 1))
    reach, worth = reach / reach.sum(axis=1, keepdims=True), rng.lognormal(0, 0.6, 2 * n)
    return 0.5, 0.0, 8.0, lambda x: (worth @ np.expm1(-reach @ x), [x.mean() - 1], [])


def rotated_bowl(n, rng):
    """A bowl of condition 100 that steepens far out, outside of which a ball holds its minimum."""
    axes, centre = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(-2, 2, n)
    curvatures = np.geomspace(1, 100, n)

    def outputs(x):
        squares = (axes @ (x - centre)) ** 2
        return curvatures @ (squares + 0.05 * squares**2), [(x**2).mean() - 1], []

    return 0.0, -5.0, 5.0, outputs


def curved_valley(n, rng):
    """A chain of mildly curved valleys, under caps on groups of five variables."""
    ends = rng.uniform(0.6, 1.4, n)

    def outputs(x):
        value = 4 * np.square(x[1:] - x[:-1] ** 2).sum() + np.square(x - ends).sum()
        return value, (x**2).reshape(-1, 5).mean(axis=1) - 0.8, []

    return np.resize([-0.5, 1.0], n), -4.0, 4.0, outputs


def few_that_matter(n, rng):
    """Five variables in a curved valley under a limit; the others hardly change anything."""
    which, centre = rng.permutation(n)[:5], rng.uniform(-1, 1, n)

    def outputs(x):
        z = x[which]
        value = 20 * np.square(z[1:] - z[:-1] ** 2).sum() + np.square(z - 1).sum()
        return value + 1e-4 * np.square(x - centre).mean(), [z @ z - 3], []

    return -0.3, -3.0, 3.0, outputs


PROBLEMS = {
    make.__name__: make
    for make in (
        *(hollow_mast, stepped_beam, braced_truss, cooling_fin, hanging_chain, fastest_slide),
        *(draped_cable, nose_cone, damped_oscillator, hilly_drive, batch_reactor, portfolio),
        *(power_dispatch, network_flows, advertising, rotated_bowl, curved_valley, few_that_matter),
    )
}
# Nothing is tuned on every third problem.
SET_ASIDE = list(PROBLEMS)[1::3]


def load(name, size, seed=0):
    """The problem with the data of this `seed`."""
    *given, parts = PROBLEMS[name](size, np.random.default_rng([zlib.crc32(name.encode()), seed]))
    x0, lower, upper = (np.zeros(size) + one for one in given)
    _, ineq, eq = parts(x0)

    def outputs(x):
        return np.hstack(parts(x))

    return Case(f"{name}-{size}-{seed}", x0, lower, upper, len(ineq), len(eq), outputs)
