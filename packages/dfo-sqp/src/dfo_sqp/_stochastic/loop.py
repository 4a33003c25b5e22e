"""The loop of stochastic SQP: Algorithm 2 of Qiu and Kungurtsev."""

import math
from dataclasses import replace

import numpy as np

from dfo_core import Status
from dfo_core.engine import Point, Problem, Report, Steps, Stop
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.restoration import restore
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.violation_stall import ViolationStall
from dfo_sqp._stochastic.difference_steps import DifferenceSteps
from dfo_sqp._stochastic.direction import Proposal, SampledDirection
from dfo_sqp._stochastic.estimator import Estimator, Mean, Sampler
from dfo_sqp._stochastic.infeasibility import InfeasibilityTest
from dfo_sqp._stochastic.saddle import lower_neighbour
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE, SampleSizes
from dfo_sqp._stochastic.step_test import Estimate, StepTest

_PAPER_BATCH, _PAPER_LONGEST = 5000, 2.0
# The stopping test must hold so many times running, since its estimate of the error is noisy.
_CONFIRMATIONS = 2
# Steps are rejected by chance too, but in the default preset not down to this length.
_SHORTEST = 2.0**-30
# The share of the budget that is kept for the last estimate of the objective, and its most.
_RESERVE, _MOST_RESERVE = 0.02, 20_000
# Standard errors by which an estimate must be below `target`. It is tested in every iteration,
# and a step is accepted more often when its estimate is low by chance.
_TARGET_ERRORS = 4.0
# Where the driver has not measured the constraints, a violation may be this share of their size.
_OF_SIZE = 1e-5


def iterate(
    preset: Parameters,
    sampler: Sampler,
    batch_size: int | None,
    chunk_size: int | None,
    has_fit_tolerance: bool,
    problem: Problem,
) -> Steps[Stop]:
    budget = problem.remaining()
    reserve = 0 if preset.paper else min(int(_RESERVE * budget), batch_size or _MOST_RESERVE)
    start = replace(problem.start)
    inner = replace(problem, start=start, remaining=lambda: problem.remaining() - reserve)
    state = SqpState(preset, inner, sampled=True)
    size = batch_size or (_PAPER_BATCH if preset.paper else FIRST_SIZE)
    sizes = SampleSizes(size, fixed=preset.paper or bool(batch_size), guarded=not batch_size)
    steps = DifferenceSteps(state.scales, start.x, preset.paper)
    run = _Run(state, Estimator(problem, steps, sampler, chunk_size), sizes)
    yield from run.estimate(problem.start, min(size, budget))
    # The stopping test compares with the objective at the start.
    start.f = run.current.point.f
    if not problem.start.x.size:
        return Stop(Status.CONVERGED, "The bounds fix every variable.")
    stop = yield from run.descend()
    if stop.status == Status.CONVERGED and not (has_fit_tolerance or run.is_near_constraints()):
        return Stop(Status.STALLED, "A constraint is tiny, and is not met: lower feasibility_tol.")
    if not preset.paper and problem.remaining() > 1:
        point = run.current.point
        if run.proposal and state.hessian.is_started and stop.status != Status.INFEASIBLE:
            point = yield from restore(
                state, run.proposal.model, point, 1e-6 * problem.feasibility_tol
            )
        # No test has had a say in these samples, so their mean is unbiased.
        count = min(problem.remaining(), max(reserve, FIRST_SIZE), batch_size or 10 * sizes.size)
        yield from run.estimate(point, count)
    return stop


class _Run:
    def __init__(self, state: SqpState, estimator: Estimator, sizes: SampleSizes) -> None:
        self._state, self._estimator, self._sizes = state, estimator, sizes
        self.current = Estimate(state.problem.start, math.nan)
        self.proposal: Proposal | None = None
        self._stall, self._length, self._resolved = ViolationStall(state), 1.0, 0

    def descend(self) -> Steps[Stop]:
        state, estimator, sizes = self._state, self._estimator, self._sizes
        direction = SampledDirection(state, estimator, sizes)
        test, trap = StepTest(state, estimator, sizes.fixed), InfeasibilityTest(state)
        while state.problem.remaining() >= sizes.least * (estimator.gradient_cost + 2):
            old = self.current.point
            if (proposal := (yield from direction.propose(old, self._length))) is None:
                return Stop(Status.STALLED, "The gradient at x keeps failing.")
            self.proposal = proposal
            self.current, passed = yield from test.run(self.current, proposal, self._length)
            self._length = self._after_success(old) if passed else max(self._length / 2, 1e-300)
            yield self._report()
            stop, point = self._verdict(proposal, passed), self.current.point
            if state.preset.paper and (yield from trap.is_trapped(proposal.model, point)):
                return Stop(Status.INFEASIBLE)
            if (yield from self._is_misled(stop)):
                direction.forget()
                self._length, self._resolved = 1.0, 0
            elif self._is_one_sided(proposal, passed) and estimator.steps.centre():
                direction.forget(curvature=False)
                self._length = 1.0
            elif stop is not None:
                return stop
        return Stop(Status.MAXFEV)

    def _is_misled(self, stop: Stop | None) -> Steps[bool]:
        """Whether the run must go on with longer differences, or from a point beside a saddle."""
        if self._state.preset.paper:
            # It keeps its differences, unless a verdict would rest on their rounding.
            return stop is not None and self._estimator.steps.lengthen()
        if self._estimator.steps.lengthen():
            return True
        if stop is None or stop.status != Status.CONVERGED:
            return False
        size = self._sizes.size if self._sizes.fixed else None
        lower = yield from lower_neighbour(self._state, self._estimator, self.current.point, size)
        self.current = lower or self.current
        return lower is not None

    def _is_one_sided(self, proposal: Proposal, passed: bool) -> bool:
        """Whether the error of forward differences may explain why a step was rejected."""
        state, x = self._state, proposal.model.point.x
        if (
            passed
            or state.preset.paper
            or state.problem.has_gradient
            or not state.hessian.is_started
        ):
            return False
        errors = self._estimator.steps.at(x) * state.hessian.matrix.diagonal()
        return bool(errors @ np.abs(proposal.direction.step) > proposal.direction.curvature)

    def _after_success(self, old: Point) -> float:
        """Fit the box to the step from `old`, and return the next step length."""
        state = self._state
        # A step that was shortened by chance says nothing against the box.
        length = 1.0 if state.is_feasible(old) else self._length
        state.subproblem.adapt(old.x, self.current.point.x - old.x, length)
        return min(2 * self._length, _PAPER_LONGEST if state.preset.paper else 1.0)

    def _verdict(self, proposal: Proposal, passed: bool) -> Stop | None:
        state, point = self._state, self.current.point
        feasible = state.is_feasible(point)
        self._resolved = self._resolved + 1 if feasible and proposal.is_resolved(state) else 0
        if self._resolved >= _CONFIRMATIONS:
            return None if self._refine() else Stop(Status.CONVERGED)
        if state.preset.paper:
            # Its steps shrink and grow by chance, so only the constraints can end it early.
            return None
        if passed and self._stall.has_stopped(point):
            return Stop(Status.INFEASIBLE)
        if self._length < _SHORTEST:
            self._length = 1.0
            if feasible:
                goes_on = state.scales.refine(point, state.hessian.matrix.diagonal())
            else:
                goes_on = self._stall.change_merit()
            if not goes_on:
                return Stop(Status.STALLED, "No step lowers the merit: check jac.")
        return None

    def _refine(self) -> bool:
        """Shrink the units that are too coarse to judge by, and say whether there were any."""
        state, point = self._state, self.current.point
        curvatures, value = state.hessian.matrix.diagonal(), abs(point.f)
        explained = 100 * float(curvatures @ state.scales.resolution(point.x) ** 2)
        # After a far start, what is left of the objective is real, yet nothing beside the gain.
        if not state.preset.paper and value > max(explained, 4 * self.current.standard_error):
            curvatures = curvatures * max(state.problem.value_size(point.f) / value / 1e3, 1.0)
        return state.scales.refine(point, curvatures)

    def is_near_constraints(self) -> bool:
        """Whether each violation is small against how much its constraint varies."""
        assert self.proposal is not None
        point, slopes = self.current.point, self.proposal.model.slopes[1:]
        sizes = np.abs(slopes) @ self._state.scales.sizes(point.x)
        return bool((self._state.problem.violations(point.c) <= _OF_SIZE * sizes).all())

    def estimate(self, point: Point, count: int) -> Steps[None]:
        """Make `point` the iterate, with a fresh estimate of its objective, unless that fails."""
        mean = Mean(2)
        if (yield from self._estimator.add_values(mean, [point.x], count)):
            self.current = Estimate.of(point, mean)
            yield replace(self._report(), counts=False)

    def _report(self) -> Report:
        error, scale = self.current.standard_error, self._state.problem.value_scale
        report = Report(self.current.point, extras={"fun_stderr": error * scale})
        report.objective_error = _TARGET_ERRORS * error
        if self.proposal is not None:
            report.objective_gradient = self.proposal.model.slopes[0]
            report.multipliers = self.proposal.direction.multipliers
            report.gradient = self.proposal.model.lagrangian(report.multipliers)
        return report
