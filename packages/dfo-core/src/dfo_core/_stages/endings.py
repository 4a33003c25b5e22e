"""Watches an algorithm, to end it once its answer is proved, and to use its last evaluations."""

import math
from typing import Any

import numpy as np

from dfo_core._engine.protocol import Point, Report, Request, Steps, Stop
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._engine.success.check import Finding, confirm_minimum
from dfo_core._engine.success.local_model import fit_rows
from dfo_core._engine.success.probes import Probes
from dfo_core._stages.scaled_run import ScaledRun

# A step that gains less than the first multiple of `tol`, as a share of the run's gain, is worth a
# look at the rows. Below the second multiple, and the third share, the test is due.
_SHORT, _NEGLIGIBLE, _ALWAYS_SMALL = 1e3, 3.0, 1e-5
# The fits that cost nothing take turns with at least this share of the evaluations so far.
_FREE_PAUSE = 0.05
# So many evaluations at the end may go on a repair.
_RESERVE = 4
# A point is worth a repair if it is within this share of the variables' sizes from the constraints,
# and after twice its price would still lead by the second share of the value or of the run's gain.
_HAIR, _LEAD = 0.03, 3e-3
# A repair aims this share of the violation beyond the constraint.
_BEYOND = 0.2
# For a message, slopes may be so many times less certain than for the test.
_ROUGHLY = 10.0


class Endings:
    """Tests an algorithm's iterates once its gains are small. If that fails, it goes on unaware."""

    def __init__(self, run: ScaledRun) -> None:
        self._run = run
        self._last: Point | None = None
        self._share, self._next, self._wasted = math.inf, 0, 0

    def watch(self, steps: Steps[Stop]) -> Steps[Stop | Finding]:
        """Run `steps` until they end, or an iterate earns a success."""
        answer: Any = None
        self._last, self._share = None, math.inf
        while True:
            try:
                message = steps.send(answer)
            except StopIteration as end:
                stop: Stop = end.value
                return stop
            if isinstance(message, Request):
                left = self._run.problem.remaining()
                if 0 < left < len(message.points) + _RESERVE:
                    yield from _repair(self._run)
            answer = yield message
            if isinstance(message, Report) and (found := (yield from self._test(message))):
                return found

    def _test(self, report: Report) -> Steps[Finding | None]:
        run, point = self._run, report.point
        last, self._last, count = self._last, point, len(run.view.rows)
        if last is not None and last.row != point.row:
            gain = min(abs(run.view.at(run.first_row).f - point.f), 1.0)
            self._share = np.divide(abs(last.f - point.f) - 2 * run.reports.noise, gain)
        short, negligible = _SHORT * (tol := run.problem.tol), min(_NEGLIGIBLE * tol, _ALWAYS_SMALL)
        is_blind = report.is_noisy and not report.is_noise_measured
        if is_blind or count < self._next or not (self._share <= short >= point.violation):
            return None
        run.begin_test()
        probes, is_due = _probes(run, point), self._share <= negligible
        found = yield from confirm_minimum(probes, run.circumstances(point), is_due)
        # After a test in vain, the algorithm gets as many evaluations as all such tests have taken.
        self._wasted += len(run.view.rows) - count
        self._next = len(run.view.rows) + 1 + self._wasted + int(_FREE_PAUSE * count)
        return found


def seems_minimum(run: ScaledRun, point: Point) -> bool:
    """Whether the rows know the slopes at a feasible `point`, and promise no gain that counts."""
    model = fit_rows(_probes(run, point), []) if run.problem.grid is None else None
    if model is None or not (model.knows(model.on_slopes()) and model.probes.is_feasible(point)):
        return False
    return model.newton_step()[1] <= model.probes.margin


def expected_gain(run: ScaledRun) -> float | None:
    """What the rows' models still expect to gain near the answer, if they know its slopes."""
    model = fit_rows(_probes(run, run.reports.point), []) if run.problem.grid is None else None
    if model is None or not model.knows(model.on_slopes(), _ROUGHLY):
        return None
    return model.newton_step()[1] * run.problem.value_scale


def _repair(run: ScaledRun) -> Steps[None]:
    """Step inside the constraints from the row that would then be best, if that is worth it."""
    problem, best = run.problem, run.view.best
    if not best.c.size or (model := fit_rows(probes := _probes(run, best), [])) is None:
        return
    f, c = problem.archive.values()
    lengths = np.linalg.norm(model.fit.models.gradients, axis=1)
    distances = (problem.violations(c) / np.maximum(lengths[1:], 1e-300)).sum(axis=1)
    repaired = np.where(distances <= _HAIR, f + 2 * lengths[0] * distances, np.inf)
    point, lead = problem.archive.point(int(repaired.argmin())), min(abs(best.f), probes.run_gain)
    level = best.f - _LEAD * lead if probes.is_feasible(best) else math.inf
    if probes.is_feasible(point) or not repaired.min() < level:
        return
    if (model := fit_rows(_probes(run, point), [])) is not None:
        depths = _BEYOND * problem.violations(point.c) + model.probes.errors[1:]
        yield from model.probes.at(model.probes.step_inside(depths * ~problem.is_equality))


def _probes(run: ScaledRun, point: Point) -> Probes:
    circumstances, sizes = run.circumstances(point), VariableScales(run.problem).sizes(point.x)
    return circumstances.probes(run.problem, point, sizes, circumstances.measured_noise)
