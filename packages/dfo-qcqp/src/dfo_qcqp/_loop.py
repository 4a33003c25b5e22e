"""Algorithm 1, for both presets."""

import numpy as np

from dfo_core import Status
from dfo_core.engine import Problem, Steps, Stop
from dfo_qcqp._arguments import Setup
from dfo_qcqp._gradients import survey
from dfo_qcqp._safety.safe_sampler import Guard
from dfo_qcqp._steps.cvxpy_subproblem import Reference
from dfo_qcqp._steps.published import Published
from dfo_qcqp._steps.quasi_newton import Learnt
from dfo_qcqp._steps.subproblem import solve_fast
from dfo_qcqp._stopping import Progress


def iterate(setup: Setup, problem: Problem) -> Steps[Stop]:
    guard = Guard(problem, setup.constants(problem), setup.free_units(problem), setup.is_paper)
    route = Reference() if setup.uses_cvxpy else solve_fast
    method = Published(guard, setup.parameters, route) if setup.is_paper else Learnt(guard, route)
    bound = guard.first_bound()
    progress = Progress(guard, bound, setup.tol)
    yield progress.report(counts=False)
    if not bound.point.x.size:
        return Stop(Status.CONVERGED, "The bounds fix every variable.")
    while not progress.is_over(method.patience):
        weights = np.append(1.0, method.multipliers)
        bound = yield from survey(guard, bound, weights, method.width(bound, progress.tol))
        method.plan(bound)
        pair = progress.surveyed(bound, method.multipliers)
        if not (method.may_stop and pair.eta <= progress.tol):
            yield progress.report(counts=False)
            bound = yield from method.advance(bound, progress)
            pair = progress.reached(bound, method.multipliers)
        # The certificate has the last word, since the published tests know nothing of rounding.
        if method.may_stop and pair.eta <= progress.tol:
            progress.best = pair
            yield progress.report()
            return Stop(Status.CONVERGED)
        yield progress.report()
    return progress.verdict()
