"""Solvers for the tests of dfo-core. The committed journals hold their runs: do not change them.

Their arithmetic is exact, so their evaluations are the same on every machine.
"""

from functools import partial

import numpy as np

from dfo_core import Status
from dfo_core.engine import (
    Method,
    Report,
    Sample,
    Stop,
    evaluate,
    evaluate_all,
    evaluate_samples,
    given_derivatives,
    solve,
    solver,
)


def _neighbours(x, step):
    return list(x + step * np.vstack([np.eye(x.size), -np.eye(x.size)]))


def _poll(problem):
    point, step = problem.start, 1.0
    while step > problem.tol:
        xs = _neighbours(point.x, step)
        if problem.has_gradient:
            xs.append(point.x - step * np.nan_to_num((yield from given_derivatives(point))[0]) / 4)
        best = min([point, *(yield from evaluate_all(xs))], key=lambda p: (p.violation, p.f))
        point, step = best, step / 2 if best is point else step
        yield Report(point)
    return Stop(Status.CONVERGED)


def _poll_worst(draw, problem):
    """Lowers the largest value over the arguments that `draw` gives in each iteration."""
    point, step = problem.start, 1.0
    while step > problem.tol:
        xs, arguments = [point.x, *_neighbours(point.x, step)], draw(problem.rng)
        if problem.has_gradient:
            (rows,) = yield from evaluate_samples([Sample(point.x, *arguments[0], gradient=True)])
            xs.append(point.x - step * rows[0] / 4)
        found = yield from evaluate_samples([Sample(x, *pair) for x in xs for pair in arguments])
        worst = np.reshape([np.inf if v is None else v.max() for v in found], (len(xs), -1)).max(1)
        best = int(worst.argmin())
        point, step = (yield from evaluate(xs[best])), step if best else step / 2
        point.f = float(worst[best])
        yield Report(point, extras={"step": step, "values": worst})
    return Stop(Status.CONVERGED)


@solver
def compass(fun, x0, args=(), **options):
    method = Method("compass", _poll, 2**-6, derivatives=True)
    return solve(method, fun, x0, args, {"x_scale": 1, **options})


def _with_argument(name, draw, fun, x0, args, options, **flags):
    def typical(problem):
        return draw(problem.rng)[0]

    method = Method(name, partial(_poll_worst, draw), 2**-3, typical_sample=typical, **flags)
    return solve(method, fun, x0, args, {"x_scale": 1, **options})


@solver
def sampled(fun, x0, args=(), *, sampler, **options):
    """`fun(x, sampler(rng, 4))` gives four values."""

    def draw(rng):
        return [(sampler(rng, 4), 4)]

    flags = {"default_seed": None, "derivatives": True}
    return _with_argument("sampled", draw, fun, x0, args, options, **flags)


@solver
def robust(fun, x0, args=(), *, scenarios, **options):
    """`fun(x, u)` gives one value, and `u` is kept."""

    def draw(_):
        return [(np.array(u, float), 1) for u in scenarios]

    return _with_argument("robust", draw, fun, x0, args, options, keeps_argument=True)
