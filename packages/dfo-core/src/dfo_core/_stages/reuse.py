"""The stage that goes on from the evaluations of earlier runs."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfo_core._engine.informed.descent import InformedDescent, Known
from dfo_core._engine.protocol import Steps, Stop, evaluate_all
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._stages.comparison import Comparison
from dfo_core._stages.endings import seems_minimum
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Search, Stage, Start


@dataclass(frozen=True)
class Reuse(Stage):
    """Takes the keyword `reuse`, and goes on from all rows of a journal that cannot be replayed.

    It evaluates the best reused point, and starts the algorithm at the best that it then knows.
    """

    descends: bool = True
    """Whether it first takes the steps that models of the rows lead to. If those come to rest, the
    `SuccessTest` is asked before the algorithm is."""

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        def search(start: Start) -> Steps[Stop]:
            if start is Start.FIRST and run.earlier.is_any and not run.view.table.is_sampled:
                start = yield from self._go_on(run)
            return (yield from inner.run(start))

        return replace(inner, run=search)

    def _go_on(self, run: ScaledRun) -> Steps[Start]:
        problem, view, earlier = run.problem, run.view, run.earlier
        limits = run.circumstances(problem.start).limits
        barrier = limits.barrier if limits.barrier.any() else None
        if starts := earlier.unknown_starts(view.space.x0):
            yield from evaluate_all(view.space.to_scaled(np.array(starts)), barrier)
        comparisons = [Comparison(view, source, barrier) for source in earlier.sources]
        run.reports.add_comparisons(comparisons)
        for comparison in comparisons:
            yield from comparison.confirm()
        descent = InformedDescent(problem, partial(_known_near, view, comparisons), barrier)
        run.first_row = _row_of_x0(view, comparisons)
        is_exact = not any(one.is_doubtful or one.excess.any() for one in comparisons)
        is_done = self.descends and is_exact and run.is_tested and seems_minimum(run, view.best)
        # Given gradients tell more than models could, and yes-or-no outputs and options have none.
        is_modelled = not (limits.yes_no.any() or (problem.grid and problem.grid.nominal.any()))
        if self.descends and is_modelled and not (is_done or problem.has_gradient):
            yield from descent.run()
        for comparison in comparisons:
            yield from comparison.check_units()
            if comparison.excess.any():
                view.drop_guides(comparison.source.rows)
            elif comparison.is_doubtful:
                run.doubt(comparison.source.rows)
        # A contradiction that has just been found disqualifies a reused row.
        run.first_row = _row_of_x0(view, comparisons)
        yield from run.restart(x := view.best.x, np.ones(x.size))
        run.models = descent.models_at_rest(x) if problem.grid is None else None
        return Start.AT_REST if is_done or run.models is not None else Start.FIRST


def _row_of_x0(view: View, comparisons: list[Comparison]) -> int:
    """A row with the objective at `x0`, which may be a reused one if that has agreed; or the first.

    A run that measured its gain from the best reused point would ask for needless digits.
    """
    rows = [view.row_at(view.space.start)]
    for one in comparisons:
        if not one.excess[0] and (row := one.source.find(view.space.x0)) is not None:
            rows.append(one.source.rows[row])
    return next((r for r in rows if r is not None and view.at(r).f < math.inf), view.rows[0])


def _known_near(view: View, comparisons: list[Comparison], x: Array, count: int) -> Known:
    rows = np.array(view.near(x, count))
    xs, values = view.take(rows.tolist())
    is_doubtful = np.zeros(rows.size, bool)
    for one in comparisons:
        is_theirs = (rows >= one.source.rows.start) & (rows < one.source.rows.stop)
        values[is_theirs] += one.offsets
        is_doubtful[is_theirs] = one.is_doubtful
    return Known(xs, values, is_doubtful)
