"""The loop of stochastic SQP: Algorithm 2 of Qiu and Kungurtsev."""

import math
from dataclasses import replace

from dfo_core import Status
from dfo_core.engine import Point, Problem, Report, Steps, Stop
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.restoration import restore
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import largest_violation
from dfo_sqp._step.violation_stall import ViolationStall
from dfo_sqp._stochastic.direction import Proposal, SampledDirection
from dfo_sqp._stochastic.estimator import Estimator, Mean, Sampler
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE, SampleSizes
from dfo_sqp._stochastic.step_test import Estimate, StepTest

_PAPER_BATCH, _PAPER_LONGEST = 5000, 2.0
# The stopping test must hold so many times running, since its estimate of the error is noisy.
_CONFIRMATIONS = 2
# Steps are rejected by chance too, but in the default preset not down to this length.
_SHORTEST = 2.0**-30
# The share of the budget that is kept for the last estimate of the objective, and its most.
_RESERVE, _MOST_RESERVE = 0.02, 20_000


def iterate(
    preset: Parameters,
    sampler: Sampler,
    batch_size: int | None,
    chunk_size: int | None,
    problem: Problem,
) -> Steps[Stop]:
    budget = problem.remaining()
    reserve = 0 if preset.paper else min(int(_RESERVE * budget), batch_size or _MOST_RESERVE)
    start = replace(problem.start)
    inner = replace(problem, start=start, remaining=lambda: problem.remaining() - reserve)
    state = SqpState(preset, inner, sampled=True)
    size = batch_size or (_PAPER_BATCH if preset.paper else FIRST_SIZE)
    sizes = SampleSizes(size, fixed=preset.paper or bool(batch_size), guarded=not batch_size)
    run = _Run(state, Estimator(problem, state.scales, sampler, chunk_size), sizes)
    yield from run.estimate(problem.start, min(size, budget))
    # The stopping test compares with the objective at the start.
    start.f = run.current.point.f
    if not problem.start.x.size:
        return Stop(Status.CONVERGED, "The bounds fix every variable.")
    stop = yield from run.descend()
    if not preset.paper and problem.remaining() > 1:
        point = run.current.point
        if run.proposal is not None and stop.status != Status.INFEASIBLE:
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
        test = StepTest(state, estimator, sizes.fixed)
        while state.problem.remaining() >= sizes.least * (estimator.gradient_cost + 2):
            old = self.current.point
            if (proposal := (yield from direction.propose(old, self._length))) is None:
                return Stop(Status.STALLED, "The gradient at x keeps failing.")
            self.proposal = proposal
            self.current, passed = yield from test.run(self.current, proposal, self._length)
            self._length = self._after_success(old) if passed else max(self._length / 2, 1e-300)
            yield self._report()
            if (stop := self._verdict(proposal, passed)) is not None:
                return stop
        return Stop(Status.MAXFEV)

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
            is_coarse = state.scales.refine(point, state.hessian.matrix.diagonal())
            return None if is_coarse else Stop(Status.CONVERGED)
        if state.preset.paper:
            # Its steps shrink and grow by chance, so only the constraints can end it early.
            return Stop(Status.INFEASIBLE) if not feasible and self._is_trapped(proposal) else None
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

    def _is_trapped(self, proposal: Proposal) -> bool:
        """Whether the linearised violation hardly falls, for the radius that it is given."""
        point, step = proposal.model.point, proposal.direction.step
        reached = point.c + proposal.model.slopes[1:] @ step
        fall = point.violation - largest_violation(self._state.problem, reached)
        return not self._state.is_feasible(point) and bool(
            fall <= 1e-3 * point.violation * min(point.violation, 1.0)
        )

    def estimate(self, point: Point, count: int) -> Steps[None]:
        """Make `point` the iterate, with a fresh estimate of its objective, unless that fails."""
        mean = Mean(2)
        if (yield from self._estimator.add_values(mean, [point.x], count)):
            self.current = Estimate.of(point, mean)
            yield replace(self._report(), counts=False)

    def _report(self) -> Report:
        report = Report(self.current.point, extras={"fun_stderr": self.current.standard_error})
        if self.proposal is not None:
            report.multipliers = self.proposal.direction.multipliers
            report.gradient = self.proposal.model.lagrangian(report.multipliers)
        return report
