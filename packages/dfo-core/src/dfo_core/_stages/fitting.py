"""Finishes a run whose objective is a sum of squares: its last steps, verdict and covariance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dfo_core._engine.fits.covariance import Survey, survey_fit
from dfo_core._engine.fits.descent import FitDescent
from dfo_core._engine.fits.proof import contraction, is_exact
from dfo_core._engine.protocol import Point, Report, Request, Steps, Stop, evaluate, relay
from dfo_core._engine.status import Status
from dfo_core._engine.verdict import AT_REST
from dfo_core._stages.scaled_run import ScaledRun
from dfo_core._stages.stage import Start

# An algorithm has slowed down once a step gains less than this share of the objective, or so many
# evaluations for each variable gain nothing.
_SLOW, _PATIENCE = 0.003, 4
# A gain of this share of the objective, beyond the margin, refutes the general test.
_REFUTES = 1e-4
_MOST_ROUNDS = 4
# Beyond this, a decomposition for each step would cost more than the algorithms do.
_MOST_VARIABLES = 100


class Fitting:
    """`tested` runs the algorithm within the general test, which takes what the fit cannot prove.

    If it `takes_over`, it interrupts an algorithm that has slowed down or is using up the budget.
    It begins `at_once` in place of one that would take differences itself.
    """

    def __init__(
        self,
        run: ScaledRun,
        tested: Callable[[Start], Steps[Stop]],
        takes_over: bool,
        at_once: bool,
    ) -> None:
        self._run, self._tested, size = run, tested, run.problem.start.x.size
        self._is_free = run.problem.grid is None
        self._takes_over = takes_over and self._is_free and size <= _MOST_VARIABLES
        self._at_once = at_once and self._takes_over and not run.earlier.is_any
        # A Jacobian with its check for noise, and a line along each direction.
        self._reserve = 3 * size + 4
        self._keeps_reserve = self._takes_over and run.problem.remaining() > self._reserve

    def steps(self, start: Start) -> Steps[Stop]:
        run, tolerance = self._run, self._run.problem.feasibility_tol
        has_led = not self._at_once or run.problem.start.violation > tolerance
        for attempt in range(_MOST_ROUNDS):
            stop = None
            if attempt or has_led:
                stop = yield from self._lead(self._tested(start), self._takes_over and not attempt)
            if stop is not None and (
                stop.status not in AT_REST or stop.status == Status.INFEASIBLE
            ):
                return stop
            point = yield from evaluate(run.reports.point.x)
            if point.residuals is None:
                return stop or (yield from self._tested(Start.BETTER_POINT))
            finish = self._finish_best(point, has_led and not attempt and stop is None)
            descent, verdict = (
                yield from finish if stop is None else relay(finish, _without_reports)
            )
            if verdict is not None and self._is_free:
                yield _report(descent, run.view.best)
                return verdict
            end = descent.slopes.centre
            has_gained = point.f - end.f > _REFUTES * point.f + descent.margin
            if stop is not None and not (has_gained and end.violation <= tolerance):
                return stop
            yield Report(end, counts=False)
            yield from run.restart(end.x, np.ones(end.x.size))
            if descent.is_at_rest:
                start = Start.AT_REST
            elif attempt or has_led:
                start = Start.BETTER_POINT
        return Stop(Status.STALLED, "The fit goes on gaining where the solver comes to rest.")

    def _lead(self, steps: Steps[Stop], until_slow: bool) -> Steps[Stop | None]:
        """Run the algorithm to its end, or return `None` to take over from it."""
        run, answer, level, row, idle = self._run, None, math.inf, self._run.view.best.row, 0
        while True:
            try:
                message = steps.send(answer)
            except StopIteration as end:
                stop: Stop = end.value
                return stop
            best, problem = run.view.best, run.problem
            if isinstance(message, Request) and best.violation <= problem.feasibility_tol:
                if (
                    self._keeps_reserve
                    and problem.remaining() - len(message.points) < self._reserve
                ):
                    self._keeps_reserve = False
                    return None
                idle, row = idle if best.row == row else 0, best.row
                if until_slow and idle > _PATIENCE * (best.x.size + 1):
                    return None
                idle += len(message.points)
            answer = yield message
            if until_slow and isinstance(message, Report) and message.point.row == best.row:
                last, level = level, best.f * problem.value_scale
                is_slow = (1 - _SLOW) * last < level < last or not level
                if is_slow and best.violation <= problem.feasibility_tol:
                    return None

    def _finish_best(
        self, point: Point, may_retreat: bool
    ) -> Steps[tuple[FitDescent, Stop | None]]:
        """Finish from `point`. If the model has collapsed there, descend anew from the start."""
        run = self._run
        descent, first = _descent_from(run, point), run.view.at(run.first_row)
        verdict = yield from self._finish(descent)
        if (
            verdict is None
            and may_retreat
            and descent.has_collapsed
            and first.residuals is not None
        ):
            other = _descent_from(run, first)
            if (yield from other.measure()) and not other.slopes.is_singular:
                yield from relay(other.run(lambda: other.is_near), _without_reports)
                if run.problem.rank(other.slopes.centre) < run.problem.rank(descent.slopes.centre):
                    return other, (yield from self._finish(other))
        return descent, verdict

    def _finish(self, descent: FitDescent) -> Steps[Stop | None]:
        """Descend, and measure the covariance. Returns a success if that proves one."""
        run, problem, slopes = self._run, self._run.problem, descent.slopes
        reserve = self._reserve
        for _ in range(_MOST_ROUNDS):
            yield from descent.run(lambda: descent.is_near, reserve)
            is_early, reserve = problem.remaining() <= reserve, -self._reserve
            survey = yield from _survey(run, descent)
            if descent.is_at_rest and is_exact(descent):
                return _success(descent)
            if survey is None:
                return None
            best, least = run.view.best, descent.promise + descent.margin
            is_beaten = best.residuals is not None and best.f < slopes.centre.f - 2 * least
            if is_beaten or survey.roughness > 3 * slopes.noise:
                slopes.measured_noise = max(slopes.measured_noise, survey.roughness)
                slopes.move_to(best if is_beaten else slopes.centre)
            elif descent.is_near:
                rate = yield from contraction(problem, descent, survey)
                before = slopes.matrix[: slopes.count]
                yield from descent.run(partial(descent.is_settled, min(rate or 1.0, 1.0)))
                if survey.spread.is_changed_by(before, slopes.matrix[: slopes.count]):
                    continue
                is_there = (yield from descent.last_step()) and rate is not None
                return _success(descent) if is_there else None
            elif not is_early:
                return None
        return None


def _success(descent: FitDescent) -> Stop:
    is_floor = descent.slopes.measured_noise > 0 and 2 * descent.noise > descent.margin
    return Stop(Status.NOISE_FLOOR if is_floor else Status.CONVERGED)


def measure_spread(run: ScaledRun, point: Point) -> Steps[None]:
    """Measure the covariance at a minimum that the general test has proved."""
    if point.residuals is not None and (descent := _descent_from(run, point)).slopes.basis.size:
        yield from descent.measure()
        yield from _survey(run, descent)


def _descent_from(run: ScaledRun, point: Point) -> FitDescent:
    barrier = run.circumstances(point).limits.barrier
    descent = FitDescent(
        run.problem, barrier if barrier.any() else None, point, run.view.at(run.first_row)
    )
    last = run.reports.last
    known = last.residual_slopes if last is not None and last.point.row == point.row else None
    if known is not None and np.isfinite(known).all() and not point.c.size:
        descent.slopes.matrix = known
        descent.slopes.move_to(point)
    return descent


def _survey(run: ScaledRun, descent: FitDescent) -> Steps[Survey | None]:
    """Measure and report the covariance, if the fit is within about a standard error of its end."""
    slopes = descent.slopes
    if not (slopes.is_fresh and descent.promise <= 2 * descent.deviation**2 + descent.margin):
        return None
    survey = yield from survey_fit(run.problem, descent)
    if survey is not None:
        jacobian = slopes.matrix[: slopes.count].copy()
        if (pinned := run.problem.pinned).any():
            jacobian[:, slopes.matrix[slopes.count :][pinned].any(axis=0)] = math.nan
        run.reports.add_fit(slopes.centre.x, jacobian, survey.spread, slopes.noise)
    return survey


def _without_reports(message: Any) -> Steps[Any]:
    return None if isinstance(message, Report) else (yield message)


def _report(descent: FitDescent, best: Point) -> Report:
    slopes = descent.slopes
    point = best if best.residuals is not None else slopes.centre
    gradient = 2 * np.asarray(point.residuals) @ slopes.matrix[: slopes.count]
    noise = np.zeros((2, 1 + point.c.size))
    noise[0, 0] = descent.noise
    return Report(
        point,
        np.zeros(point.c.size),
        gradient,
        noise if slopes.measured_noise else None,
        counts=False,
        objective_gradient=gradient,
    )
