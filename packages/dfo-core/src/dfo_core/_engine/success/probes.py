"""The points tried around a candidate, and what counts as better than it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.elastic_qp import elastic_step
from dfo_core._numerics.qp import Polyhedron

# A value is taken to be exact to a few roundings.
ROUNDING = 4 * 2.0**-52
# The first probes are this share of a variable's size. At the default `tol` that is a clear change.
FIRST_STEP = 3e-3
_MOST_CORRECTIONS = 8
# A step that proves better is lengthened by this factor, for as long as that gains more.
_EXPANSION, _MOST_EXPANSIONS = 3.0, 30
# Multiples of a step whose point fails or gains too little.
_OTHER_LENGTHS = (2.3, 0.45, 5.0)
# None is tried beyond a point that is infeasible, or loses this multiple of the least gain.
_CLEAR_LOSS = 4.0
# Multiples of a length whose point fails. Scattered failures and small patches seldom hit them all.
# Once they have all failed, an edge is near, and only so many are tried on the other lines.
_RETRIES, _RETRIES_AT_EDGE = (1.2, 0.8, 1.5, 2.0, 0.5, 3.0, 8.0, 25.0), 1


@dataclass(frozen=True, eq=False)
class Limits:
    """What a method forbids, as masks over the constraints."""

    barrier: Mask
    """The inequalities beyond which the objective must not be used."""
    yes_no: Mask
    """Those of which only the sign may be used, or means anything."""


@dataclass(eq=False)
class Tally:
    """What the probes have found so far. Only the methods of `Probes` write to it.

    `best` is the feasible point that gains most, and the Lagrangian is least at `lowest`.
    `is_at_edge` says that one side of some line has failed at every length.
    """

    best: Point
    lowest: Point
    best_gain: float = 0.0
    lowest_change: float = 0.0
    failures: int = 0
    refusals: int = 0
    is_at_edge: bool = False


@dataclass(frozen=True, eq=False)
class Probes:
    """Evaluates points around `centre`. A stage that measures more returns a changed copy.

    The run began at `first`. `noises` bound each output's noise, and `errors` its rounding too.
    `margin` is the least gain that counts, and `detail` the least change that a model heeds.
    `steps` are the lengths over which the variables, of
    these `sizes`, change the outputs clearly. The `active` constraints and the bounds of the `held`
    variables have a clear multiplier.
    """

    problem: Problem
    centre: Point
    first: Point
    limits: Limits
    tally: Tally
    sizes: Array
    steps: Array
    noises: Array
    errors: Array
    weights: Array
    slopes: Array
    bends: Array
    active: Mask
    held: Mask
    margin: float = 0.0
    detail: float = 0.0
    has_slopes: bool = False

    @classmethod
    def around(
        cls,
        problem: Problem,
        point: Point,
        first: Point,
        limits: Limits,
        sizes: Array,
        noise: Array,
    ) -> "Probes":
        """Probes that know nothing but the values at `point`."""
        centre, is_refused = _without_grades(point, limits.yes_no)
        noise = noise * np.append(True, ~problem.linear & ~limits.yes_no)
        errors = np.maximum(noise, ROUNDING * np.abs(centre.values))
        zeros, held = np.zeros((errors.size, sizes.size)), np.zeros(sizes.size, bool)
        model = noise, errors, np.append(1.0, 0 * point.c), zeros, zeros, problem.pinned, held
        tally, steps = Tally(centre, centre, refusals=int(is_refused)), usual_steps(problem, sizes)
        return cls(problem, centre, first, limits, tally, sizes, steps, *model)

    def moved_to(self, point: Point) -> "Probes":
        return Probes.around(self.problem, point, self.first, self.limits, self.sizes, self.noises)

    @property
    def run_gain(self) -> float:
        """How much the objective has changed since the start."""
        return abs(self.first.f - self.centre.f)

    @cached_property
    def _firm(self) -> Mask:
        """The inequalities beyond which the objective is withheld."""
        return self.problem.firm(self.limits.barrier) & ~self.problem.pinned

    @property
    def _units(self) -> Array:
        """The lengths in which a move back to the constraints is measured."""
        return np.maximum(self.steps, usual_steps(self.problem, self.sizes))

    @property
    def has_better(self) -> bool:
        return self.tally.best_gain > self.margin

    @property
    def has_lower_lagrangian(self) -> bool:
        return self.tally.lowest_change < -self.margin

    @property
    def noise(self) -> float:
        """The bound on the Lagrangian's error."""
        return float(np.abs(self.weights) @ self.errors)

    def longest(self, step: Array) -> float:
        """The multiple of `step` at which some variable has moved by its size."""
        return float(1 / np.abs(step / np.maximum(self.sizes, self.steps)).max())

    def change(self, point: Point) -> float:
        """The change of the Lagrangian from the centre to `point`."""
        return float(self.weights @ (point.values - self.centre.values))

    def is_feasible(self, point: Point) -> bool:
        problem, barrier = self.problem, self.limits.barrier
        if point.f == math.inf or not point.c.size:
            return point.f < math.inf
        is_inside = not (point.c[: barrier.size][barrier] >= 0).any()
        return is_inside and bool((problem.violations(point.c) <= problem.tolerances).all())

    def gain(self, point: Point) -> float:
        """The fall of the objective, less what a tolerated violation has bought."""
        if not self.is_feasible(point):
            return -math.inf
        violations = self.problem.violations
        bought = np.abs(self.weights[1:]) @ (violations(point.c) - violations(self.centre.c))
        return self.centre.f - point.f - max(float(bought), 0.0)

    def note(self, point: Point) -> None:
        """Keep `point` if it is the best, once the multipliers are known."""
        if point.f == math.inf or not self.has_slopes:
            return
        tally, most = self.tally, self.tally.best_gain
        if point.f < self.centre.f - most and (gain := self.gain(point)) > most:
            tally.best, tally.best_gain = point, gain
        if (change := self.change(point)) < tally.lowest_change:
            tally.lowest, tally.lowest_change = point, change

    def forget_luck(self) -> None:
        """Forget small gains: among many noisy values, some exceed the margin by chance."""
        if self.tally.best_gain < 2 * self.margin:
            self.tally.best, self.tally.best_gain = self.centre, 0.0
        self.tally.lowest, self.tally.lowest_change = self.centre, 0.0

    def _evaluate(self, x: Array) -> Steps[Point]:
        found = yield from evaluate(x, self.limits.barrier)
        point, is_refused = _without_grades(found, self.limits.yes_no)
        self.tally.failures += point.failed
        self.tally.refusals += is_refused
        self.note(point)
        return point

    def at(self, step: Array) -> Steps[Point]:
        """The point `step` away, or next to it if a constraint withholds the objective there."""
        x = self.problem.move(self.centre.x, step)
        if not (self.has_slopes and (self._firm | self.problem.pinned).any()):
            return (yield from self._evaluate(x))
        step = x - self.centre.x
        c = self.centre.c + self.slopes[1:] @ step + np.abs(self.bends[1:]) @ step**2
        return (yield from self._correct(x, c, self._firm | self.problem.pinned, is_model=True))

    def along(self, direction: Array, time: float, room: float) -> Steps[tuple[float, Point]]:
        """The time and the point on a line: `time`, or another within `room` if that one fails."""
        point = yield from self.at(time * direction)
        multiples = [k for k in _RETRIES if point.failed and abs(k * time) <= room]
        for multiple in multiples[: _RETRIES_AT_EDGE if self.tally.is_at_edge else None]:
            if not (other := (yield from self.at(multiple * time * direction))).failed:
                return multiple * time, other
        self.tally.is_at_edge |= len(multiples) == len(_RETRIES)
        return time, point

    def feasible_at(self, step: Array) -> Steps[Point]:
        """The point `step` away, moved back onto the active constraints and inside the others."""
        point = yield from self.at(step)
        if point.failed or self._is_settled(point):
            return point
        return (yield from self._correct(point.x, point.c, np.ones(point.c.size, bool)))

    def first_valued(self, steps: Iterable[Array], is_feasible: bool = False) -> Steps[Point]:
        """`at` or `feasible_at` the first of `steps` whose point does not fail, or the last."""
        for step in steps:
            if not (
                point := (yield from (self.feasible_at if is_feasible else self.at)(step))
            ).failed:
                break
        return point

    def pursue(self, step: Array) -> Steps[bool]:
        """Try a step that should gain more than `margin`, and go on along it while that pays.

        Returns whether it led to any feasible point.
        """
        gains, longest = [], math.inf
        for multiple in (1.0, *_OTHER_LENGTHS):
            if multiple > longest:
                continue
            gains.append(self.gain(point := (yield from self.feasible_at(multiple * step))))
            if gains[-1] > self.margin:
                break
            if point.f < math.inf and gains[-1] < -_CLEAR_LOSS * self.margin:
                longest = multiple
        else:
            return max(gains) > -math.inf
        for _ in range(_MOST_EXPANSIONS):
            multiple *= _EXPANSION
            gains.append(self.gain((yield from self.feasible_at(multiple * step))))
            if not gains[-1] > gains[-2]:
                break
        return True

    def pursue_aside(self, step: Array) -> Steps[None]:
        """Like `pursue`, but its points, perhaps off the constraints, never become `lowest`."""
        before = self.tally.lowest, self.tally.lowest_change
        yield from self.pursue(step)
        self.tally.lowest, self.tally.lowest_change = before

    def step_inside(self, depths: Array) -> Array:
        """The shortest step that meets the linearised constraints, with these `depths` to spare."""
        x, c, jacobian = self.centre.x, self.centre.c + depths, self.slopes[1:] * self._units
        return self._units * self._shortest_move(x, c, jacobian, np.ones(c.size, bool), False)

    def _is_settled(self, point: Point) -> bool:
        off = np.abs(self.weights[1:] * point.c)[self.active].sum()
        worth = max(self.margin, self.centre.f - point.f)
        return self.is_feasible(point) and bool(off <= worth / 2)

    def _correct(self, x: Array, c: Array, rows: Mask, is_model: bool = False) -> Steps[Point]:
        """Broyden's method on `rows`, from the values `c` at `x`, which `is_model` may guess."""
        jacobian, last = self.slopes[1:] * self._units, None
        for attempt in range(_MOST_CORRECTIONS):
            move = self._shortest_move(x, c, jacobian, rows, not is_model)
            point = yield from self._evaluate(self.problem.move(x, move * self._units))
            is_done = point.f < math.inf if is_model else self._is_settled(point)
            if is_done or point.failed or np.isnan(point.c).all() or not (move.any() or is_model):
                return point
            move, expected = (point.x - x) / self._units, c + jacobian @ move
            seen = np.where(np.isnan(point.c), expected, point.c)
            if move.any() and (attempt or not is_model):
                jacobian = jacobian + np.outer(seen - c - jacobian @ move, move / (move @ move))
            left = float((self.problem.violations(seen) / self.problem.tolerances)[rows].max())
            if last is not None and left >= last:
                return point
            x, c, last = point.x, seen, left
        return point

    def _shortest_move(self, x: Array, c: Array, jacobian: Array, rows: Mask, onto: bool) -> Array:
        """The move that meets `rows`, in `_units`. With `onto` it ends on the active ones."""
        problem, c = self.problem, np.nan_to_num(c)
        rounding = 4 * ROUNDING * (np.abs(jacobian) @ (np.abs(x) / self._units + 1))
        # A constraint that withholds the objective must be met, not just approached.
        inward = self._firm * (rounding + self.errors[1:] + 0.05 * np.maximum(c, 0.0))
        width = np.where(
            problem.pinned,
            rounding,
            np.maximum(np.maximum(rounding, self.errors[1:] / 4), 1e-3 * np.abs(c)),
        )
        is_level = (problem.is_equality | self.active & onto) & rows | problem.pinned
        low = np.where(is_level, -c - inward - width, -np.inf)
        high = np.where(rows, -c - inward + width * (problem.is_equality | problem.pinned), np.inf)
        if (low <= 0).all() and (high >= 0).all():
            return np.zeros(x.size)
        spans = np.abs(jacobian).max(axis=1)
        needed = np.maximum(low, -high)[spans > 0] / spans[spans > 0]
        reach = 1e3 * needed.max(initial=1e-3)
        # The way back to the centre is one correction, so a longer one is an error of the slopes.
        if (back := float(np.linalg.norm((x - self.centre.x) / self._units))) > 1:
            reach = min(reach, back)
        below = np.maximum((problem.lower - x) / self._units, -reach)
        above = np.minimum((problem.upper - x) / self._units, reach)
        # Leaving a bound that holds a variable would cost at first order.
        cost = np.diag(np.where(self.held, 1e6, 1.0))
        region = Polyhedron(below, above, jacobian, low, high)
        found = elastic_step(cost, np.zeros(x.size), region, self._firm | problem.pinned)
        return np.zeros(x.size) if found is None else found[0]


def usual_steps(problem: Problem, sizes: Array) -> Array:
    return np.minimum(max(FIRST_STEP, problem.finest_step) * sizes, problem.widths / 4)


def _without_grades(point: Point, yes_no: Mask) -> tuple[Point, bool]:
    """Hide the sizes of `yes_no` constraints. Also returns whether one of them is violated."""
    if not yes_no.any() or point.failed:
        return point, False
    if (point.c[yes_no] > 0).any():
        return Point(point.x, math.inf, np.full(point.c.size, np.nan), math.inf), True
    return replace(point, c=np.where(yes_no, -1.0, point.c)), False
