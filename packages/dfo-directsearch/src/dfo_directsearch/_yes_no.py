"""Recognises the constraints that say only yes or no, whose values would ruin the models."""

import math

import numpy as np

from dfo_core.engine import Point, Problem, Report, Request, Steps, Stop, relay
from dfo_directsearch._recent_points import Rejected

# So many points must have given the start's value.
_EVIDENCE = 3


def hiding_verdicts(steps: Steps[Stop], problem: Problem) -> Steps[Stop]:
    """Run `steps` with no values at a point that violates an inequality which has had two values.

    Such a point has `f = inf`, and a `c` that is infinite for those constraints and else NaN.
    """
    held = problem.start.c
    is_candidate = ~problem.linear & ~problem.is_equality & (held <= 0)
    violated, counts = np.full(held.size, np.nan), np.zeros(held.size)

    def hide(message: Request | Report) -> Steps[list[Point]]:
        nonlocal violated, is_candidate, counts
        answer: list[Point] = yield message
        if isinstance(message, Report) or not is_candidate.any():
            return answer
        for point in answer:
            violated = np.where(np.isnan(violated) & (point.c > 0), point.c, violated)
            is_candidate &= (point.c == held) | (point.c == violated) | np.isnan(point.c)
            counts += point.c == held
        for k, point in enumerate(answer):
            if (refusing := is_candidate & (counts >= _EVIDENCE) & (point.c > 0)).any():
                c = np.where(refusing, np.inf, np.nan)
                answer[k] = Rejected(point.x, math.inf, c, math.inf, seen=point.values)
        return answer

    return relay(steps, hide)
