"""Small, awkward problems with known gradients, each drawn from its number.

A problem is written in natural variables `z`, in which everything is of size near 1. The solver
sees `(z - origin) * sizes`, and sees each output plus an offset, times a factor.

The problems are smooth, with 1 to 5 variables. They are written in natural units, in which each
output varies by about 1 over a distance of 1. The variables, the objective and the constraints each
get other units, from 1e-9 to 1e9, in 40% of the runs. A run also has up to two hazards.

`stochastic_sqp`, `szo_qq` and `outer_approximation` get only the units, the two offsets, zero
starts, and failures or stand-ins from 1e20 up that are scattered or beyond a plane. Where
`outer_approximation` gets its constraints as `Outputs`, they depend on `u`.

Variables may be fixed or tightly bounded, and the start may be infeasible or outside the bounds.
Constraints may be repeated, empty, opposed, touching or inconsistent, or too many may pass through
one vertex. Three quarters of the runs have an ample budget: `500 (n + 1)`, or `100 (n + 1)` for the
three solvers just named. A tenth have only 1 to `2 n + 3` evaluations.
"""

from dataclasses import replace

import numpy as np

from benchmarks.stress import constraints
from benchmarks.stress.constraints import DEGENERATE, INCONSISTENT, Row, Rows, ball
from benchmarks.stress.objectives import ORDINARY, PLATEAUS, SYMMETRIC, Objective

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
PRESETS = ("default", "paper")
DETERMINISTIC = tuple(PACKAGES)[:5]
# The numbers of runs with each preset in one turn of the rotation.
_TURNS = {name: (6, 2) if name in DETERMINISTIC else (2, 1) for name in PACKAGES}
ENTRANTS = [
    (name, preset)
    for name, turns in _TURNS.items()
    for preset, turn in zip(PRESETS, turns, strict=True)
    for _ in range(turn)
]
# A run has up to two of these. The first five are for all solvers.
HAZARDS = (
    "moved origin", "objective offset", "failures", "stand-in", "zero start",
    "near-zero start", "symmetry", "plateau", "digits", "noise",
)  # fmt: skip
_CLASHES = ({"zero start", "near-zero start"}, {"symmetry", "plateau"})
_UNITS = ("variable units", "objective units", "constraint units")
_UNIT_DECADES = 9
_BOUNDS_ONLY = ("outer_approximation", "paper")


def entrant(number):
    """The solver and the preset of a run."""
    return ENTRANTS[number % len(ENTRANTS)]


class Case:
    """`lower`, `upper`, `x0`, `first` and `sizes` are in the solver's variables, the rest in `z`.

    `first` is `x0` within the bounds. `kinds` names all that makes the problem awkward.
    """

    def __init__(self, number):
        self.number, rng = number, np.random.default_rng(number)
        self.solver, self.preset = entrant(number)
        self.is_safe, self.is_deterministic = self.solver == "szo_qq", self.solver in DETERMINISTIC
        self._takes_rows = self.solver != "lam" and entrant(number) != _BOUNDS_ONLY
        self.kinds, self.rows, self.twist = self._draw_hazards(rng), [], None
        self.digits = int(rng.integers(3, 8)) if "digits" in self.kinds else None
        self.noise = 10 ** rng.uniform(-6, -2) if "noise" in self.kinds else 0.0
        draw = self._draw_symmetric if "symmetry" in self.kinds else self._draw_general
        self._draw_variables(rng, *draw(rng))
        self._draw_outputs(rng)
        self.constraints = Rows(self.rows, self.size)
        self.is_equality = np.array([row.is_equality for row in self.rows], bool)

    def to_user(self, z):
        return (z - self.origin) * self.sizes

    def to_natural(self, x):
        return x / self.sizes + self.origin

    def values(self, z):
        """The objective and the constraints, without their offsets and factors."""
        return np.concatenate(([self.objective(z)], self.constraints(z)))

    def gradients(self, z):
        return np.vstack([self.objective.gradient(z), self.constraints.gradients(z)])

    def violations(self, c):
        return np.where(self.is_equality, np.abs(c), np.maximum(c, 0))

    def _draw_hazards(self, rng):
        hazards = HAZARDS if self.is_deterministic else HAZARDS[:5]
        kinds = rng.choice(hazards, rng.choice(3, p=[0.1, 0.4, 0.5]), replace=False).tolist()
        kinds = kinds[:1] if set(kinds) in _CLASHES else kinds
        return kinds + [kind for kind in _UNITS if rng.random() < 0.4]

    def _draw_general(self, rng):
        """Returns the start and the bounds."""
        self.size = size = int(rng.integers(1, 6))
        is_plateau = "plateau" in self.kinds
        kinds = [*ORDINARY[: 4 if self.is_safe else None], "bowl", "bowl", "ripples"]
        kind = rng.choice(PLATEAUS if is_plateau else kinds)
        self.objective = Objective(rng, size, "bowl" if (kind, size) == ("valley", 1) else kind)
        # The anchor is feasible unless the constraints are made inconsistent.
        anchor = self.objective.centre if is_plateau else rng.normal(size=size)
        spread = rng.choice([0.5, 1, 2, 5] if is_plateau else [0, 1e-8, 0.1, 1, 1, 1, 5])
        start = anchor + spread * rng.normal(size=size) * (not self.is_safe)
        gaps = np.full((2, size), np.inf)
        if is_plateau and rng.random() < 0.5:
            gaps = rng.choice([3, 10, np.inf], (2, size))
        elif not is_plateau and rng.random() < 0.6:
            gaps = rng.choice([0, 1e-9, 0.3, 1, 1, 3, 3, 1e20, np.inf, np.inf], (2, size))
            gaps[:, rng.random(size) < 0.1] = 0
        lower, upper = anchor - gaps[0], anchor + gaps[1]
        is_near_zero = bool({"zero start", "near-zero start"} & {*self.kinds})
        if is_near_zero and not self.is_safe and rng.random() < 0.35:
            # Variables that range from zero upwards.
            start = lower = anchor - rng.uniform(0.2, 1.5, size)
            upper = anchor + rng.choice([0.5, 2, np.inf])
        if is_near_zero or rng.random() < 0.8:
            start = np.clip(start, lower, upper)
        if self._takes_rows and (not is_plateau or rng.random() < 0.3):
            self._draw_rows(rng, anchor)
        return start, lower, upper

    def _draw_rows(self, rng, anchor):
        self.rows = constraints.ordinary_rows(rng, anchor, self.is_safe)
        if "plateau" not in self.kinds and rng.random() < 0.3:
            twists = DEGENERATE[:3] if self.is_safe else DEGENERATE + INCONSISTENT
            self.twist = str(rng.choice(twists))
            self.kinds.append(f"{self.twist} constraints")
            self.rows += constraints.twisted_rows(rng, self.twist, self.rows, anchor, self.is_safe)
        if self.is_safe:
            # The feasible set lies within `reach` of the start, so valid constants exist.
            self.reach, away = rng.uniform(1.5, 4), rng.normal(size=self.size)
            self.rows.append(ball(anchor + away / np.linalg.norm(away) / 2, self.reach - 0.5))
        self.rows = [self.rows[i] for i in rng.permutation(len(self.rows))]

    def _draw_symmetric(self, rng):
        """Returns a start that is stationary but no minimum, and the bounds."""
        kind = rng.choice([*SYMMETRIC[: None if self._takes_rows else -1], "product"])
        self.size = size = int(rng.integers(2, 4 if kind == "product" else 6))
        self.objective = Objective(rng, size, kind)
        start, ones = np.zeros(size), np.ones(size)
        lower, upper = rng.choice([(-np.inf, np.inf), (-2, 2)])
        has_row = self._takes_rows and rng.random() < 0.6
        if kind in ("product", "weights") and rng.random() < 0.6:
            lower = 0
        if kind == "weights":
            start = ones / size
            self.rows = [Row(-1.0, ones, is_equality=True)] * has_row
        elif kind == "product":
            self.rows = [Row(-2.0, ones, is_equality=False)] * has_row
        elif kind == "sphere":
            # From the centre or from the highest point; on the sphere, or outside it in a box.
            start = self.objective.slope * rng.integers(2)
            self.rows = [replace(ball(0 * ones, 1), is_equality=True)]
            if rng.random() < 0.3:
                self.rows, lower, upper = [self.rows[0].opposite()], -2, 2
        else:
            self.rows = [ball(start, 0.8)] * has_row
        return start, lower * ones, upper * ones

    def _draw_variables(self, rng, start, lower, upper):
        size, self.sizes, self.origin = self.size, np.ones(self.size), np.zeros(self.size)
        if "variable units" in self.kinds:
            self.sizes *= 10 ** rng.uniform(-_UNIT_DECADES, _UNIT_DECADES, rng.choice([1, size]))
        # The origin moves to the start, so that a start at zero is as far from the answer as any.
        is_zero = np.full(size, bool({"zero start", "near-zero start"} & {*self.kinds}))
        if rng.random() < 0.3 or "moved origin" in self.kinds:
            is_zero[1:] &= rng.random(size - 1) < 0.5
        if "moved origin" in self.kinds:
            self.origin = rng.choice([-3, 30, -300, -1e4, 1e6], size)
        self.origin = np.where(is_zero, start, self.origin)
        self.lower, self.upper, self.x0 = map(self.to_user, (lower, upper, start))
        if "near-zero start" in self.kinds:
            shares = 10 ** rng.uniform(-12, -2, rng.choice([1, size]))
            self.x0 = np.clip(self.x0 + is_zero * shares * self.sizes, self.lower, self.upper)
        self.first = np.clip(self.x0, self.lower, self.upper)

    def _draw_outputs(self, rng):
        count = len(self.rows)
        if not count and "constraint units" in self.kinds:
            self.kinds.remove("constraint units")
        is_scaled = np.repeat([kind in self.kinds for kind in _UNITS[1:]], [1, count])
        self.factors = 10 ** (is_scaled * rng.uniform(-_UNIT_DECADES, _UNIT_DECADES, 1 + count))
        offset = rng.choice([0, 0, 1, -3])
        if "objective offset" in self.kinds:
            # The printed digits must still show the objective's variation.
            decades = self.digits - 2 if self.digits else 10
            offset = rng.choice([-1, 1]) * 10 ** min(decades, rng.uniform(2, 12))
        # A constraint's offset is its limit, as in `stress <= 250`. It has two digits.
        limits = self.factors[1:] * rng.uniform(1, 5, count) * (rng.random(count) < 0.5)
        limits = [float(f"{limit:.1e}") * self.is_deterministic for limit in limits]
        self.offsets = np.append(self.factors[0] * offset, limits)
