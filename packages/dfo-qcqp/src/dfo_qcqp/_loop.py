"""The main loop of both presets (Algorithm 1): measure gradients, certify, take a safe step."""

import numpy as np

from dfo_core import Status
from dfo_core.engine import Array, Problem, Steps, Stop
from dfo_qcqp._arguments import Arguments
from dfo_qcqp._gradients import measure_gradients
from dfo_qcqp._pooled.search import PooledSearch
from dfo_qcqp._safety.hidden_noise import HiddenNoise
from dfo_qcqp._safety.proven_bounds import ProvenBound
from dfo_qcqp._safety.safe_sampler import SafeSampler
from dfo_qcqp._steps.cvxpy_subproblem import CvxpySubproblem
from dfo_qcqp._steps.published import PublishedSteps
from dfo_qcqp._steps.quasi_newton import QuasiNewtonSteps
from dfo_qcqp._steps.saddle import leave_saddle
from dfo_qcqp._stopping import StoppingRule
from dfo_qcqp._subproblem import solve_fast


def iterate(arguments: Arguments, problem: Problem) -> Steps[Stop]:
    units = np.broadcast_to(arguments.units, problem.free.shape)[problem.free]
    sampler = SafeSampler(problem, arguments.constants(problem), units, arguments.is_paper)
    solve = CvxpySubproblem() if arguments.uses_cvxpy else solve_fast
    method = (
        PublishedSteps(sampler, arguments.parameters, solve)
        if arguments.is_paper
        else QuasiNewtonSteps(sampler, solve)
    )
    bound = sampler.first_bound()
    stopping = StoppingRule(sampler, bound, arguments.tol, arguments.is_paper)
    yield stopping.report(counts=False)
    if not bound.point.x.size:
        return Stop(Status.CONVERGED, "The bounds fix every variable.")
    if (deviations := problem.per_output(arguments.noise_sd, "noise_sd")).any():
        search = PooledSearch(sampler, deviations, arguments.risk, problem.start)
        return (yield from search.run(arguments.tol))
    hidden = HiddenNoise(sampler)
    stop = yield from _descend(method, sampler, bound, stopping, hidden)
    if hidden.deviations is not None:
        yield stopping.report_unproved()
        return Stop(Status.STALLED, _describe_noise(problem.to_outputs(hidden.deviations)))
    if stop.status != Status.CONVERGED and isinstance(solve, CvxpySubproblem) and solve.failure:
        return Stop(Status.STALLED, f"{solve.failure} The default subproblem needs no such solver.")
    if stop.status != Status.CONVERGED and not arguments.is_paper and stopping.is_rough():
        search = PooledSearch(sampler, deviations, arguments.risk, stopping.best.bound.point)
        return (yield from search.run(arguments.tol))
    if arguments.is_paper and stop.status == Status.NOISE_FLOOR and stopping.is_coarse():
        # The published steps are too short to show a gain above such rounding. Longer ones may.
        stopping.idle, longer = 0, QuasiNewtonSteps(sampler, solve)
        stop = yield from _descend(longer, sampler, stopping.best.bound, stopping)
    is_level = stop.status in (Status.CONVERGED, Status.NOISE_FLOOR) and not stopping.has_slope
    is_doubtful = is_level and not arguments.is_paper
    if is_doubtful and (lower := (yield from leave_saddle(sampler, stopping.best.bound))):
        stopping = StoppingRule(sampler, lower, arguments.tol, paper=False)
        stop = yield from _descend(QuasiNewtonSteps(sampler, solve), sampler, lower, stopping)
    return Stop(stop.status, f"{stop.detail} {_describe_rounding(sampler, stopping)}".strip())


def _describe_noise(deviations: Array) -> str:
    sizes = ", ".join(f"{one:.2g}" for one in deviations.tolist())
    return (
        "The values have noise that was not declared, so nothing is proved of x or of further "
        f"samples. Its standard deviations are about [{sizes}]: give noise_sd, or a bound as noise."
    )


def _describe_rounding(sampler: SafeSampler, stopping: StoppingRule) -> str:
    bound = stopping.best.bound
    digits = sampler.rounding.last_digit(bound.values)
    # Less than half of the error is not worth a word.
    matters = np.append(True, bound.gradients.matrix[1:].any(axis=1))
    is_named = matters & (digits > bound.value_error / 2)
    parts = [f"the objective to {digits[0]:.2g}"] if is_named[0] else []
    if is_named[1:].any():
        parts.append(f"constraints to {digits[1:][is_named[1:]].max():.2g}")
    if not parts:
        return ""
    return f"The values look rounded, {' and '.join(parts)}. Safety and η allow for that."


def _descend(
    method: PublishedSteps | QuasiNewtonSteps,
    sampler: SafeSampler,
    bound: ProvenBound,
    stopping: StoppingRule,
    hidden: HiddenNoise | None = None,
) -> Steps[Stop]:
    while not stopping.is_over(method.patience):
        weights = np.append(1.0, method.multipliers)
        bound = yield from measure_gradients(
            sampler, bound, weights, method.width(bound, stopping.tol)
        )
        if hidden is not None and (yield from hidden.look(bound)):
            return Stop(Status.STALLED)
        method.plan(bound)
        pair = stopping.measured(bound, method.multipliers)
        if not (method.may_stop and stopping.is_met(pair)):
            yield stopping.report(counts=False)
            bound = yield from method.advance(bound, stopping)
            pair = stopping.reached(bound, method.multipliers)
        if hidden is not None and (yield from hidden.look(bound)):
            return Stop(Status.STALLED)
        # The certificate decides, since the published tests know nothing of rounding.
        if method.may_stop and stopping.is_met(pair):
            stopping.best = pair
            yield stopping.report()
            return Stop(Status.CONVERGED)
        yield stopping.report()
    return stopping.verdict()
