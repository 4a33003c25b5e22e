"""Line searches that need only function values: Algorithms 7 and 8, and the expansion step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dfo_core.engine import Array, Merit, Point, Problem, Steps, evaluate
from dfo_linesearch._parameters import Parameters

# γ of the default presets, as a share of the objective's typical change.
_SUFFICIENT_DECREASE = 1e-9


@dataclass(slots=True)
class Line:
    """A finished search: where it ended, its signed step, and every point on it, origin first."""

    point: Point
    step: float
    samples: list[Point]


@dataclass(frozen=True)
class LineSearch:
    problem: Problem
    sufficient_decrease: float
    expansion: float

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters) -> Self:
        given = parameters.sufficient_decrease
        decrease = _SUFFICIENT_DECREASE if given is None else given / problem.value_scale
        return cls(problem, decrease, parameters.expansion)

    def lam(self, origin: Point, i: int, step: float, first: float) -> Steps[Line]:
        """Algorithm 8 along variable `i`, which is Algorithm 7 where it has no bounds.

        Each expansion must improve enough on the one before, not merely on the origin.
        """
        samples = [origin]
        for sign in (first, -first):
            room, along = self._ray(origin, i, sign)
            if step > room:
                continue
            best, length, longer = origin, 0.0, step
            while length < room:
                trial = yield from evaluate(along(longer))
                samples.append(trial)
                if not self._suffices(best.f - trial.f, longer - length):
                    break
                best, length, longer = trial, longer, min(longer * self.expansion, room)
            if length:
                return Line(best, sign * length, samples)
        return Line(origin, 0.0, samples)

    def log_dfl(
        self, merit: Merit, origin: Point, i: int, step: float, first: float
    ) -> Steps[Line]:
        """LOG-DFL's search along variable `i`. A step that would leave the bounds is shortened."""
        samples = [origin]
        for sign in (first, -first):
            room, along = self._ray(origin, i, sign)
            line = yield from self._expand(merit, origin, along, min(step, room), room)
            samples += line.samples
            if line.step:
                return Line(line.point, sign * line.step, samples)
        return Line(origin, 0.0, samples)

    def onward(self, merit: Merit, before: Point, origin: Point) -> Steps[Point]:
        """Acceleration S1: go on in the direction of the whole sweep."""
        direction = origin.x - before.x
        length = math.sqrt(direction @ direction)
        if not length:
            return origin
        direction = direction / length
        ends = np.where(direction > 0, self.problem.upper, self.problem.lower)
        # The driver clips each point, so the path bends along the bounds until all are met.
        room = float(((ends - origin.x) / direction)[direction != 0].max())
        line = yield from self._expand(
            merit, origin, lambda step: origin.x + step * direction, min(length, room), room
        )
        return line.point

    def _expand(
        self, merit: Merit, origin: Point, along: Callable[[float], Array], step: float, room: float
    ) -> Steps[Line]:
        """The expansion step: lengthen while the merit stays far enough below the origin's."""
        line, start = Line(origin, 0.0, []), merit(origin)
        while line.step < room:
            trial = yield from evaluate(along(step), merit.barrier)
            line.samples.append(trial)
            if not self._suffices(start - merit(trial), step):
                break
            line.point, line.step, step = trial, step, min(step * self.expansion, room)
        return line

    def _suffices(self, decrease: float, step: float) -> bool:
        # Tested on the difference: subtracted from the value, a small margin would round away.
        return decrease > 0 and decrease >= self.sufficient_decrease * step * step

    def _ray(self, origin: Point, i: int, sign: float) -> tuple[float, Callable[[float], Array]]:
        start = float(origin.x[i])
        end = float((self.problem.upper if sign > 0 else self.problem.lower)[i])
        room = abs(end - start)

        def along(step: float) -> Array:
            x = origin.x.copy()
            x[i] = end if step >= room else start + sign * step
            return x

        return room, along
