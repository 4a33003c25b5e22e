"""The problems of section 4.1 in Qiu and Kungurtsev, adapted from Hock and Schittkowski's.

Each objective is a weighted sum of squared residuals, to each of which noise is added. A problem
with only equalities gains an inequality that is active at the solution, and the other way round.
Derivatives are exact, by the complex step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize


def derivative(fun):
    def jac(x):
        return np.array([np.imag(fun(x + 1e-30j * axis)) for axis in np.eye(len(x))]).T * 1e30

    return jac


@dataclass(frozen=True)
class SampledCase:
    """`ineq` is `<= 0`. `near` is the published solution to a few digits."""

    x0: tuple
    near: tuple
    residuals: Callable
    eq: Callable | None = None
    ineq: Callable | None = None
    weights: tuple | float = 1.0
    bounds: tuple | None = None

    @cached_property
    def solution(self):
        """The published one, refined by SLSQP on the exact problem."""

        def mean(x):
            return np.sum(np.multiply(self.weights, np.array(self.residuals(x)) ** 2))

        keywords = {"bounds": self.bounds, "constraints": _constraints(self.eq, self.ineq)}
        return minimize(
            mean, self.near, jac=derivative(mean), method="SLSQP", tol=1e-16, **keywords
        ).x

    def adapted_constraints(self):
        eq, ineq, best = self.eq, self.ineq, self.solution
        if ineq is None:
            level = self.eq(best - 1)[-1]
            return _constraints(eq, lambda x: [self.eq(x - 1)[-1] - level])
        if eq is None:
            active = np.flatnonzero(np.abs(ineq(best)) < 1e-6)
            row, shift = (active[-1], 1) if active.size else (-1, 0)
            level = ineq(best - shift)[row]
            return _constraints(lambda x: [ineq(x - shift)[row] - level], ineq)
        return _constraints(eq, ineq)

    def problem(self, sigma):
        """The keywords for `stochastic_sqp`."""
        count, slopes = len(self.residuals(np.array(self.x0))), derivative(self.residuals)
        weights = np.broadcast_to(self.weights, count)
        return {
            "fun": lambda x, xi: (self.residuals(x) + xi) ** 2 @ weights,
            "jac": lambda x, xi: 2 * (self.residuals(x) + xi) * weights @ slopes(x),
            "sampler": lambda rng, size: sigma * rng.standard_normal((size, count)),
            "x0": self.x0,
            "bounds": self.bounds,
            "constraints": self.adapted_constraints(),
        }


def _constraints(eq, ineq):
    pairs = [(eq, 0.0), (ineq, -np.inf)]
    return [NonlinearConstraint(fun, low, 0.0, jac=derivative(fun)) for fun, low in pairs if fun]


CASES = {
    "HS6": SampledCase(
        (-1.2, 1), (1, 1), lambda x: [1 - x[0]], eq=lambda x: [10 * (x[1] - x[0] ** 2)]
    ),
    "HS11": SampledCase(
        (4.9, 0.1), (1.235, 1.525), lambda x: [x[0] - 5, x[1]], ineq=lambda x: [x[0] ** 2 - x[1]]
    ),
    "HS14": SampledCase(
        (2, 2),
        (0.823, 0.911),
        lambda x: [x[0] - 2, x[1] - 1],
        eq=lambda x: [x[0] - 2 * x[1] + 1],
        ineq=lambda x: [x[0] ** 2 / 4 + x[1] ** 2 - 1],
    ),
    "HS22": SampledCase(
        (2, 2),
        (1, 1),
        lambda x: [x[0] - 2, x[1] - 1],
        ineq=lambda x: [x[0] + x[1] - 2, x[0] ** 2 - x[1]],
    ),
    "HS27": SampledCase(
        (2, 2, 2),
        (-1, 1, 0),
        lambda x: [x[0] - 1, x[1] - x[0] ** 2],
        eq=lambda x: [x[0] + x[2] ** 2 + 1],
        weights=(0.01, 1),
    ),
    "HS28": SampledCase(
        (-4, 1, 1),
        (0.5, -0.5, 0.5),
        lambda x: [x[0] + x[1], x[1] + x[2]],
        eq=lambda x: [x @ [1, 2, 3] - 1],
    ),
    "HS30": SampledCase(
        (1, 1, 1),
        (1, 0, 0),
        lambda x: x,
        ineq=lambda x: [1 - x[0] ** 2 - x[1] ** 2],
        bounds=((1, 10), (-10, 10), (-10, 10)),
    ),
    "HS31": SampledCase(
        (1, 1, 1),
        (0.577, 1.732, 0),
        lambda x: x,
        ineq=lambda x: [1 - x[0] * x[1]],
        weights=(9, 1, 9),
        bounds=((-10, 10), (1, 10), (-10, 1)),
    ),
    "HS32": SampledCase(
        (0.1, 0.7, 0.2),
        (0, 0, 1),
        lambda x: [x @ [1, 3, 1], x[0] - x[1]],
        eq=lambda x: [1 - x.sum()],
        ineq=lambda x: [x[0] ** 3 + 3 - 6 * x[1] - 4 * x[2]],
        weights=(1, 4),
        bounds=((0, None),) * 3,
    ),
    "HS42": SampledCase(
        (1, 1, 1, 1),
        (2, 2, 0.849, 1.131),
        lambda x: x - [1, 2, 3, 4],
        eq=lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2],
    ),
    "HS48": SampledCase(
        (3, 5, -3, 2, -2),
        (1,) * 5,
        lambda x: [x[0] - 1, x[1] - x[2], x[3] - x[4]],
        eq=lambda x: [x.sum() - 5, x[2] - 2 * (x[3] + x[4]) + 3],
    ),
    "HS51": SampledCase(
        (2.5, 0.5, 2, -1, 0.5),
        (1,) * 5,
        lambda x: [x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1],
        eq=lambda x: [x[0] + 3 * x[1] - 4, x[2] + x[3] - 2 * x[4], x[1] - x[4]],
    ),
    "HS52": SampledCase(
        (2,) * 5,
        (-0.095, 0.032, 0.516, -0.453, 0.032),
        lambda x: [4 * x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1],
        eq=lambda x: [x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]],
    ),
    "HS53": SampledCase(
        (2,) * 5,
        (-0.767, 0.256, 0.628, -0.116, 0.256),
        lambda x: [x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1],
        eq=lambda x: [x[0] + 3 * x[1], x[2] + x[3] - 2 * x[4], x[1] - x[4]],
        bounds=((-10, 10),) * 5,
    ),
    "HS60": SampledCase(
        (2, 2, 2),
        (1.105, 1.197, 1.535),
        lambda x: [x[0] - 1, x[0] - x[1], (x[1] - x[2]) ** 2],
        eq=lambda x: [x[0] * (1 + x[1] ** 2) + x[2] ** 4 - 4 - 3 * np.sqrt(2)],
        bounds=((-10, 10),) * 3,
    ),
}
