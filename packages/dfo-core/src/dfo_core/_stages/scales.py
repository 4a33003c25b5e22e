"""The stage that chooses the scales of the variables and of the outputs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Request, Steps, Stop, relay
from dfo_core._engine.scales.calibration import Wanted, calibrate
from dfo_core._numerics.quadratic_fit import Quadratics
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Search, Stage, Start


@dataclass(frozen=True)
class Scales(Stage):
    """Tries out the scale of each variable whose start is tiny, with evaluations of its own."""

    normalizes: bool = False
    """Whether it tries out the scales of all variables, and divides the objective by a power of two
    so that a typical step changes it by about 1. So it does with each constraint whose size is far
    from 1. The algorithm's values, slopes and multipliers are all in those units."""
    starts_with_slopes: bool = False
    """Whether the algorithm begins with forward differences over `VariableScales.difference_steps`.
    A stage that normalizes then takes them first, and finds `Problem.curvatures`."""

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        def search(start: Start) -> Steps[Stop]:
            is_first = start is Start.FIRST or (start is Start.AT_REST and run.models is not None)
            if is_first or (start is Start.BETTER_POINT and self.normalizes):
                yield from self._calibrate(run, is_first and run.problem.guesses_scale)
            return (yield from inner.run(start))

        return replace(inner, run=search)

    def _calibrate(self, run: ScaledRun, rescales: bool) -> Steps[None]:
        before = run.view.scales.factors
        wanted = Wanted(rescales, self.normalizes, self.starts_with_slopes, run.is_tested)
        probes = calibrate(run.problem, run.method, wanted)
        if run.models is not None:
            probes = relay(probes, partial(_predict, run.problem, run.models))
        found = yield from probes
        yield from run.restart(run.problem.start.x, found.factors, found.sizes)
        if found.curvatures is not None:
            units = np.outer(run.view.scales.factors / before, found.factors**2)
            run.add_curvatures(found.curvatures * units)


def _predict(problem: Problem, models: Quadratics, request: Request) -> Steps[list[Point]]:
    """Answer a request from models about the start, for nothing."""
    yield from ()
    xs = np.clip(request.points, problem.lower, problem.upper)
    rows = zip(xs, models.values_at(xs - problem.start.x), strict=True)
    return [Point(x, y[0], y[1:], problem.violations(y[1:]).max(initial=0.0)) for x, y in rows]
