"""Short runs of `log_ds` into a gap. They meet equalities, follow kinks and poll."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from dfo_core.engine import Array, Domain, Point, Problem, Request, Steps, Stop, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._front.aimed import Aimed
from dfo_directsearch._front.front import Front
from dfo_directsearch._options.search import LocalRun, run_with_options_held
from dfo_directsearch._parameters import DEFAULT
from dfo_directsearch._yes_no import hiding_verdicts


class LocalRuns:
    """The first runs go to the front's ends, one for each objective."""

    def __init__(self, local: LocalRun, problem: Problem, front: Front, domain: Domain) -> None:
        self._problem, self._front, self._spans, self._turn = problem, front, domain.spans, 0
        self.has_equality = (problem.is_equality & ~problem.linear).any()
        self._nominal = domain.nominal
        self._local = partial(run_with_options_held, local) if self._nominal.any() else local

    def run(self, account: Callable[[], Steps[float]]) -> Steps[None]:
        """Run until the gains peter out. `account` follows each batch, and returns its gain."""
        aimed, steps = self._begin()
        patience, total, waited = tuning.FRONT_PATIENCE * (self._spans.size + 2), 0.0, 0.0
        best, answer = aimed.problem.start, cast(Any, None)
        with closing(steps), suppress(StopIteration):
            while waited < patience or not self._front.rows.size:
                if not isinstance(message := steps.send(answer), Request):
                    answer = None
                    continue
                is_feasible = best.violation <= self._problem.feasibility_tol
                moves = np.abs(np.subtract(message.points, best.x) / self._spans)
                # A front needs no more digits.
                if is_feasible and (total or waited > 1) and (moves < tuning.GRAIN).all():
                    return
                answer = [*map(aimed.aim, (yield from evaluate_all(message.points)))]
                best = min([best, *answer], key=aimed.problem.rank)
                total += (gain := (yield from account()))
                # On its way to an equality, a run gains nothing yet.
                cost = len(answer) / (tuning.PATIENCE if self.has_equality and not total else 1)
                waited = 0 if gain > tuning.RIVAL_GAIN * total else waited + cost

    def _begin(self) -> tuple[Aimed, Steps[Stop]]:
        problem, archive = self._problem, self._front.archive
        start, lead, levels = self._choose()
        rows = archive.near(start.x, tuning.EARLIER_POINTS * (start.x.size + 1))
        xs, values = archive.take(rows)
        sizes = np.fmax.reduce(np.abs(values[:, 1:] - start.c), axis=0, initial=0.0)
        aimed = Aimed(problem, self._front, start, lead, levels, np.where(sizes > 0, sizes, 1.0))
        suits = (xs == start.x)[:, self._nominal].all(axis=1) & (xs != start.x).any(axis=1)
        suits &= np.isfinite(xs).all(axis=1)
        suits &= np.isnan(archive.objectives(rows)[:, 0]) == (values[:, 0] == math.inf)
        earlier = [aimed.at(row) for row in np.compress(suits, rows).tolist()[::-1]]
        share = tuning.FAR if self._turn <= self._front.count else tuning.NEAR
        step = min(share * float(np.median(self._spans)), DEFAULT.initial_step)
        local = partial(
            self._local, replace(DEFAULT, initial_step=step), Contest(aimed, self._spans)
        )
        return aimed, hiding_verdicts(local, aimed.problem, earlier)

    def _choose(self) -> tuple[Point, int, Array]:
        """The start, the objective to lower, and the levels of the others."""
        front, archive = self._front, self._front.archive
        lead, self._turn = self._turn % front.count, self._turn + 1
        levels = np.full(front.count, np.inf)
        if not front.rows.size:
            # The least violation may be a trap, so later runs start elsewhere.
            known = [archive.at(row) for row in archive.rows[-tuning.MODEL_ROWS :]]
            known = [one for one in known if one.f < math.inf and self._turn > 1] or [archive.best]
            return known[self._problem.rng.integers(len(known))], lead, levels
        if self._turn <= front.count:
            values = archive.objectives(front.rows.tolist())
            return archive.at(int(front.rows[values[:, lead].argmin()])), lead, levels
        gap = front.scaled_gaps[np.array([front.choose_gap()])]
        lead = int(self._problem.rng.choice(np.flatnonzero(gap.rows[0] >= 0)))
        low, high = gap.extents(tuning.REFERENCE)
        is_held = (gap.rows[0] >= 0) & (np.arange(front.count) != lead)
        return (
            archive.at(int(gap.rows[0, lead])),
            lead,
            np.where(is_held, (low + high)[0] / 2, levels),
        )
