"""The test for success: by models of the table's rows, or else by a survey of the point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from dfo_core._engine.noise_estimate import noise_near
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._engine.success.averaging import NoiseAveraging
from dfo_core._engine.success.confirm import confirm
from dfo_core._engine.success.curvature import CurvatureSurvey
from dfo_core._engine.success.descents import try_descents, try_products
from dfo_core._engine.success.kinks import close_in, descend_along_kinks, is_kinked
from dfo_core._engine.success.margin import SURELY
from dfo_core._engine.success.plateaus import find_plateau, has_no_change, is_constant
from dfo_core._engine.success.probes import FIRST_STEP, Limits, Probes, usual_steps
from dfo_core._engine.success.slopes import SlopeSurvey
from dfo_core._numerics.arrays import Array, Mask

# Noise above this share of the run's gain hides enough to be worth averaging.
_COARSE = 1e-4
# An exact constraint can be met to so many times its rounding, and a noisy one to twice its noise.
_ROUNDINGS = 20.0
# A gain of this multiple of `tol`, as a share of the run's gain, is beyond any margin.
_LED_ON = 100.0
# Scatter of so many times the value and the gain is no noise.
_ABSURD = 1e4


class Doubt(Enum):
    """Why a point earns no success although no better one was found. The values are messages."""

    FAILURES = "Evaluations fail right next to x: describe that edge by a bound or a constraint."
    NO_ROOM = "The constraints leave no room around x to test it."
    PLATEAU = "It ended on a plateau: the variables {flat} have no effect on one side of x."
    VALLEY = "It ended on a plateau: some variables together have no effect on one side of x."
    LEVEL = "The objective is level all around x: start elsewhere."
    FALL = "The objective falls along the constraints at x."
    SCATTER = "The values scatter too widely around x: give x_scale."
    KINK = "There is a kink at x, which could not be tested."


@dataclass(frozen=True, eq=False)
class Circumstances:
    """What the test must know of the run, beside the problem."""

    first: Point
    """The run's start."""
    limits: Limits
    stated_noise: Array | None = None
    """The user's bounds on the noise of each output."""
    fit_tolerances: Callable[[Array, Array], None] | None = None
    """Is told each constraint's variation over the variables' sizes, and its error."""
    measured_noise: Array | None = None
    """What the algorithm has measured at the tested point."""
    earlier_steps: Array | None = None
    """`Finding.steps` of a test nearby. In noise, finding them is most of the slopes' cost."""
    forget: Callable[[Point], None] | None = None
    """Lets a point be evaluated again, for a new value."""

    def probes(self, problem: Problem, point: Point, sizes: Array, noise: Array | None) -> Probes:
        """Probes around `point`, with the measured `noise` or the stated one."""
        known = [0 * point.values, *(one for one in (noise, self.stated_noise) if one is not None)]
        return Probes.around(problem, point, self.first, self.limits, sizes, np.fmax.reduce(known))

    def settle_tolerances(self, probes: Probes) -> None:
        """Tell `fit_tolerances` how much each constraint varies, or else its value."""
        if self.fit_tolerances is None:
            return
        # Sizes may come from a distant origin or a start at zero. The moves and the probes do not.
        least = np.minimum(SURELY * probes.sizes, probes.steps / FIRST_STEP)
        spans = np.clip(np.abs(probes.centre.x - self.first.x), least, probes.sizes)
        largest = (np.abs(probes.slopes) * spans + np.abs(probes.bends) * spans**2 / 2)[1:].max(1)
        errors = np.where(probes.noises > 0, 2, _ROUNDINGS) * probes.errors
        self.fit_tolerances(np.where(largest > 0, largest, np.abs(probes.centre.c)), errors[1:])


@dataclass(frozen=True, eq=False)
class Finding:
    """The `stop` that the tested point earns, or `None` and a better point to go on from."""

    stop: Stop | None
    report: Report
    """The point, with the multipliers, slopes and noise that were measured."""
    steps: Array
    """The length over which each variable changes the values clearly."""
    margin: float
    """The least gain that counts."""
    plateau: Mask | None = None
    """The variables that have ceased to matter, if that is why there is no success."""
    refutes_derivatives: bool = False
    """Whether the values contradict the user's derivatives."""


def check_minimum(
    problem: Problem, point: Point, sizes: Array, run: Circumstances
) -> Steps[Finding]:
    """Measure whether anything better than `point` is near. `sizes` are those of the variables."""
    best_before = problem.archive.best
    probes = run.probes(problem, point, sizes, run.measured_noise)
    if (found := (yield from confirm_minimum(probes, run, is_due=True))) is not None:
        return found
    if run.measured_noise is None:
        probes = run.probes(problem, point, sizes, (yield from _measure_noise(probes, sizes)))
        if probes.noises.any() and (
            found := (yield from confirm_minimum(probes, run, is_due=True))
        ):
            return found
    best, least = problem.archive.best, _LED_ON * problem.tol * probes.run_gain
    is_lower = probes.is_feasible(point) and probes.gain(best) > least and not probes.noises.any()
    # The models' steps have led on. Given derivatives must still be held against the values.
    if is_lower and best is not best_before and not problem.has_gradient:
        return Finding(None, Report(best, counts=False), probes.steps, least)
    check = _Check(survey := (yield from _measure_slopes(probes, run)))
    run.settle_tolerances(survey.probes)
    is_feasible = (problem.violations(point.c) <= problem.tolerances).all()
    return (yield from check.run() if is_feasible else check.restore())


def confirm_minimum(probes: Probes, run: Circumstances, is_due: bool) -> Steps[Finding | None]:
    """A success, if models of the rows can prove one. `is_due` is as in `confirm`."""
    # Given derivatives are cheaper still, and coarse noise is worth averaging.
    if probes.problem.has_gradient or probes.noises[0] > _COARSE * probes.run_gain:
        return None
    found = yield from confirm(probes, is_due, run.settle_tolerances)
    return None if found is None else _finding(found, _success(found), found.centre)


def _success(probes: Probes) -> Stop:
    is_floor = 4 * probes.noise > probes.margin and probes.noises.any()
    return Stop(Status.NOISE_FLOOR if is_floor else Status.CONVERGED)


def _finding(probes: Probes, stop: Stop | None, point: Point, has_slopes: bool = True) -> Finding:
    report = Report(point, probes.weights[1:], counts=False)
    report.noise = np.array([probes.noises, 0 * probes.noises])
    if has_slopes:
        report.gradient = probes.weights @ probes.slopes
        report.objective_gradient = probes.slopes[0]
    return Finding(stop, report, probes.steps, probes.margin)


class _Check:
    """The stages that follow the slopes. Each is skipped once a better point is known."""

    def __init__(self, survey: SlopeSurvey) -> None:
        self._probes = probes = replace(survey.probes, has_slopes=True)
        self._survey, self._noise, self._sizes = survey, probes.noises, probes.sizes
        self._problem, self._answer = probes.problem, probes.centre

    def restore(self) -> Steps[Finding]:
        """Step towards the constraints, from a point that violates them."""
        problem, c = self._problem, self._probes.centre.c
        probes = replace(self._probes, active=problem.is_equality | problem.pinned)
        is_blurred = (problem.violations(c) <= problem.tolerances + 2 * self._noise[1:]).all()
        # Noise lengthens the probes along a constraint, and a move of their shape meets its bend.
        for steps in (probes.steps, usual_steps(problem, self._sizes))[: 2 if is_blurred else 1]:
            restored = yield from replace(probes, steps=steps).feasible_at(np.zeros(steps.size))
            old, new = (problem.violations(one) / problem.tolerances for one in (c, restored.c))
            if restored.f < math.inf and new.max() <= max(old.max() / 2, 1.0):
                return self._finding(None, restored)
        return self._finding(Stop(Status.NOISE_FLOOR if is_blurred else Status.INFEASIBLE))

    def run(self) -> Steps[Finding]:
        probes, survey = self._probes, self._survey
        probes.note(self._problem.archive.best)
        curvature = CurvatureSurvey(probes, survey.lines)
        yield from try_products(probes)
        is_barred, has_lead = yield from try_descents(probes, survey.lines, curvature)
        pursued = probes.tally.lowest
        self._probes, is_settled = yield from self._follow_kinks(curvature)
        gain, is_averaging_barred = yield from self._average_noise(curvature)
        if gain > probes.margin:
            return self._finding(None)
        plateau = yield from self._find_plateau(curvature, pursued)
        is_level = yield from self._is_level(curvature)
        if probes.has_better:
            return self._finding(None, probes.tally.best)
        doubts = {
            Doubt.FAILURES: is_barred or is_averaging_barred,
            Doubt.NO_ROOM: survey.missing.any() and not probes.tally.refusals,
            Doubt.PLATEAU: plateau.any(),
            Doubt.VALLEY: curvature.is_plateau,
            Doubt.LEVEL: is_level,
            Doubt.FALL: has_lead and curvature.has_fall(not self._noise[1:].any()),
            # Such noise was measured far away.
            Doubt.SCATTER: self._noise[0] > _ABSURD * (abs(probes.centre.f) + probes.run_gain) > 0,
            Doubt.KINK: not is_settled,
        }
        if doubt := next(filter(doubts.get, doubts), None):
            flat = np.flatnonzero(self._problem.free)[plateau].tolist()
            finding = self._finding(Stop(Status.STALLED, doubt.value.format(flat=flat)))
            return replace(finding, plateau=plateau) if doubt is Doubt.PLATEAU else finding
        return self._finding(_success(probes))

    def _follow_kinks(self, curvature: CurvatureSurvey) -> Steps[tuple[Probes, bool]]:
        """Returns the probes, shortened at a kink, and whether any kink could be tested."""
        probes, rng, count = self._probes, self._problem.rng, curvature.lengths.size
        if probes.has_better or not (count and self._survey.lines):
            return probes, True
        mixture = rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)
        step = curvature.step(mixture / math.sqrt(count))
        if not (yield from is_kinked(probes, step)):
            return probes, True
        probes, step = yield from close_in(probes, step)
        return probes, (yield from descend_along_kinks(probes, step))

    def _average_noise(self, curvature: CurvatureSurvey) -> Steps[tuple[float, bool]]:
        """Move the answer by regression. Returns the gain, and whether failures barred more."""
        probes = self._probes
        is_coarse = self._noise.any() and probes.noise > _COARSE * probes.run_gain
        # A given gradient sees further than averaging could.
        is_needless = probes.has_better or self._problem.has_gradient
        if is_needless or not (is_coarse and curvature.lengths.size):
            return 0.0, False
        averaging = NoiseAveraging(probes, curvature.directions, curvature.lengths)
        yield from averaging.run(np.maximum(self._sizes, probes.steps))
        probes.forget_luck()
        self._answer = averaging.point
        curvature.is_plateau |= yield from averaging.follow_level()
        return averaging.gain, averaging.is_barred

    def _find_plateau(self, curvature: CurvatureSurvey, pursued: Point) -> Steps[Mask]:
        """Find the variables on a plateau, and follow any lower point but the `pursued` one."""
        probes = self._probes
        if probes.has_better:
            return np.zeros(self._sizes.size, bool)
        plateau = yield from find_plateau(probes, curvature)
        is_new = probes.tally.lowest is not pursued and probes.has_lower_lagrangian
        if probes.has_better or is_new:
            yield from probes.pursue(probes.tally.lowest.x - probes.centre.x)
        return plateau

    def _is_level(self, curvature: CurvatureSurvey) -> Steps[bool]:
        """Whether nothing changes the objective here, although it is not a constant."""
        probes, is_open = self._probes, curvature.lengths.size > 0
        if probes.has_better or not (is_open and has_no_change(probes, self._survey.lines)):
            return False
        return bool(self._noise[0]) or not (yield from is_constant(probes))

    def _finding(self, stop: Stop | None, point: Point | None = None) -> Finding:
        survey = self._survey
        found = _finding(self._probes, stop, point or self._answer, not survey.missing.any())
        return replace(found, refutes_derivatives=survey.refutes_derivatives)


def _measure_noise(probes: Probes, units: Array) -> Steps[Array]:
    problem, barrier = probes.problem, probes.limits.barrier
    units = np.minimum(units, problem.widths)
    return noise_near(problem, probes.centre, units, barrier if barrier.any() else None)


def _measure_slopes(probes: Probes, run: Circumstances) -> Steps[SlopeSurvey]:
    """Measure the slopes, and the noise again if the values need other steps or jump."""
    problem, point, sizes = probes.problem, probes.centre, probes.sizes
    # A size may come from a distant origin, and a probe is more easily lengthened than shortened.
    moves, units = 10 * np.abs(point.x - run.first.x), sizes
    steps = usual_steps(problem, np.where(moves > 0, np.clip(moves, SURELY * sizes, sizes), sizes))
    steps = (
        steps if run.earlier_steps is None else np.minimum(run.earlier_steps, problem.widths / 4)
    )
    for attempt in range(3):
        if attempt:
            probes = run.probes(problem, point, sizes, (yield from _measure_noise(probes, units)))
        survey = SlopeSurvey(replace(probes, steps=np.maximum(steps, 1e-11 * np.abs(point.x))))
        if problem.has_gradient and (yield from survey.from_derivatives()):
            break
        yield from survey.from_values()
        # The noise is measured over the variables' sizes, unless shorter units were needed.
        units, sizes = survey.probes.sizes if units is sizes else units, survey.probes.sizes
        if (jumps := survey.yes_no_constraints()).any():
            run = replace(run, limits=replace(run.limits, yes_no=run.limits.yes_no | jumps))
        elif probes.noises.any() or not (survey.probes.steps < 1e-2 * FIRST_STEP * units).any():
            break
        else:
            units = np.minimum(units, survey.probes.steps / FIRST_STEP)
    return survey
