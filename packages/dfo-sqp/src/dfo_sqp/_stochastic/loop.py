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
from dfo_sqp._stochastic.estimator import Estimator, Mean
from dfo_sqp._stochastic.infeasibility import InfeasibilityTest
from dfo_sqp._stochastic.jumps import POINTS, find_jump
from dfo_sqp._stochastic.rare_samples import RareSamples
from dfo_sqp._stochastic.saddle import lower_neighbour
from dfo_sqp._stochastic.sample_sizes import FIRST_SIZE, SampleSizes
from dfo_sqp._stochastic.sampling import Sampling
from dfo_sqp._stochastic.small_scale import has_small_scale
from dfo_sqp._stochastic.sources import Chunks, RandomSamples
from dfo_sqp._stochastic.step_test import Estimate, StepTest
from dfo_sqp._stochastic.subset_mean import SubsetMean
from dfo_sqp._stochastic.variance_reduction import VarianceReduction, first_size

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
# After the start, jumps are looked for in so many samples: once a batch is as large, and at the
# end. Each search takes at most this share of what is left.
_JUMP_SAMPLES, _JUMP_SHARE = 512, 0.05
# With a budget of fewer passes through a data set, none is kept for the exact objective.
_LEAST_PASSES = 4
_FAILING = "The gradient at x keeps failing."


def iterate(
    preset: Parameters, sampling: Sampling, has_fit_tolerance: bool, problem: Problem
) -> Steps[Stop]:
    budget, batch_size, start = problem.remaining(), sampling.batch_size, replace(problem.start)
    inner = replace(problem, start=start, remaining=lambda: problem.remaining() - reserve)
    reserve = 0 if preset.paper else min(int(_RESERVE * budget), batch_size or _MOST_RESERVE)
    state = SqpState(preset, inner, sampled=True)
    run = yield from _prepare(state, sampling, problem)
    if (subset := run.subset) is not None and not preset.paper:
        reserve = subset.count if _LEAST_PASSES * subset.count <= budget else 0
    yield from run.estimate(problem.start, min(run.sizes.size, problem.remaining()))
    # The stopping test compares with the objective at the start.
    start.f = run.current.point.f
    stop = Stop(Status.CONVERGED, "The bounds fix every variable.")
    if start.x.size:
        stop = yield from run.descend()
        if stop.status == Status.CONVERGED and not (has_fit_tolerance or run.is_near_constraints()):
            detail = "A constraint is tiny, and is not met: lower feasibility_tol."
            return Stop(Status.STALLED, detail)
    if not preset.paper and (start.x.size or subset) and problem.remaining() > 1:
        point = run.current.point
        if run.proposal and state.hessian.is_started and stop.status != Status.INFEASIBLE:
            point = yield from restore(
                state, run.proposal.model, point, 1e-6 * problem.feasibility_tol
            )
        if subset is not None:
            subset.size, subset.slope = min(subset.count, problem.remaining()), 0 * subset.slope
        # No test has had a say in these samples, so their mean is unbiased.
        count = min(
            problem.remaining(), max(reserve, FIRST_SIZE), batch_size or 10 * run.sizes.size
        )
        yield from run.estimate(point, count)
    return stop


def _prepare(state: SqpState, sampling: Sampling, problem: Problem) -> Steps["_Run"]:
    """Data are taken by subsets, unless their values jump or the paper's batch is smaller."""
    x, data, paper = problem.start.x, sampling.data, state.preset.paper
    steps, chunks = DifferenceSteps(state.scales, x, paper), Chunks(x.size, sampling.chunk_size)
    source = RandomSamples(problem, sampling.sampler, chunks)
    size = sampling.batch_size or (_PAPER_BATCH if paper else FIRST_SIZE)
    is_fixed = paper or bool(sampling.batch_size)
    sizes = SampleSizes(size, fixed=is_fixed, guarded=not sampling.batch_size)
    rare = replace(sampling.rare, budget=sampling.rare.budget or problem.remaining())
    run = _Run(state, Estimator(problem, steps, source), sizes, rare)
    if data is None or (paper and size < data.count):
        return run
    size = data.count if paper else first_size(data.count, x.size, sampling.batch_size)
    if (yield from run.finds_jumps(min(size, data.count // POINTS + FIRST_SIZE))):
        return run
    size = max(min(size, problem.remaining() // _LEAST_PASSES), 1)
    subset = SubsetMean(problem, data, chunks, size)
    sizes = SampleSizes(1, fixed=True, guarded=False)
    return _Run(state, Estimator(problem, steps, subset), sizes, rare)


class _Run:
    def __init__(
        self, state: SqpState, estimator: Estimator, sizes: SampleSizes, rare: RareSamples
    ) -> None:
        self._state, self._estimator, self.sizes, self._rare = state, estimator, sizes, rare
        self._direction = SampledDirection(state, estimator, sizes)
        self.subset = estimator.source if isinstance(estimator.source, SubsetMean) else None
        self._stages = VarianceReduction(state, estimator, self.subset) if self.subset else None
        self.current = Estimate(state.problem.start, math.nan)
        self.proposal: Proposal | None = None
        self._stall, self._length, self._resolved = ViolationStall(state), 1.0, 0
        self._searched, self._is_level = 0, False

    def descend(self) -> Steps[Stop]:
        state, estimator, sizes = self._state, self._estimator, self.sizes
        test, trap = StepTest(state, estimator, sizes), InfeasibilityTest(state)
        if self._is_random and not state.preset.paper:
            yield from self.finds_jumps(sizes.size if sizes.fixed else FIRST_SIZE)
        while state.problem.remaining() >= sizes.least * self._iteration_cost():
            old = self.current.point
            if (proposal := (yield from self._direction.propose(old, self._length))) is None:
                return Stop(Status.STALLED, _FAILING)
            self.proposal = proposal
            self.current, passed = yield from test.run(self.current, proposal, self._length)
            self._length = self._after_success(old) if passed else max(self._length / 2, 1e-300)
            yield self._report()
            stop, point = self._verdict(proposal, passed), self.current.point
            if state.preset.paper and (yield from trap.is_trapped(proposal.model, point)):
                return Stop(Status.INFEASIBLE)
            if self._ends_stage(proposal, passed, stop):
                stop = yield from self._next_stage(proposal, stop)
            elif (yield from self._is_misled(proposal, stop)):
                self._direction.forget()
                self._length, self._resolved, stop = 1.0, 0, None
            elif self._is_one_sided(proposal, passed) and estimator.steps.centre():
                self._direction.forget(curvature=False)
                self._length, stop = 1.0, None
            elif stop is not None and stop.status == Status.CONVERGED:
                stop = yield from self._confirm(proposal)
            if stop is not None:
                return stop
        return Stop(Status.MAXFEV)

    @property
    def _is_random(self) -> bool:
        source = self._estimator.source
        return isinstance(source, RandomSamples) and source.is_random

    def _iteration_cost(self) -> int:
        """An iteration's cost per sample. A subset that has grown needs the last gradient again."""
        gradient, value = self._estimator.gradient_cost, self._estimator.source.cost
        return gradient * (1 if self.subset is None else 2) + 2 * value

    def _ends_stage(self, proposal: Proposal, passed: bool, stop: Stop | None) -> bool:
        """Whether more rows are due. Only all rows can give a verdict, but on the constraints."""
        if self._stages is None or (stop is not None and stop.status == Status.INFEASIBLE):
            return False
        is_due = self._stages.is_due(proposal, passed)
        if self._stages.is_exact(proposal):
            return False
        return is_due or stop is not None or self._resolved > 0

    def _next_stage(self, proposal: Proposal, stop: Stop | None) -> Steps[Stop | None]:
        assert self._stages is not None
        if self._stages.next_cost() > self._state.problem.remaining():
            return Stop(Status.MAXFEV)
        is_stuck = stop is not None and stop.status == Status.STALLED
        if (start := (yield from self._stages.renew(self.current, proposal, is_stuck))) is None:
            return Stop(Status.STALLED, _FAILING)
        # An exact gradient needs no second opinion.
        self.current, self._length, self._resolved = start, 1.0, _CONFIRMATIONS - 1
        return None

    def _confirm(self, proposal: Proposal) -> Steps[Stop | None]:
        """A sample without variance may just have missed what is rare."""
        size = self.sizes.fixed_size
        if (yield from has_small_scale(self._state, self._estimator, proposal, size)):
            return Stop(Status.STALLED, "A variable is far larger than its start: give x_scale.")
        if not self._is_random:
            return Stop(Status.CONVERGED)
        if self._is_level or (self._estimator.steps.jump and not self._estimator.steps.crosses):
            return Stop(Status.STALLED, "No sample's value changes near x: start where some do.")
        self._resolved = 0
        if (stop := (yield from self._direction.confirm(self._rare))) is None:
            # The next step is from where the samples were drawn.
            self.current = replace(self.current, point=proposal.model.point)
        return stop

    def finds_jumps(self, count: int) -> Steps[bool]:
        """Look for them in up to `count` samples. If there are any, the differences grow."""
        problem, steps, x = self._state.problem, self._estimator.steps, self.current.point.x
        if problem.has_gradient or steps.jump or self.subset is not None or not x.size:
            return False
        self._searched, units = count, self._state.scales.units(x)
        count = min(count, int(_JUMP_SHARE * problem.remaining() / POINTS) + 1)
        jump = yield from find_jump(problem, self._estimator.source, x, units, count)
        self._is_level = jump is None
        if jump is not None and jump.height:
            steps.cross_jumps(jump.height, jump.distance)
        return bool(steps.jump)

    def _is_misled(self, proposal: Proposal, stop: Stop | None) -> Steps[bool]:
        """Whether the run must go on with longer differences, or from a point beside a saddle."""
        steps, paper = self._estimator.steps, self._state.preset.paper
        size = self.sizes.fixed_size
        # The paper preset keeps its differences, unless a verdict would rest on them.
        if (stop is not None or steps.jump or not paper) and steps.lengthen():
            return True
        is_large = not (paper or size) and self._searched < _JUMP_SAMPLES <= proposal.count
        has_ended = stop is not None and stop.status != Status.INFEASIBLE
        if (is_large or has_ended) and (yield from self.finds_jumps(size or _JUMP_SAMPLES)):
            return True
        if paper or stop is None or stop.status != Status.CONVERGED:
            return False
        lower = yield from lower_neighbour(self._state, self._estimator, self.current.point, size)
        self.current = lower or self.current
        return lower is not None

    def _is_one_sided(self, proposal: Proposal, passed: bool) -> bool:
        """Whether the error of forward differences may explain why a step was rejected."""
        state, x = self._state, proposal.model.point.x
        has_differences = not (state.preset.paper or state.problem.has_gradient)
        if passed or not has_differences or not state.hessian.is_started:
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
                is_missing = self.sizes.fixed and self.sizes.floor > max(
                    self.sizes.size, FIRST_SIZE
                )
                advice = "batch_size is too small for rare events" if is_missing else "check jac"
                return Stop(Status.STALLED, f"No step lowers the merit: {advice}.")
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
        error = error if self.subset is None else self.subset.standard_error
        report = Report(self.current.point, extras={"fun_stderr": error * scale})
        report.objective_error = _TARGET_ERRORS * error
        if self.proposal is not None:
            report.objective_gradient = self.proposal.model.slopes[0]
            report.multipliers = self.proposal.direction.multipliers
            report.gradient = self.proposal.model.lagrangian(report.multipliers)
        return report
