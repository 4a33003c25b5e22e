"""Minimax problems, each with its true worst case and its optimal value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import minimize_scalar

from dfo_minimax import Ball, Box, Scenarios


@dataclass(frozen=True, eq=False)
class Case:
    """`worst(x)` is the true maximum, and `maximiser(x)` its `u` where that is known."""

    name: str
    fun: Callable
    x0: np.ndarray
    uncertainty: object
    worst: Callable
    optimum: float
    bounds: list | None = None
    maximiser: Callable | None = None

    def error(self, x):
        """τ of Moré and Wild: the share of the first gap that is left at `x`."""
        return (self.worst(x) - self.optimum) / (self.worst(self.x0) - self.optimum)


def polynomial(x):
    """(25) of Menickelly and Wild, with its term -0.1 x₁² x₂² restored."""
    a, b = x
    first = polyval(a, [0, 6.2, -4.7, -6.4, 21.2, -12.2, 2])
    second = polyval(b, [0, -10, 56.9, -74.8, 43.3, -11, 1])
    return first + second + a * b * (-4.1 - 0.1 * a * b + 0.4 * a + 0.4 * b)


NOMINAL_MINIMA = [(-0.39, 0.09), (2.82, 4.01), (0.85, 3.99), (2.78, 1.49), (2.77, 0.29)]
_DISC = np.linspace(0, 0.5, 26)[:, None] * np.exp(2j * np.pi * np.arange(2000) / 2000)


def polynomial_worst(x):
    return float(polynomial((x[0] + _DISC.real, x[1] + _DISC.imag)).max())


def perturbed_polynomial(x0=NOMINAL_MINIMA[0]):
    def fun(x, u):
        return polynomial(x + u)

    return Case("polynomial", fun, np.array(x0), Ball([0, 0], 0.5), polynomial_worst, 4.2828)


def biquadratic(n, seed):
    """(26), drawn as in §7.2 with α = 1 / n. The start is the nominal minimiser."""
    import cvxpy as cp  # noqa: PLC0415

    rng, alpha, lower = np.random.default_rng([n, seed]), 1 / n, np.tril_indices(n)
    factor = np.tril(rng.uniform(-1, 1, (n, n)))
    curvatures, directions = np.linalg.eigh(factor.T @ factor)
    steep = directions[:, curvatures > 0.01]
    slope = steep @ rng.uniform(-1, 1, steep.shape[1])
    x0 = -steep @ (slope @ steep / curvatures[curvatures > 0.01])
    nominal = np.append(factor[lower], slope)

    def fun(x, u):
        rows = np.bincount(lower[0], u[:-n] * x[lower[1]])
        return 0.5 * rows @ rows + u[-n:] @ x

    def maximiser(x):
        signs = np.where(x < 0, -1, 1)
        rows = np.where(factor @ x < 0, -1, 1)
        return nominal + alpha * np.append(rows[lower[0]] * signs[lower[1]], signs)

    x = cp.Variable(n)
    rows = cp.abs(factor @ x) + alpha * np.tri(n) @ cp.abs(x)
    objective = cp.sum(cp.square(rows)) / 2 + slope @ x + alpha * cp.norm1(x)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, **tight)
    box = Box(nominal - alpha, nominal + alpha)
    name = f"biquadratic {n}/{seed}"
    return Case(name, fun, x0, box, lambda x: fun(x, maximiser(x)), optimum, None, maximiser)


def _finite(name, pieces, x0, optimum):
    x0 = np.array(x0, float)
    rows = Scenarios(range(len(pieces(x0))))
    return Case(
        name, lambda x, u: pieces(x)[int(u[0])], x0, rows, lambda x: max(pieces(x)), optimum
    )


def _cb(first, x):
    return [first(*x), (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


def _rosen_suzuki(x):
    f = x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7]
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return f + 10 * np.append(0, squares @ x**2 + slopes @ x - [8, 10, 5])


def _wong(x):
    a, b, c, d, e, f, g = x
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    value += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return value + 10 * np.array([0, *limits])


def _maxquad():
    index, k = np.arange(1.0, 11), np.arange(1.0, 6)[:, None]
    upper = np.triu(np.exp(index[:, None] / index) * np.cos(index[:, None] * index), 1)
    matrices = (upper + upper.T) * np.sin(k)[:, None]
    diagonals = index / 10 * np.abs(np.sin(k)) + np.abs(matrices).sum(axis=2)
    matrices = matrices + diagonals[:, None] * np.eye(10)
    slopes = np.exp(index / k) * np.sin(index * k)
    return lambda x: (matrices @ x - slopes) @ x


def _davidon(x):
    t = 0.2 * np.arange(1, 21)
    return (x[0] + x[1] * t - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _ql(x):
    return x @ x + 10 * np.array([0, 4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1]])


def _crescent(x):
    bowl = x[0] ** 2 + (x[1] - 1) ** 2 - 1
    return [x[1] + bowl, x[1] - bowl]


def finite_cases():
    """From Lukšan and Vlček's collection (2000). The optima have further digits from SLSQP."""
    return [
        _finite("CB2", partial(_cb, lambda a, b: a**2 + b**4), [2, 2], 1.9522244939),
        _finite("CB3", partial(_cb, lambda a, b: a**4 + b**2), [2, 2], 2.0),
        _finite("DEM", lambda x: [5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]], [1, 1], -3),
        _finite("QL", _ql, [-1, 5], 7.2),
        _finite("LQ", lambda x: [-x.sum(), x @ x - 1 - x.sum()], [-0.5, -0.5], -np.sqrt(2)),
        _finite("Mifflin 1", lambda x: [-x[0], 20 * (x @ x - 1) - x[0]], [0.8, 0.6], -1),
        _finite("Crescent", _crescent, [-1.5, 2], 0),
        _finite("Rosen-Suzuki", _rosen_suzuki, [0, 0, 0, 0], -44),
        _finite("Davidon 2", _davidon, [25, 5, -5, -1], 115.7064395210),
        _finite("Wong 1", _wong, [1, 2, 0, 4, 0, 1, 1], 680.6300573744),
        _finite("Maxquad", _maxquad(), np.ones(10), -0.8414083346),
    ]


def _on_interval(name, fun, x0, low, high, optimum, bounds=None):
    """For one uncertain number: the worst case is the best of a grid, refined."""
    grid = np.linspace(low, high, 4001)

    def worst(x):
        values = fun(x, grid[None])
        i = int(values.argmax())
        around = grid[max(i - 1, 0)], grid[min(i + 1, grid.size - 1)]
        peak = minimize_scalar(lambda t: -fun(x, [t]), bounds=around, options={"xatol": 1e-10})
        return max(values[i], -peak.fun)

    return Case(name, fun, np.array(x0, float), Box(low, high), worst, optimum, bounds)


def _chebyshev(n):
    """The best approximation of tⁿ by lower powers has the error 2¹⁻ⁿ, at n + 1 points."""

    def fun(x, u):
        return (u[0] ** n - polyval(u[0], x)) ** 2

    return _on_interval(f"Chebyshev {n}", fun, np.zeros(n), -1, 1, 4.0 ** (1 - n))


def _saddle(n, m):
    """Concave in `u`, with a worst case inside the box that moves with `x`."""
    rng = np.random.default_rng([n, m])
    coupling, target = rng.normal(size=(m, n)), rng.normal(size=n)
    bend = rng.uniform(0.5, 2, m)

    def fun(x, u):
        return (x - target) @ (x - target) / 2 + u @ coupling @ x - bend @ u**2 / 2

    def worst(x):
        return fun(x, np.clip(coupling @ x / bend, -5, 5))

    best = np.linalg.solve(np.eye(n) + coupling.T / bend @ coupling, target)
    return Case(f"saddle {n}+{m}", fun, target, Box(np.full(m, -5), 5), worst, worst(best))


def _least_squares(n):
    """Residuals that an error in a ball makes longer: the worst case is `|A x - b| + r |x|`."""
    import cvxpy as cp  # noqa: PLC0415

    rng = np.random.default_rng(n)
    matrix, data = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)

    def fun(x, u):
        return np.linalg.norm(matrix @ x - data) + u @ x

    def worst(x):
        return np.linalg.norm(matrix @ x - data) + 0.7 * np.linalg.norm(x)

    x = cp.Variable(n)
    optimum = cp.Problem(cp.Minimize(cp.norm(matrix @ x - data) + 0.7 * cp.norm(x))).solve()
    return Case(f"least squares {n}", fun, np.ones(n), Ball(np.zeros(n), 0.7), worst, optimum)


def _farthest(n):
    """The centre of a box is nearest to its farthest corner; `x` and `u` are badly scaled."""
    sizes = np.geomspace(1e-3, 1e3, n)

    def worst(x):
        return np.sum((np.abs(x / sizes - 2) + 1) ** 2)

    def fun(x, u):
        return np.sum(((x - u) / sizes) ** 2)

    return Case(f"farthest corner {n}", fun, 5 * sizes, Box(sizes, 3 * sizes), worst, n)


def _ripples(x, u):
    return np.sin(x[0] - u[0]) / np.hypot(x[0], u[0])


def _absorber(x, u):
    """The amplitude of a mass with a tuned absorber of a tenth its size, at the frequency `u`."""
    damping, tuning, w = x[0], x[1], u[0]
    own = tuning**2 - w**2 + 2j * damping * tuning * w
    return np.abs(own / ((1 - w**2 + 0.2j * w) * own - 0.1 * w**2 * (own + w**2)))


def _bumps():
    """Five peaks in a square, whose heights depend on `x`: three are active at the optimum."""
    angles = 2 * np.pi * np.arange(5) / 5
    peaks = 0.65 * np.column_stack([np.cos(angles), np.sin(angles)])
    sites = np.array([[1, 0], [-0.5, 0.75**0.5], [-0.5, -(0.75**0.5)], [0.3, 0.2], [-0.2, 0]])

    def heights(x):
        return 1 + np.sum((x - sites) ** 2, axis=1)

    def fun(x, u):
        return np.max(heights(x) * np.exp(-6 * np.sum((u - peaks) ** 2, axis=1)))

    return Case(
        "five peaks", fun, np.array([2.0, 1]), Box([-1, -1], 1), lambda x: heights(x).max(), 2
    )


def other_cases():
    """Continuous sets with what the paper's problems lack."""
    return [
        _chebyshev(3),
        _chebyshev(5),
        _on_interval("ripples", _ripples, [5], 0, 10, 0.0977943, [(0.1, 10)]),
        _on_interval("absorber", _absorber, [0.5, 1], 0, 2.5, 2.6225197, [(0.01, 1), (0.1, 2)]),
        _bumps(),
        _saddle(2, 2),
        _saddle(5, 5),
        _saddle(10, 8),
        _least_squares(4),
        _least_squares(10),
        _farthest(4),
    ]
