"""The convex subproblem of both presets, and the fast way to solve it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dfo_core.engine import Array, Mask, Polyhedron, solve_qp

# Newton's method needs a handful. The cap only ends a solve that rounding keeps from settling.
_MOST_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise `gradient @ s + s @ hessian @ s / 2` over the `s` within `box` for which

        rows @ s + bend * (s @ s) <= slack.

    `guess` is a step and multipliers near the solution. `accuracy` is relative to the step.
    """

    gradient: Array
    hessian: Array
    rows: Array
    bend: Array
    slack: Array
    box: tuple[Array, Array]
    guess: tuple[Array, Array]
    accuracy: float


Solution: TypeAlias = tuple[Array, Array]
"""The step and the multipliers of the rows."""
SubproblemSolver: TypeAlias = Callable[[Subproblem], Solution | None]


def largest_root(slack: Array, rate: Array, bend: Array) -> Array:
    """The largest `t` with `rate * t + bend * t**2 <= slack`, free of cancellation."""
    root = np.hypot(rate, 2 * np.sqrt(bend) * np.sqrt(slack))
    t = np.where(rate > 0, 2 * slack / (rate + root), (root - rate) / (2 * bend))
    return np.where(np.isnan(t), np.inf, t)


def absorb_error(error: Array, slack: Array, length: float, linear: Mask) -> tuple[Array, Array]:
    """What `error * |s|` takes from the slack and adds to the bend, for steps of about `length`.

    For any ρ, `|s| <= ρ / 2 + |s|² / (2ρ)`. A smaller ρ keeps the zero step feasible. A linear
    row may have no slack at all, but then its error is only the margin that keeps steps inside it.
    """
    radius = np.where(linear, length, np.fmax(np.fmin(length, slack / error), 1e-6 * length))
    taken = error * radius / 2
    return np.where(linear, taken, np.minimum(taken, slack)), error / (2 * radius)


def solve_fast(problem: Subproblem) -> Solution | None:
    """Newton's method on the one cone that all rows share.

    Linearising `s @ s` leaves a QP whose Hessian is the objective's plus a multiple of the
    identity. DAQP's dual active-set method solves it, and works only on the rows near activity.
    """
    p, (at, multipliers), found = problem, problem.guess, None
    identity, free, bend = np.eye(at.size), np.full(p.slack.size, -np.inf), p.bend[:, None]
    shift = 2 * float(multipliers @ p.bend)
    for _ in range(_MOST_ROUNDS):
        region = Polyhedron(*p.box, p.rows + bend * (2 * at), free, p.slack + p.bend * (at @ at))
        solved = solve_qp(p.hessian + shift * identity, p.gradient - shift * at, region)
        if solved is None:
            if found is not None or not (at.any() or shift):
                break
            at, shift = 0 * at, 0.0
            continue
        step, multipliers = found = solved[0], np.maximum(solved[1], 0.0)
        square, moved, before = float(step @ step), step - at, shift
        shift, change = 2 * float(multipliers @ p.bend), float(moved @ moved)
        # What the linearisation missed: in the rows, and in the gradient of the Lagrangian.
        if change <= p.accuracy * square:
            missed = abs(shift - before) * math.sqrt(change * square)
            if missed <= p.accuracy * (shift * square + step @ p.hessian @ step):
                break
        # From far outside a ball, Newton's method only halves the distance. So linearise nearer.
        rates, curved, at = p.rows @ step, p.bend * square, step
        far = (rates + curved / 2 > p.slack) & (p.slack > 0) & (p.bend > 0)
        if change > square / 4 and far.any():
            at = step * max(largest_root(p.slack[far], rates[far], curved[far]).min(), 0.1)
    return found
