"""Evaluates a fit's residuals and constraints around a point, despite bounds and failures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, evaluate, together
from dfo_core._numerics.arrays import Array, Mask

# Shares of a step, tried in turn where points give no values.
_SHARES = (1.0, 0.7, 0.3, 0.02)
# A point that a kept constraint refuses is moved inside by this multiple of its violation.
_INSIDE = 1.2


def outputs_of(point: Point) -> Array:
    """The residuals, then the constraints."""
    assert point.residuals is not None
    return np.concatenate([point.residuals, point.c])


class Line(NamedTuple):
    """A parabola: over `t * step` from the centre, outputs change by `t * slope + t**2 * bend`."""

    step: Array
    slope: Array
    bend: Array


@dataclass(frozen=True, eq=False)
class Sampler:
    """`slopes` estimates the Jacobian of `outputs_of` at `centre`."""

    problem: Problem
    barrier: Mask | None
    centre: Point
    slopes: Array

    def at(self, step: Array) -> Steps[Point]:
        """The point at `step`, or just inside the kept constraints that refuse it."""
        problem, normals = self.problem, self.slopes[len(self.slopes) - self.centre.c.size :]
        point = yield from evaluate(problem.move(self.centre.x, step), self.barrier)
        is_broken = problem.firm(self.barrier) & ~problem.pinned & (point.c > 0)
        if point.f == math.inf and not point.failed and normals[is_broken].any():
            rows = is_broken | problem.pinned
            aims = -_INSIDE * np.where(is_broken, point.c, 0.0)[rows]
            point = yield from evaluate(
                point.x + np.linalg.lstsq(normals[rows], aims)[0], self.barrier
            )
        return point

    def remainder(self, point: Point) -> Array:
        """What `slopes` does not explain of a point's outputs."""
        expected = outputs_of(self.centre) + self.slopes @ (point.x - self.centre.x)
        return outputs_of(point) - expected

    def changes(self, step: Array, count: int) -> Steps[list[tuple[float, Array]]]:
        """Up to `count` multiples of `step`, each with the outputs' change there."""
        ahead, behind = self._room(step), self._room(-step)
        sides = [side for side in (ahead, -behind) if abs(side) > max(ahead, behind) / 4]
        times = [share * side for share in _SHARES for side in sides]
        if len(sides) == 1:
            times[1:3] = sides[0] / 2, sides[0] / 5
        found: list[tuple[float, Array]] = []
        while times and (lack := count - len(found)):
            points = yield from together(self.at(time * step) for time in times[:lack])
            found += [
                (time, self.remainder(point) + self.slopes @ (time * step))
                for time, point in zip(times, points, strict=False)
                if point.residuals is not None and (point.x != self.centre.x).any()
            ]
            del times[:lack]
        return found

    def line(self, step: Array) -> Steps[Line | None]:
        """Through two points, on both sides if there is room. Its step is half their distance."""
        if len(found := (yield from self.changes(step, 2))) < 2:
            return None
        (a, at_a), (b, at_b) = found
        bend, half = (at_a / a - at_b / b) / (a - b), abs(a - b) / 2
        return Line(half * step, half * (at_a / a - a * bend), half**2 * bend)

    def _room(self, step: Array) -> float:
        gaps = np.where(step > 0, self.problem.upper, self.problem.lower) - self.centre.x
        return float((gaps / step)[step != 0].min(initial=1.0))
