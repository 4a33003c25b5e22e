"""Telling a tiny variable from a start that is tiny only because it stands for zero."""

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Sample, Steps, evaluate, evaluate_samples
from dfo_core._numerics.arrays import Array

# A start below this may be a tiny variable or may stand for zero; `calibrate` finds out. From
# larger scales the solvers' own expansions recover.
DOUBTFUL_SCALE = 7e-4
# A scale grows, up to 1, until a step of that size changes an output by this share of its value.
# A constraint's value counts as at least 1, since it may be near zero by design.
_FELT = 1e-2
_GROWTH = 2.0**6


def calibrate(problem: Problem, method: Method) -> Steps[Array]:
    """The factor by which each scale should grow. Most problems need no evaluation for it."""
    start, factors = problem.start, np.ones(problem.scale.size)
    doubtful = np.flatnonzero(problem.scale < DOUBTFUL_SCALE)
    if not doubtful.size:
        return factors
    barrier = (start.c[: problem.n_ineq] < 0) & method.barrier
    typical = method.typical_sample and method.typical_sample(problem)

    def outputs(x: Array) -> Steps[Array]:
        point = yield from evaluate(x, barrier)
        value = point.f
        if typical and value < np.inf:
            (values,) = yield from evaluate_samples([Sample(x, *typical)])
            value = np.inf if values is None else float(values.mean())
        return np.append(value, point.c)

    base = yield from outputs(start.x)
    felt = _FELT * np.append(abs(base[0]), np.maximum(np.abs(start.c), 1.0))
    # What changes over a hair's breadth is noise, and does not count as being felt.
    hair = start.x.copy()
    hair[doubtful] += (
        1e-6 * np.where(problem.upper - start.x > start.x - problem.lower, 1, -1)[doubtful]
    )
    noise = np.abs((yield from outputs(hair)) - base)
    felt = np.maximum(felt, np.where(np.isfinite(noise), 30 * noise, 0.0))
    for i in doubtful:
        up, down = problem.upper[i] - start.x[i], start.x[i] - problem.lower[i]
        most = 2.0 ** np.floor(np.log2(min(1.0 / problem.scale[i], max(up, down))))
        side = np.sign(up - down) if up != down else np.sign(start.x[i])
        while most >= _GROWTH and factors[i] < most:
            x = start.x.copy()
            x[i] += side * factors[i]
            if not np.all(np.abs((yield from outputs(x)) - base) <= felt):
                break
            factors[i] = min(factors[i] * _GROWTH, most)
    return factors
