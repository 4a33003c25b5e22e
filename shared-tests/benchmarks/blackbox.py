"""What a solver sees of a problem. The counting is done here, never by the solver."""

import hashlib
from time import perf_counter

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from benchmarks.units import Units

FAILURE_RATE = 0.05
NOISE = 1e-3


class BudgetSpentError(Exception):
    """The solver asked for one point more than its budget."""


class BlackBox:
    """Counts distinct points, spoils their values as the mode says, and times itself.

    Fixed variables are taken out, because SciPy's COBYLA raises on them.
    """

    def __init__(self, case, mode, budget, seed=None):
        self.case, self.mode, self.budget = case, mode, budget
        self.free = case.lower < case.upper
        self.units = Units(case, seed) if mode == "units" else None
        shown = self.units or case
        self._start, self.x0 = shown.x0, shown.x0[self.free]
        self.bounds = Bounds(shown.lower[self.free], shown.upper[self.free])
        self.integrality = np.isin(np.arange(case.x0.size), case.integers)[self.free]
        self.seconds, self.seconds_allowed = 0.0, 75
        self.truth = []  # (objective, summed violation) of each point, free of noise
        self.objective_read = set()
        self.status = None  # Only our solvers give one.
        self._seen, self._ineq = {}, slice(1, 1 + case.n_ineq)
        if mode == "hidden":
            self._limits = np.maximum(case.outputs(case.x0)[self._ineq], 0)

    @property
    def points(self):
        """The distinct points so far, in order."""
        return [np.frombuffer(key) for key in self._seen]

    def full(self, x):
        """The solver's point in the problem's own variables."""
        point = self._start.copy()
        point[self.free] = x
        return self.units.to_problem(point) if self.units else point

    def read(self, x, part):
        started = perf_counter()
        try:
            x = np.asarray(x, dtype=float)
            x = (np.where(self.integrality, np.rint(x), x) if self.case.integers else x) + 0.0
            key = x.tobytes()
            if key not in self._seen:
                if len(self.truth) >= self.budget:
                    raise BudgetSpentError
                self._seen[key] = len(self.truth), self._evaluate(x)
            index, outputs = self._seen[key]
            if not part.start:
                self.objective_read.add(index)
            return outputs[part].copy()
        finally:
            self.seconds += perf_counter() - started

    def _evaluate(self, x):
        point = self.full(x)
        outputs = self.case.outputs(point)
        if self.mode in ("failing", "noisy"):
            digest = hashlib.sha256(x.tobytes()).digest()
            rng = np.random.default_rng(int.from_bytes(digest[:8]))
        if self.mode == "failing" and rng.random() < FAILURE_RATE and np.any(x != self.x0):
            outputs = np.full_like(outputs, np.nan)
        if self.mode == "hidden" and (outputs[self._ineq] > self._limits).any():
            outputs = np.full_like(outputs, np.nan)
        self.truth.append((outputs[0], self.violations(point, outputs).sum()))
        if self.mode == "noisy":
            outputs = outputs + rng.uniform(-NOISE, NOISE, outputs.size)
        if self.mode == "printed":
            outputs = np.array([float(f"{value:.5e}") for value in outputs])
        if self.units:
            outputs = np.append(self.units.factor * float(outputs[0]), outputs[1:])
        return outputs

    def violations(self, point, outputs):
        outside = np.maximum(np.maximum(self.case.lower - point, point - self.case.upper), 0)
        return np.concatenate([self.case.violations(outputs), outside])

    def objective(self, x):
        return self.read(x, slice(0, 1))[0]

    def ineq(self, x):
        return self.read(x, slice(1, 1 + self.case.n_ineq))

    def eq(self, x):
        return self.read(x, slice(1 + self.case.n_ineq, None))

    @property
    def constraints(self):
        ineq = [NonlinearConstraint(self.ineq, -np.inf, 0)] if self.case.n_ineq else []
        return ineq + ([NonlinearConstraint(self.eq, 0, 0)] if self.case.n_eq else [])
