"""The local runs of a global search, one after the other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfo_core.engine import Point, Problem, Report, Request, Steps, Stop, relay
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._global.leader import Leader
from dfo_directsearch._global.starts import Starts
from dfo_directsearch._parameters import Parameters
from dfo_directsearch._spans import sizes_for

LocalRun = Callable[[Parameters, Contest, Problem], Steps[Stop]]


@dataclass(frozen=True)
class Descents:
    problem: Problem
    local: LocalRun
    parameters: Parameters
    contest: Contest
    starts: Starts
    leader: Leader

    def run(self, start: Point, radius: float | None, rival: Point | None) -> Steps[None]:
        """One local run, with a first `radius` in spans.

        Against a `rival` it goes only so far as to show which of them is better.
        """
        problem, contest, parameters = self.problem, self.contest, self.parameters
        if start.f == math.inf:
            return
        if radius is not None:
            span = float(np.median(contest.spans / sizes_for(contest.spans)))
            parameters = replace(parameters, initial_step=radius * span)
        contest.is_located, contest.level = False, math.inf
        if rival is not None and rival.violation <= problem.feasibility_tol:
            contest.level = rival.f - self.leader.margin
        self.starts.note(start.x)
        inner = replace(problem, start=start, tol=tuning.POLISH * problem.tol)
        last = yield from _last_reported(self.local(parameters, contest, inner), start)
        self.starts.note(last.x)
        if (contest.is_located or rival is None) and last.violation <= problem.feasibility_tol:
            contest.enter(last)


def _last_reported(steps: Steps[Stop], last: Point) -> Steps[Point]:
    def note(message: Request | Report) -> Steps[Any]:
        nonlocal last
        last = message.point if isinstance(message, Report) else last
        return (yield message)

    yield from relay(steps, note)
    return last
