"""`stochastic_sqp` with `data=` beside SLSQP with full gradients, on logistic regressions.

A pass is one value or one gradient of every row.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from scipy.special import expit

from benchmarks.tables import print_table

ACCURACY = 1e-6
SETTINGS = [(5, "ball"), (10, "ball"), (20, "ball"), (50, "ball")]
SETTINGS += [(10, "linear"), (20, "correlated"), (10, "rare")]


def loss(w, rows):
    return np.logaddexp(0, -rows[1] * (rows[0] @ w))


def loss_gradient(w, rows):
    return (-rows[1] * expit(-rows[1] * (rows[0] @ w)))[:, None] * rows[0]


class Logistic:
    """The weights lie in a ball, or under "linear" constraints. A "rare" feature is mostly zero."""

    def __init__(self, size, kind, rows=100_000):
        rng, self.rows, self.x0 = np.random.default_rng(size), rows, np.zeros(size)
        features = rng.normal(size=(rows, size))
        if kind == "correlated":
            rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
            features = features @ (rotation * np.geomspace(0.1, 3, size)).T
        if kind == "rare":
            features[:, 0] = 5 * (rng.random(rows) < 20 / rows)
        truth = rng.normal(size=size)
        self.data = features, np.where(rng.random(rows) < expit(features @ truth), 1.0, -1.0)
        self._most = truth @ truth * (4 if kind == "rare" else 0.5)
        self.constraint = NonlinearConstraint(lambda w: w @ w, -np.inf, self._most, lambda w: 2 * w)
        if kind == "linear":
            self.constraint = LinearConstraint(np.ones((1, size)), 1, 1)

    def mean(self, w):
        return loss(w, self.data).mean()

    def is_solved(self, w):
        is_linear = isinstance(self.constraint, LinearConstraint)
        violation = abs(w.sum() - 1) if is_linear else w @ w - self._most
        return violation <= ACCURACY and abs(self.mean(w) - self._slsqp[0]) <= ACCURACY

    @cached_property
    def _slsqp(self):
        """The optimum; and each iterate, with the passes that led to it."""
        calls, trace = [], []

        def gradient(w):
            trace.append((len(calls) + len(trace), w.copy()))
            return loss_gradient(w, self.data).mean(axis=0)

        result = minimize(
            lambda w: calls.append(w) or self.mean(w),
            self.x0,
            jac=gradient,
            constraints=self.constraint,
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 500},
        )
        return result.fun, trace

    def slsqp_passes(self):
        return self._first_solved(self._slsqp[1])

    def our_passes(self, seed=0):
        """And the result."""
        from dfo_sqp import stochastic_sqp  # noqa: PLC0415

        trace = []
        result = stochastic_sqp(
            loss,
            self.x0,
            jac=loss_gradient,
            data=self.data,
            constraints=self.constraint,
            seed=seed,
            callback=lambda intermediate_result: trace.append(
                (intermediate_result.nfev / self.rows, intermediate_result.x)
            ),
        )
        return self._first_solved([*trace, (result.nfev / self.rows, result.x)]), result

    def _first_solved(self, trace):
        return next((passes for passes, w in trace if self.is_solved(w)), np.inf)


def configure(parser):
    parser.add_argument("--seed", type=int, default=0)


def main(arguments):
    rows = []
    for size, kind in SETTINGS:
        case = Logistic(size, kind)
        passes, result = case.our_passes(arguments.seed)
        end = f"{result.nfev / case.rows:.1f}, {result.status.name}"
        rows.append([size, kind, f"{passes:.1f}", end, case.slsqp_passes()])
    print_table(["n", "Kind", "Passes to 1e-6", "It stops after", "SLSQP"], rows)
