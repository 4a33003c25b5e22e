"""Semi-infinite and robust problems, each with its true worst cases and its optimal value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from numpy.polynomial.polynomial import polyval
from scipy.optimize import NonlinearConstraint, minimize_scalar

from dfo_core import Outputs
from dfo_minimax import Ball, Box

ACCURACY, VIOLATION = 1e-5, 1e-6


@dataclass(frozen=True, eq=False)
class RobustCase:
    """`outputs(x, u)` is the objective, then what must be `<= 0`. `worst(x)` has their maxima."""

    name: str
    outputs: Callable
    x0: tuple
    uncertainty: object
    worst: Callable
    optimum: float
    bounds: list | None = None
    constraints: tuple = ()

    def fun(self, x, u):
        objective, *ineq = self.outputs(x, u)
        return Outputs(objective, ineq=ineq)

    @property
    def keywords(self):
        return {
            name: getattr(self, name) for name in ("x0", "uncertainty", "bounds", "constraints")
        }

    def errors(self, x):
        """The true error of the objective, relative where that is above 1, and violation."""
        objective, *ineq = self.worst(x := np.asarray(x, float))
        for limit in self.constraints:
            ineq += [limit.lb - limit.fun(x), limit.fun(x) - limit.ub]
        return abs(objective - self.optimum) / max(1, abs(self.optimum)), max(0, *ineq)

    def is_solved(self, x):
        error, violation = self.errors(x)
        return error <= ACCURACY and violation < VIOLATION


def _on_interval(name, outputs, x0, optimum, ends=(0, 1)):
    """For one uncertain number: each worst case is the best of a grid, with its peaks refined."""
    grid = np.linspace(*ends, 2001)

    def highest(x, k):
        values = np.broadcast_to(outputs(x, grid)[k], grid.shape)
        peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        refined = (
            minimize_scalar(
                lambda t: -outputs(x, t)[k], bounds=grid[[i - 1, i + 1]], options={"xatol": 1e-10}
            )
            for i in peaks[np.argsort(-values[peaks])][:8]
        )
        return max([values.max(), *(-peak.fun for peak in refined)])

    def worst(x):
        return [highest(x, k) for k in range(len(outputs(x, ends[0])))]

    return RobustCase(name, lambda x, u: outputs(x, u[0]), x0, Box(*ends), worst, optimum)


def _watson_2(x, t):
    a, b = x
    return [a**2 / 3 + b**2 + a / 2, (1 - a**2 * t**2) ** 2 - a * t**2 - b**2 + b]


def _watson_3(x, t):
    return [x @ x, x[0] + x[1] * np.exp(x[2] * t) + np.exp(2 * t) - 2 * np.sin(4 * t)]


def _watson_4(x, t):
    return [x @ (1 / np.arange(1, x.size + 1)), np.tan(t) - polyval(t, x)]


def _watson_5(x, t):
    return [np.exp(x).sum(), 1 / (1 + t**2) - polyval(t, x)]


def _watson_6(x, t):
    a, b = x
    value = (a - 2 * b + 5 * b**2 - b**3 - 13) ** 2 + (a - 14 * b + b**2 + b**3 - 29) ** 2
    return [value, a**2 + 2 * b * t**2 + np.exp(a + b) - np.exp(t)]


def _watson_7():
    def outputs(x, u):
        s, t = u
        return [
            x @ x,
            x[0] * (s + t**2 + 1) + x[1] * (s * t - t**2) + x[2] * (s * t + t**2 + t) + 1,
        ]

    def worst(x):
        """It is linear in `s`."""
        return [x @ x, max(outputs(x, (s, np.linspace(0, 1, 100_001)))[1].max() for s in (0, 1))]

    return RobustCase("Watson 7", outputs, (2, -1, 1), Box([0, 0], 1), worst, 1.0)


def _chebyshev(x, t):
    """The best approximation of t³ by lower powers has the error 1/4."""
    error = t**3 - polyval(t, x[1:])
    return [x[0], error - x[0], -error - x[0]]


def _enclosing_circle(x, t):
    """The squared radius of a circle around an ellipse with the half-axes 2 and 1."""
    return [x[2], (x[0] - 1 - 2 * np.cos(t)) ** 2 + (x[1] - 2 - np.sin(t)) ** 2 - x[2]]


def _inscribed_disc():
    """The largest disc in a triangle with the sides 3, 4 and 5 has the radius 1."""
    normals, limits = np.array([[-1, 0], [0, -1], [0.6, 0.8]]), np.array([0, 0, 2.4])

    def outputs(x, u):
        return [-x[2], *(normals @ (x[:2] + x[2] * u) - limits)]

    def worst(x):
        return [-x[2], *(normals @ x[:2] + abs(x[2]) - limits)]

    return RobustCase("inscribed disc", outputs, (2, 2, 0.5), Ball([0, 0], 1), worst, -1.0)


def _keep_out():
    """A part must stay out of the unit disc although it is placed only within 0.2."""
    target = np.array([0.3, 0.4])

    def outputs(x, u):
        return [norm(x - target) ** 2, 1 - norm(x + u) ** 2]

    def worst(x):
        return [norm(x - target) ** 2, 1 - max(norm(x) - 0.2, 0) ** 2]

    return RobustCase("keep out", outputs, (1.5, -0.5), Ball([0, 0], 0.2), worst, 0.7**2)


def _cone(n):
    """The most of `c @ x` with `u @ x <= 1` for all `u` in a ball.

    By duality it is the least `s` for which `c / s` is in that ball.
    """
    c, centre, radius = 1 + np.arange(n) / (2 * n), np.ones(n), 0.6
    roots = np.roots([centre @ centre - radius**2, -2 * c @ centre, c @ c])

    def worst(x):
        return [-c @ x, centre @ x + radius * norm(x) - 1]

    def outputs(x, u):
        return [-c @ x, u @ x - 1]

    return RobustCase(f"cone {n}", outputs, (1,) * n, Ball(centre, radius), worst, -roots.min())


def _production():
    """A linear program in which each of six coefficients may be off by a tenth."""
    rows, limits = np.array([[2.0, 1], [1, 3], [1, 1]]), np.array([8, 9, 6])

    def outputs(x, u):
        return [-3 * x[0] - 4 * x[1], *(rows * (1 + u.reshape(3, 2)) @ x - limits)]

    def worst(x):
        return outputs(x, np.full(6, 0.1))

    box = Box(np.full(6, -0.1), 0.1)
    return RobustCase("production", outputs, (5, 5), box, worst, -17 / 1.1, [(0, 10)] * 2)


def _portfolio():
    """The best worst return of shares that sum to 1, for returns within a ball."""
    means, radius = np.array([1.0, 1.1, 1.2, 1.3]), 0.5
    level = np.roots([4, -2 * means.sum(), means @ means - radius**2]).min()

    def worst(x):
        return [radius * norm(x) - means @ x]

    whole, ball = NonlinearConstraint(np.sum, 1, 1), Ball(means, radius)
    return RobustCase(
        "portfolio", lambda x, u: [-u @ x], (1, 0, 0, 0), ball, worst, -level, None, (whole,)
    )


def _hyperbola():
    """The least worst cost of a rectangle whose area must be 1 although its sides may be short."""

    def outputs(x, u):
        return [(1 + u[0]) * x[0] + (4 - u[1]) * x[1], 1 - (x[0] + u[0]) * (x[1] + u[1])]

    def worst(x):
        return [outputs(x, (0.1, -0.1))[0], outputs(x, (-0.1, -0.1))[1]]

    optimum, box = 2 * np.sqrt(1.1 * 4.1) + 0.52, Box([-0.1, -0.1], 0.1)
    return RobustCase("rectangle", outputs, (0.5, 0.5), box, worst, optimum, [(0.2, 10)] * 2)


def robust_cases():
    """Watson's are from Coope and Watson (1985). Their optima have further digits from SLSQP."""
    return [
        _on_interval("Watson 2", _watson_2, (-1, -1), (21 - 8 * np.sqrt(5)) / 16),
        _on_interval("Watson 3", _watson_3, (1, 1, 1), 5.33468728),
        _on_interval("Watson 4", _watson_4, (0, 0, 0), 0.64904209),
        _on_interval("Watson 5", _watson_5, (1, 0.5, 0), 4.30118378),
        _on_interval("Watson 6", _watson_6, (1, -1), 97.1588524),
        _watson_7(),
        _on_interval("Chebyshev", _chebyshev, (0, 0, 0, 0), 0.25, (-1, 1)),
        _on_interval("enclosing circle", _enclosing_circle, (0, 0, 1), 4.0, (-1, 2 * np.pi - 1)),
        _inscribed_disc(),
        _keep_out(),
        _cone(3),
        _cone(6),
        _production(),
        _portfolio(),
        _hyperbola(),
    ]
