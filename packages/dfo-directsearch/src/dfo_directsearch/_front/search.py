"""The loop of the search for a front: two kinds of step share the budget by what they gain."""

from collections import deque

import numpy as np

from dfo_core import Status
from dfo_core.engine import Domain, Problem, Report, Steps, Stop, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._front.front import Front
from dfo_directsearch._front.local_runs import LocalRuns
from dfo_directsearch._front.model_steps import ModelSteps
from dfo_directsearch._grid.walk import GridWalk
from dfo_directsearch._options.search import LocalRun
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._spans import box_spans

_MODELS, _LOCAL = 0, 1


class FrontSearch:
    def __init__(self, local: LocalRun, problem: Problem) -> None:
        self._problem, self._front = problem, Front(problem)
        domain = Domain.of(problem, box_spans(problem))
        self._models = ModelSteps(problem, self._front, domain)
        self._runs = LocalRuns(local, problem, self._front, domain)
        self._polytope, self._walk = Polytope(problem), GridWalk(problem)
        # The gains of each kind's last evaluations, and how many the local runs are owed.
        most = tuning.FRONT_MEMORY * (domain.spans.size + 1)
        self._gains = [deque[float](maxlen=most), deque[float](maxlen=most)]
        self._kind, self._owed, self._counted = _MODELS, 0.0, len(self._front.archive.rows)

    def run(self) -> Steps[Stop]:
        problem, rows, idle = self._problem, self._front.archive.rows, 0
        first = tuning.FIRST_FRONT * (problem.start.x.size + 1)
        while idle < tuning.MOST_IDLE:
            before, is_due = len(rows), self._owed > 0 and len(rows) >= first
            # No random step meets an equality that is not linear.
            self._kind = _LOCAL if (is_due or self._runs.has_equality) and not idle % 2 else _MODELS
            if self._kind == _LOCAL:
                yield from self._runs.run(self._account)
            else:
                xs = self._models.propose(problem.workers)
                yield from evaluate_all([*map(self._polytope.nearest, xs)])
                yield from self._account()
            if len(rows) == before and (yield from self._walk.advance()):
                yield from self._account()
            elif len(rows) == before and self._walk.is_small:
                yield Report(problem.archive.best)
                return Stop(Status.CONVERGED, "Every point of the grid was tried.")
            idle = (idle + 1) * (len(rows) == before)
        return Stop(Status.STALLED, "It found no new point to evaluate.")

    def _account(self) -> Steps[float]:
        """Enter a batch, and credit its gain to the kind of step that made it."""
        gain, rows = self._front.update(), self._front.archive.rows
        count, self._counted = len(rows) - self._counted, len(rows)
        if count:
            self._gains[self._kind].extend([gain / count] * count)
            models, local = (float(np.mean(one or [0.0])) for one in self._gains)
            share = local / (models + local) if models + local else 0.5
            share = min(max(share, tuning.LEAST_SHARE), 1 - tuning.LEAST_SHARE)
            self._owed += count * (share - (self._kind == _LOCAL))
            yield Report(self._problem.archive.best)
        return gain
