"""Random problems with valid constants and known gradients, to try the safety of szo_qq."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint

from dfo_core import Outputs

FORMS = ("digits", "decimals", "digits before a limit")


@dataclass(frozen=True)
class Verdict:
    """What a run did, by the true functions."""

    unsafe: int
    eta: float


class Plant:
    """Each output is a quadratic plus a sine of `z = (x - centre) / sizes`, times a factor.

    The first constraint is a ball around `z = 0`, so gradients are bounded on the feasible set.
    In half of the problems the constants are the least that these formulas prove, and for an
    output without a sine, M is then exact. If it `is_rounded`, no keyword says so, and the outputs
    are printed in one of the `FORMS`.
    """

    def __init__(self, seed, is_rounded=False):
        rng = np.random.default_rng(seed)
        n, m = int(rng.integers(1, 9)), int(rng.integers(1, 10))
        self.is_convex, self.is_skewed, self.is_near, self.is_noisy = rng.random(4) < 0.5
        self.sizes = (
            10 ** rng.uniform(-1, 1, n) * 10 ** rng.uniform(-3, 3) if self.is_skewed else np.ones(n)
        )
        self.factors = 10 ** rng.uniform(-4, 4, m + 1) if self.is_skewed else np.ones(m + 1)
        self.x0 = self.sizes * rng.normal(size=n) * rng.choice([0, 1, 30])
        self.slopes, halves = (
            rng.normal(size=(m + 1, n)),
            rng.normal(size=(m + 1, n, n)) / np.sqrt(n),
        )
        square, symmetric = halves @ halves.mT, halves + halves.mT
        self.hessians = (square if self.is_convex else symmetric) * rng.choice(
            [0, 0.1, 1], (m + 1, 1, 1)
        )
        self.waves = 2 * rng.normal(size=(m + 1, n))
        self.heights = rng.choice([0, 0.2], m + 1) * (not self.is_convex)
        self.levels = -rng.uniform(0.05, 1, m + 1)
        self.hessians[1], self.heights[1] = np.eye(n), 0
        self.levels[0] = rng.choice([0, 1, 100])
        if self.is_near:
            # No more than n at once, so that the feasible set has an inside.
            near = 1 + rng.permutation(m)[: rng.integers(1, min(n, 3) + 1)]
            lengths = np.linalg.norm(
                (self.slopes + self.heights[:, None] * self.waves) / self.sizes, axis=1
            )
            self.levels[near] = -1e-9 * lengths[near] * self.sizes.min()
        self.noise = self.factors * self.is_noisy * 10 ** rng.uniform(-10, -2)
        self.noise[1:] = np.minimum(
            self.noise, -self.factors * self.levels * 10 ** rng.uniform(-3, -0.5)
        )[1:]
        self._noise_kind = rng.integers(3)
        radius = np.linalg.norm(self.slopes[1]) + np.sqrt(
            self.slopes[1] @ self.slopes[1] - 2 * self.levels[1]
        )
        self.keywords = {**self._constants(radius, rng.choice([1, 1, 3, 30])), **self._known(rng)}
        self.form = rng.choice(FORMS) if is_rounded else None
        self._digits = int(rng.integers(4, 9))

    def _constants(self, radius, margin):
        scaled, waves = (
            self.hessians / self.sizes[:, None],
            np.linalg.norm(self.waves / self.sizes, axis=1),
        )
        lipschitz = np.linalg.norm(self.slopes / self.sizes, axis=1) + self.heights * waves
        lipschitz += radius * np.linalg.norm(scaled, 2, axis=(1, 2))
        smoothness = np.linalg.norm(scaled / self.sizes, 2, axis=(1, 2)) + self.heights * waves**2
        weights = margin * self.factors
        noise = self.noise if self.is_noisy else None
        return {
            "lipschitz": weights * lipschitz,
            "smoothness": weights * smoothness,
            "noise": noise,
        }

    def _known(self, rng):
        """Some have bounds, with the start on a few of them, and some a linear constraint."""
        n, gaps = self.x0.size, [np.inf] if rng.random() < 0.5 else [0.3, 1, np.inf]
        self.lower = self.x0 - self.sizes * rng.choice(
            gaps + [0] * (len(gaps) > 1 and not self.is_near), n
        )
        self.upper = self.x0 + self.sizes * rng.choice(gaps, n)
        self.row = rng.normal(size=(1, n)) / self.sizes
        self.limit = self.row @ self.x0 + rng.choice([0.2, np.inf])
        linear = LinearConstraint(self.row, ub=self.limit)
        return {"bounds": np.column_stack([self.lower, self.upper]), "constraints": linear}

    def values(self, x):
        z = (x - self.x0) / self.sizes
        smooth = self.levels + (self.slopes + self.hessians @ z / 2) @ z
        return self.factors * (smooth + self.heights * np.sin(self.waves @ z))

    def gradients(self, x):
        z = (x - self.x0) / self.sizes
        ripples = (self.heights * np.cos(self.waves @ z))[:, None] * self.waves
        return self.factors[:, None] * (self.slopes + self.hessians @ z + ripples) / self.sizes

    def __call__(self, x):
        """The noise is uniform; or always at a limit; or it flatters every point but the start."""
        values = self.values(x)
        if self.is_noisy:
            draws = np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1, values.size)
            flattery = 1 if np.array_equal(x, self.x0) else -1
            values += self.noise * (draws, np.sign(draws), flattery)[self._noise_kind]
        if self.form:
            values = self._rounded(values)
        return Outputs(values[0], ineq=values[1:])

    def _rounded(self, values):
        units = 10 ** np.ceil(np.log10(self.factors))
        if self.form == "decimals":
            # The start must still be seen to be safe.
            start = np.append(1, -self.values(self.x0)[1:] - self.noise[1:])
            steps = np.minimum(units * 10.0**-self._digits, 10 ** np.floor(np.log10(start / 2)))
            return np.round(values / steps) * steps
        # A limit is subtracted after printing, unless that would hide the start's slack.
        limits = 2.5 * units * (self.form == "digits before a limit" and not self.is_near)
        return np.array([float(f"{v:.{self._digits}g}") for v in values + limits]) - limits

    def has_room_to_gain(self):
        """Whether the start is off the constraints, with a slope that no bound or noise hides."""
        slopes = self.gradients(self.x0)[0] * self.sizes
        slopes = slopes[np.where(slopes > 0, self.x0 > self.lower, self.x0 < self.upper)]
        error = self.noise[0] + abs(self.values(self.x0)[0]) * 10.0**-self._digits * bool(self.form)
        return not self.is_near and np.linalg.norm(slopes) > 1e3 * error

    def judge(self, result):
        unsafe = sum(
            bool((self.values(x)[1:] > 0).any() or self.row @ x > self.limit)
            or bool(np.any((x < self.lower) | (x > self.upper)))
            for x in result.history.x
        )
        x, ((linear,), multipliers, _) = result.x, result.multipliers
        residual = np.append(1, multipliers) @ self.gradients(x) + linear * self.row[0]
        residual[np.where(residual > 0, x <= self.lower, x >= self.upper)] = 0
        gaps = np.append(
            multipliers * self.values(x)[1:], linear and linear * (self.row @ x - self.limit)
        )
        is_signed = min(linear, *multipliers) >= 0
        return Verdict(
            unsafe, max(np.linalg.norm(residual), *np.abs(gaps)) if is_signed else np.inf
        )
