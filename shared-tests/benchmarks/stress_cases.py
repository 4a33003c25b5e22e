"""Small, awkward problems with known gradients, each drawn from its number.

A problem is written in natural variables `z`, in which everything is of size near 1. The solver
sees them permuted, shifted and rescaled, and sees each output times a factor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import rosen, rosen_der

PACKAGES = {
    "lam": "dfo_linesearch",
    "log_dfl": "dfo_linesearch",
    "log_ds": "dfo_directsearch",
    "rsqp": "dfo_sqp",
    "burke_han": "dfo_sqp",
    "stochastic_sqp": "dfo_sqp",
    "szo_qq": "dfo_qcqp",
    "outer_approximation": "dfo_minimax",
}
# Run `number` goes to entry `number % len(ENTRANTS)`.
ENTRANTS = [(name, preset) for name in PACKAGES for preset in ("default", "paper")]
_OBJECTIVES = ("bowl", "ripples", "linear", "constant", "valley", "quartic")
_DEGENERATE = ("repeated", "empty", "vertex", "opposed", "touching")
_INCONSISTENT = ("crossed", "apart", "never")


@dataclass(frozen=True, eq=False)
class Row:
    """The constraint `level + slope @ z + bend * z @ z / 2`, at most or equal to zero."""

    level: float
    slope: np.ndarray
    bend: float = 0.0
    is_equality: bool = False

    def __call__(self, z):
        return self.level + (self.slope + self.bend * z / 2) @ z

    def through(self, z, value=0.0):
        return replace(self, level=self.level - self(z) + value)


def ball(centre, radius):
    return Row((centre @ centre - radius**2) / 2, -centre, 1.0)


class Objective:
    def __init__(self, rng, size, kind):
        self.kind, self._centre = kind, rng.normal(size=size)
        axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        self._hessian = axes * 10 ** rng.uniform(-1, 1, size) @ axes.T
        self._hessian *= kind in ("bowl", "ripples")
        self._slope = rng.normal(size=size) * (kind == "linear")
        self._wave = 2 * rng.normal(size=size) * (kind == "ripples")

    def __call__(self, z):
        if self.kind == "valley":
            return rosen(z) / 10
        w = z - self._centre
        if self.kind == "quartic":
            return (w @ w) ** 2
        return (self._slope + self._hessian @ w / 2) @ w + np.sin(self._wave @ w)

    def gradient(self, z):
        if self.kind == "valley":
            return rosen_der(z) / 10
        w = z - self._centre
        if self.kind == "quartic":
            return 4 * (w @ w) * w
        return self._slope + self._hessian @ w + np.cos(self._wave @ w) * self._wave

    def constants(self, z, radius):
        """Bounds on the gradient and the Hessian within `radius` of `z`, for the first kinds."""
        wave = np.linalg.norm(self._wave)
        smoothness = np.linalg.norm(self._hessian, 2) + wave**2
        return np.linalg.norm(self.gradient(z)) + radius * smoothness, smoothness


class Case:
    """`lower`, `upper`, `x0` and `sizes` are in the solver's variables, the rest in `z`."""

    def __init__(self, number):
        self.number, rng = number, np.random.default_rng(number)
        self.solver, self.preset = ENTRANTS[number % len(ENTRANTS)]
        self.is_safe = self.solver == "szo_qq"
        self.size = size = int(rng.integers(1, 6))
        kinds = _OBJECTIVES[:4] if self.is_safe else _OBJECTIVES
        kind = rng.choice([*kinds, "bowl", "ripples"])
        self.objective = Objective(rng, size, "bowl" if (kind, size) == ("valley", 1) else kind)
        # The anchor is feasible unless the constraints are made inconsistent.
        anchor = rng.normal(size=size)
        spread = 0.0 if self.is_safe else rng.choice([0, 1e-8, 0.1, 1, 1, 5])
        self._draw_variables(rng, anchor, anchor + spread * rng.normal(size=size))
        self.rows, self.twist = [], "none"
        if self.solver not in ("lam", "outer_approximation"):
            self._draw_rows(rng, anchor)
        self.factors = np.ones(1 + len(self.rows))
        if rng.random() < 0.5:
            self.factors = 10 ** np.append(rng.uniform(-6, 6), rng.uniform(-2, 3, len(self.rows)))
        self.offset = rng.choice([0, 0, 1, -100])
        self.is_equality = np.array([row.is_equality for row in self.rows], bool)
        self._levels = np.array([row.level for row in self.rows])
        self._slopes = np.reshape([row.slope for row in self.rows], (-1, size))
        self._bends = np.array([[row.bend] for row in self.rows]).reshape(-1, 1)

    def to_user(self, z):
        return (z[self.order] + self._shift) * self.sizes

    def to_natural(self, x):
        return (x / self.sizes - self._shift)[self._inverse]

    def values(self, z):
        """The objective and the constraints, without their factors."""
        rows = self._levels + (self._slopes + self._bends * z / 2) @ z
        return np.concatenate(([self.objective(z) + self.offset], rows))

    def gradients(self, z):
        return np.vstack([self.objective.gradient(z), self._slopes + self._bends * z])

    def violations(self, c):
        return np.where(self.is_equality, np.abs(c), np.maximum(c, 0))

    def _draw_variables(self, rng, anchor, start):
        size = self.size
        self.order = rng.permutation(size)
        self._inverse = np.argsort(self.order)
        self.is_rescaled = rng.random() < 0.5
        self.sizes = 10 ** (rng.uniform(-6, 6, size) * self.is_rescaled)
        self._shift = rng.choice([0, 0, 3, -30], size) * self.is_rescaled
        if not (self.is_rescaled or self.is_safe) and rng.random() < 0.2:
            start = np.zeros(size)
        gaps = np.full((2, size), np.inf)
        if rng.random() < 0.6:
            gaps = rng.choice([0, 1e-9, 0.3, 1, 1, 3, 1e20, np.inf, np.inf], (2, size))
            gaps[:, rng.random(size) < 0.1] = 0
        self.lower, self.upper = self.to_user(anchor - gaps[0]), self.to_user(anchor + gaps[1])
        self.x0 = self.to_user(start)
        if rng.random() < 0.8:
            self.x0 = np.clip(self.x0, self.lower, self.upper)
        self.first = np.clip(self.x0, self.lower, self.upper)

    def _draw_rows(self, rng, anchor):
        def plane():
            return Row(0.0, rng.normal(size=self.size))

        slacks = [1e-6, 0.1, 1] if self.is_safe else [0, 0.1, 1]
        for _ in range(rng.integers(4)):
            row = replace(plane(), bend=rng.choice([0, 0, 1, -0.5]))
            is_equality = not self.is_safe and rng.random() < 0.25
            row = row.through(anchor, 0 if is_equality else -rng.choice(slacks))
            self.rows.append(replace(row, is_equality=is_equality))
        twists = _DEGENERATE[:3] if self.is_safe else _DEGENERATE + _INCONSISTENT
        if rng.random() < 0.5:
            self.twist = rng.choice(twists)
        row = plane().through(anchor)
        opposite, unit = Row(-row.level, -row.slope), row.slope / np.linalg.norm(row.slope)
        # A safe start must lie strictly inside the sides that meet here.
        corner = anchor + 0.5 * unit * self.is_safe
        sides = [plane() for _ in range(2 * self.size + 1)]
        sides = [Row(0.0, side.slope * np.sign(side.slope @ unit)) for side in sides]
        self.rows += {
            "none": [],
            "repeated": 2 * self.rows,
            "empty": [Row(-1.0 * self.is_safe, 0 * unit, 0, not self.is_safe and unit[0] > 0)],
            "vertex": [side.through(corner) for side in sides],
            "opposed": [row, opposite],
            "touching": [row, ball(anchor + unit, 1)],
            "crossed": [row, opposite.through(anchor, rng.choice([1e-3, 1]))],
            "apart": [ball(anchor + 2 * unit, 1), ball(anchor - 2 * unit, 1)],
            "never": [Row(1.0, 0 * unit, rng.choice([0, 1]), unit[0] > 0)],
        }[self.twist]
        if self.is_safe:
            # The feasible set lies within `reach` of the start, so valid constants exist.
            self.reach = rng.uniform(1.5, 4)
            self.rows.append(ball(anchor + unit / 2, self.reach - 0.5))
        self.rows = [self.rows[i] for i in rng.permutation(len(self.rows))]
