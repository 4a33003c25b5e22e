"""Recognises the constraints that say only yes or no, whose values would ruin the models."""

import math

import numpy as np

from dfo_core.engine import Point, Problem, Report, Request, Steps, Stop, relay
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._earlier_points import Algorithm
from dfo_directsearch._recent_points import Rejected


def hiding_verdicts(algorithm: Algorithm, problem: Problem, earlier: list[Point]) -> Steps[Stop]:
    """Run `algorithm` with no values where an inequality that has had two values is violated.

    Such a point has `f = inf`, and a `c` that is infinite for those constraints and else NaN.
    """
    held = problem.start.c
    is_candidate = ~problem.linear & ~problem.is_equality & (held <= 0)
    violated, counts = np.full(held.size, np.nan), np.zeros(held.size)

    def hidden(points: list[Point]) -> list[Point]:
        nonlocal violated, is_candidate, counts
        for point in points:
            violated = np.where(np.isnan(violated) & (point.c > 0), point.c, violated)
            is_candidate &= (point.c == held) | (point.c == violated) | np.isnan(point.c)
            counts += point.c == held
        for k, point in enumerate(points):
            if (
                refusing := is_candidate & (counts >= tuning.YES_NO_EVIDENCE) & (point.c > 0)
            ).any():
                c = np.where(refusing, np.inf, np.nan)
                points[k] = Rejected(point.x, math.inf, c, math.inf, seen=point.values)
        return points

    def hide(message: Request | Report) -> Steps[list[Point]]:
        answer: list[Point] = yield message
        return hidden(answer) if isinstance(message, Request) and is_candidate.any() else answer

    return relay(algorithm(problem, hidden(earlier)), hide)
