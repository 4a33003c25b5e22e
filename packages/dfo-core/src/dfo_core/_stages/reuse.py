"""The stage that goes on from the evaluations of earlier runs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfo_core._engine.informed_descent import InformedDescent, Known
from dfo_core._engine.protocol import Steps, Stop, evaluate_all
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._stages.comparison import Comparison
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
        limits, is_at_rest = run.circumstances(problem.start).limits, False
        barrier = limits.barrier if limits.barrier.any() else None
        if starts := earlier.unknown_starts(view.space.x0):
            yield from evaluate_all(view.space.to_scaled(np.array(starts)), barrier)
        comparisons = [Comparison(view, source, barrier) for source in earlier.sources]
        run.reports.add_comparisons(comparisons)
        for comparison in comparisons:
            yield from comparison.confirm()
        if self.descends and not limits.yes_no.any():
            known = partial(_known_near, view, comparisons)
            is_at_rest = yield from InformedDescent(problem, known, barrier).run()
        for comparison in comparisons:
            yield from comparison.check_units()
            if comparison.excess.any():
                view.drop_guides(comparison.source.rows)
        yield from run.restart(view.best.x, np.ones(view.best.x.size))
        return Start.AT_REST if is_at_rest else Start.FIRST


def _known_near(view: View, comparisons: list[Comparison], x: Array, count: int) -> Known:
    rows = np.array(view.near(x, count))
    xs, values = view.take(rows.tolist())
    errors, is_guide = np.zeros(values.shape), np.zeros(rows.size, bool)
    for one in comparisons:
        is_theirs = (rows >= one.source.rows.start) & (rows < one.source.rows.stop)
        values[is_theirs] += one.offsets
        errors[is_theirs], is_guide[is_theirs] = one.errors, True
    return Known(xs, values, errors, is_guide)
