"""Designs with choices among unordered options, and yields for campaigns in plates.

A design's function takes a generator for its data. It returns the bounds of the continuous
variables, a table of properties for each choice, and a function of the variables and of one row of
each table. That gives a positive cost, and then inequalities.
"""

import zlib
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from benchmarks.cases import Case


def _metals(rng):
    """Stiffness, strength and cost of a unit of volume. What is better is also dearer."""
    stiffness, strength = np.exp(rng.uniform(-0.8, 0.8, (2, count := rng.integers(3, 9))))
    costs = stiffness**0.3 * strength**0.4 * rng.lognormal(0, 0.15, count)
    return np.column_stack([stiffness, strength, costs])


def _factors(rng, size, spread):
    return rng.lognormal(0, spread, (rng.integers(3, 6), size))


def beam(rng):
    def outputs(x, metal, profile):
        area, inertia = x[0] * x[1] * profile[0], x[0] * x[1] ** 3 * profile[1]
        limits = 20 * x[1] / inertia / metal[1], 60 / inertia / metal[0], x[1] / x[0] / 5
        return area * metal[2], *np.subtract(limits, 1)

    return [(0.4, 5), (1, 10)], [_metals(rng), _factors(rng, 2, 0.2)], outputs


def vessel(rng):
    def outputs(x, metal):
        radius, length, wall, cap = x
        cost = (
            metal[2] * (2 * radius * length * wall + 5 * radius**2 * cap) + 0.3 * length**2 * wall
        )
        hoop, buckling = 0.1 * radius / wall / metal[1], 0.001 * length / wall**2 / metal[0]
        volume = radius**2 * (length + 4 / 3 * radius)
        return cost, hoop - 1, 0.06 * radius / cap / metal[1] - 1, buckling - 1, 1 - volume / 6

    return [(0.5, 2), (1, 8), (0.03, 0.5), (0.02, 0.4)], [_metals(rng)], outputs


def spring(rng):
    def outputs(x, metal):
        wire, coil, turns = x
        travel, stress = coil**3 * turns / wire**4 / metal[0], coil / wire**3 / metal[1]
        return metal[2] * (turns + 2) * coil * wire**2, 1 - travel / 1500, stress / 3 - 1

    return [(0.8, 2.5), (4, 14), (3, 15)], [_metals(rng)], outputs


def reactor(rng):
    catalysts = rng.normal(0, [0.4, 0.8, 0.4, 0.25], (rng.integers(4, 9), 4))

    def outputs(x, catalyst, solvent):
        heat, hours, dose = x
        rate = dose**0.7 * solvent[0] * np.exp(catalyst[0] + (2 + catalyst[1]) * heat)
        decay = 0.1 * solvent[1] * np.exp(catalyst[2] + 3.5 * heat)
        made = (1 - np.exp(-rate * hours)) * np.exp(-decay * hours)
        cost = 1 + 0.1 * hours + 0.3 * dose * np.exp(catalyst[3]) + 0.1 * solvent[2]
        return cost / (0.1 + made), decay * hours / 0.15 - 1

    return [(-1, 1), (0.3, 5), (0.2, 3)], [catalysts, _factors(rng, 3, 0.3)], outputs


def insulated_pipe(rng):
    def outputs(x, wool, pump):
        bore, lining, speed = x
        loss = wool[0] / (0.1 + np.log1p(lining / bore))
        cost = wool[1] / wool[0] ** 0.5 * lining * (2 * bore + lining) + bore + loss
        pumping = 0.2 * speed**3 * bore * pump[0] + 0.4 * pump[1]
        return cost + pumping, 1 - speed * bore**2 * pump[2], (bore + lining) / 2.2 - 1

    tables = [rng.lognormal(0, [0.5, 0.2], (rng.integers(3, 8), 2)), _factors(rng, 3, 0.3)]
    return [(0.4, 2), (0.1, 2), (0.3, 4)], tables, outputs


def mast(rng):
    loads = np.arange(1.0, rng.integers(5, 7) + 1)

    def outputs(x, metal):
        sway, stress = (loads**2 / x**4).mean() / metal[0], loads / x**3 / metal[1]
        return metal[2] * (x**2).mean(), sway / 2 - 1, stress[-1] - 1, stress[len(x) // 2] - 1

    return [(0.6, 3.5)] * loads.size, [_metals(rng)], outputs


def own_settings(rng):
    """Each option has its best settings somewhere else."""
    size, count = rng.integers(2, 6), rng.integers(3, 9)
    table = np.column_stack([rng.uniform(1, 1.6, count), rng.uniform(-0.7, 0.7, (count, size))])
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.6, 2, size)

    def outputs(x, option):
        return option[0] + np.log1p(np.square((x - option[1:]) @ axes).sum()), x.mean() - 0.2

    return [(-1, 1)] * size, [table], outputs


def matched_pair(rng):
    """Two choices that must suit each other, in a curved valley."""
    size = rng.integers(2, 5)

    def outputs(x, first, second):
        shape = np.square(x[1:] - 0.5 * first[1] * x[:-1] ** 2).sum() + (x[0] - second[1]) ** 2
        cost = first[2] ** 0.3 + second[2] ** 0.3 + np.log(first[0] / second[0]) ** 2
        return cost + shape, x @ x / size - 0.7

    return [(-1.5, 2)] * size, [_factors(rng, 3, 0.4), _factors(rng, 3, 0.4)], outputs


DESIGNS = {
    make.__name__: make
    for make in (beam, vessel, spring, reactor, insulated_pipe, mast, own_settings, matched_pair)
}


@dataclass(frozen=True)
class OptionCase(Case):
    """Its last variables are choices among `counts` options."""

    counts: tuple[int, ...] = ()

    @property
    def size(self):
        return self.x0.size - len(self.counts)

    def least(self, starts):
        """By SLSQP from so many starts, for each combination of the options."""
        rng, box, values = np.random.default_rng(0), np.array([self.lower, self.upper]), []
        for options, _ in product(product(*map(range, self.counts)), range(starts)):

            def outputs(x, options=options):
                return self.outputs(np.append(x, options))

            limits = [{"type": "ineq", "fun": lambda x: -outputs(x)[1:]}] * bool(self.n_ineq)
            x0, keywords = rng.uniform(*box[:, : self.size]), {"constraints": limits, "tol": 1e-10}
            x = minimize(lambda x: outputs(x)[0], x0, bounds=box.T[: self.size], **keywords).x
            values += [outputs(x)[0]] * bool(outputs(x)[1:].max(initial=0.0) < 1e-6)
        return min(values)


def _case(name, bounds, tables, function):
    """It starts in the middle of the box, with the first options."""
    size, counts = len(bounds), tuple(map(len, tables))
    lower, upper = np.array([*bounds, *((0, count - 1) for count in counts)], float).T
    x0 = np.where(np.arange(lower.size) < size, (lower + upper) / 2, 0.0)

    def outputs(x):
        rows = (table[int(k)] for table, k in zip(tables, x[size:], strict=True))
        return np.array(function(np.asarray(x[:size]), *rows), ndmin=1)

    return OptionCase(name, x0, lower, upper, outputs(x0).size - 1, 0, outputs, counts=counts)


def design(name, seed):
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    return _case(f"{name}-{seed}", *DESIGNS[name](rng))


def yields(seed):
    """Minus a yield with two or three tilted peaks. An odd `seed` adds a choice of catalyst."""
    rng, size = np.random.default_rng([7, seed]), 3 + seed // 2 % 4
    heights = np.append(100, rng.uniform(55, 80, rng.integers(1, 3)))
    centres = rng.uniform(0.15, 0.85, (heights.size, size))
    widths = rng.uniform(0.13, 0.2) * np.geomspace(1, 3.5, size) * size**0.25
    frames = [np.linalg.qr(rng.normal(size=(size, size)))[0] / widths for _ in heights]
    count, has_long_tails = rng.integers(4, 6), seed // 8 % 2
    table = np.column_stack([rng.uniform(0.6, 1, count), rng.normal(0, 0.07, (count, size))])

    def outputs(x, option=table[0]):
        squares = np.square(np.einsum("pi,pij->pj", x - option[1:] - centres, frames)).sum(axis=1)
        peaks = heights * (1 / (1 + squares / 2) if has_long_tails else np.exp(-squares / 2))
        return -option[0] * np.linalg.norm(peaks, 4)

    return _case(f"yield-{seed}", [(0, 1)] * size, [table] * (seed % 2), outputs)
