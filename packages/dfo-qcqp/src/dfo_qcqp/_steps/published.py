"""The published steps: (SP1) in epigraph form, the width (9), and both termination tests.

The epigraph's variable γ starts with as much slack as the nearest constraint has. A share of each
slack, plus a few times the measurement error, stays unused. (SP2) is solved by bisection, without
counting the multipliers of bounds and linear constraints.
"""

import math

import numpy as np
from scipy.optimize import lsq_linear

from dfo_core.engine import Array, Mask, Steps
from dfo_qcqp._certificate import outward_normals
from dfo_qcqp._gradients import needed_slack
from dfo_qcqp._parameters import Parameters
from dfo_qcqp._safety.proven_bounds import ProvenBound, lengths_of
from dfo_qcqp._safety.safe_sampler import RESERVE, SafeSampler
from dfo_qcqp._stopping import StoppingRule
from dfo_qcqp._subproblem import Solution, Subproblem, SubproblemSolver, absorb_error

# After a point that failed, these shares of the step are tried.
_RETRIES = (1.0, 0.7, 0.4, 0.1, 0.01)


class PublishedSteps:
    """The variables are `(x, γ)`, and the first row is `f(x) - γ <= 0`, which needs no sample."""

    patience = 30

    def __init__(
        self, sampler: SafeSampler, parameters: Parameters, solve: SubproblemSolver
    ) -> None:
        self._sampler, self._parameters, self._solve = sampler, parameters, solve
        self._limit, self._count = parameters.multiplier_bound, 0
        self._unknown = ~sampler.linear
        self._record = math.inf
        self._level: float | None = None
        self._solved: tuple[Subproblem, Solution] | None = None
        self.multipliers = np.zeros(sampler.linear.size - 1)
        self._guess = np.zeros(sampler.stretch.size + 1), np.append(1.0, self.multipliers)
        self.may_stop = False

    def width(self, bound: ProvenBound, eta: float) -> float:
        """ν of (9), with k counted from 1."""
        lipschitz, smoothness, size = self._constants()
        slack = self._slack(bound)[self._unknown].min()
        alpha = math.sqrt(size) * smoothness.max() / 2
        accurate = eta / (12 * alpha * smoothness.size * self._limit)
        self._count += 1
        safe = slack / lipschitz.max() / math.sqrt(size)
        return float(np.nanmin([safe, 1 / self._count, accurate]))

    def plan(self, bound: ProvenBound) -> None:
        """Solve (SP1). Its set (8) is narrowed by the error that noise and rounding add."""
        sampler, g, slack = self._sampler, bound.gradients, self._slack(bound)
        below, above = sampler.box(bound.point)
        up = np.append(np.zeros(below.size), 1.0)
        error = 2 * lengths_of(g.noise_error) + sampler.constants.smoothness * bound.drift
        length = math.sqrt(self._guess[0] @ self._guess[0]) or 0.01
        usable = (1 - 2 * RESERVE) * (slack - np.minimum(needed_slack(bound, length), slack / 2))
        taken, added = absorb_error(error, usable, length, sampler.linear)
        subproblem = Subproblem(
            gradient=up,
            hessian=2 * self._parameters.regularization * np.eye(up.size),
            rows=np.column_stack([g.matrix, np.append(-1.0, np.zeros(slack.size - 1))]),
            bend=2 * sampler.constants.smoothness + added,
            slack=usable - taken,
            box=(np.append(below, -np.inf), np.append(above, np.inf)),
            guess=self._guess,
            accuracy=1e-8,
        )
        solution = self._solve(subproblem)
        self._solved, self.may_stop = solution and (subproblem, solution), False
        if solution is not None:
            self._guess = solution
            self._adopt(solution[1])

    def advance(self, bound: ProvenBound, stopping: StoppingRule) -> Steps[ProvenBound]:
        """Sample the solution of (SP1), and apply Lines 6 to 11."""
        if self._solved is None or self._level is None:
            return bound
        (subproblem, (step, _)), sampler = self._solved, self._sampler
        share = min(1.0, float(bound.reach(step[None, :-1], (1 - RESERVE) * bound.slack)[0]))
        if math.sqrt(step @ step) <= self._shortest_step(stopping.tol):
            self._test_multipliers(subproblem, step, bound, stopping.tol)
        changes = sampler.constants.changes
        is_lower = self._level < self._record - 4 * bound.value_error[0]
        if is_lower and bound.gradients.matrix[0].any():
            self._record, stopping.idle = self._level, 0  # The objective is γ.
        for retry in _RETRIES:
            moved = yield from sampler.move(bound, retry * share * step[:-1])
            level = self._level + retry * share * step[-1]
            if moved is not None and moved.values[0] <= self._level + bound.value_error[0]:
                self._level = max(level, moved.values[0] + moved.value_error[0])
                return moved
            if sampler.constants.changes > changes:
                return bound
        self._level = max(self._level + step[-1], bound.values[0] + bound.value_error[0])
        return bound

    def _adopt(self, duals: Array) -> None:
        """The multipliers of the user's problem are relative to that of the epigraph."""
        if duals[0] > 0:
            self.multipliers = duals[1:] / duals[0]

    def _constants(self) -> tuple[Array, Array, int]:
        """L and M of the unknown rows, and the dimension, all with γ."""
        constants = self._sampler.constants
        lipschitz = np.append(math.hypot(constants.lipschitz[0], 1.0), constants.lipschitz[1:])
        size = self._sampler.stretch.size + 1
        return lipschitz[self._unknown], constants.smoothness[self._unknown], size

    def _slack(self, bound: ProvenBound) -> Array:
        """The paper leaves the first γ open. It starts as far inside as the nearest constraint."""
        slack, highest = bound.slack, bound.values[0] + bound.value_error[0]
        if self._level is None:
            unknown = slack[self._sampler.unknown]
            self._level = highest + float(unknown.min() if unknown.size else 1.0)
        slack[0] = max(self._level - highest, 0.0)
        return slack

    def _shortest_step(self, eta: float) -> float:
        """ξ of (13)."""
        lipschitz, smoothness, size = self._constants()
        steepest = (math.sqrt(size) / 2 + 2) * smoothness.max() + 2 * lipschitz.max()
        mu, limit = self._parameters.regularization, self._limit
        divisor = max(60 * limit * smoothness.sum(), 12 * mu, 4 * limit * steepest)
        return min(eta / float(divisor), 1.0)

    def _test_multipliers(self, p: Subproblem, step: Array, bound: ProvenBound, eta: float) -> None:
        """Line 8, with Remark 4 where it fails."""
        normals = outward_normals(self._sampler.problem, bound.point.x)
        gradients = p.rows + 2 * p.bend[:, None] * step
        columns = np.hstack([gradients.T, np.vstack([normals, 0 * normals[:1]])])
        proxies = p.rows @ step + p.bend * (step @ step) - self._slack(bound)
        caps = np.append(eta / 2 / np.abs(proxies), np.full(normals.shape[1], np.inf))
        counted = np.append(self._unknown, np.zeros(normals.shape[1], bool))
        found = least_multipliers(p.gradient + p.hessian @ step, columns, caps, counted, eta / 2)
        if found is None:
            return
        largest = float(found[counted].max())
        self.may_stop = largest <= 2 * self._limit
        if self.may_stop:
            self._adopt(found[: proxies.size])
        else:
            self._limit = self._parameters.growth * largest


def least_multipliers(
    gradient: Array, columns: Array, caps: Array, counted: Mask, radius: float
) -> Array | None:
    """(SP2): `0 <= λ <= caps` with `|gradient + columns @ λ| <= radius`, least in its maximum.

    Only the `counted` entries enter the maximum, which is found by bisection.
    """

    def fit(most: float) -> Array | None:
        upper = np.maximum(np.where(counted, np.minimum(caps, most), caps), 1e-300)
        found = lsq_linear(columns, -gradient, (0 * gradient[0], upper), "bvls", tol=1e-14).x
        found = np.clip(found, 0.0, upper)
        return found if np.linalg.norm(gradient + columns @ found) <= radius else None

    if not np.isfinite(columns).all() or (best := fit(math.inf)) is None:
        return None
    low = 0.0
    for _ in range(30):
        high = float(best[counted].max())
        if high - low <= 1e-3 * high:
            break
        found = fit((low + high) / 2)
        low, best = ((low + high) / 2, best) if found is None else (low, found)
    return best
