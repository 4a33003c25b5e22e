"""The test of whether a run has reached the user's `target`."""

import math

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.problem import Problem
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Settings
from dfo_core._run.result_builder import ResultBuilder

# A run may reach its target before it has fitted the default tolerance to each constraint. So a
# violation must also be below this share of the largest value that the constraint has had.
_OF_LARGEST = 1e-5


class TargetTest:
    """The point that the run would return must be feasible, and low enough despite its error."""

    def __init__(self, method: Method, settings: Settings) -> None:
        self._method, self._settings = method, settings
        self._largest: Array | float = 0.0
        self._count = 0

    def is_met(self, problem: Problem, builder: ResultBuilder) -> bool:
        point = builder.point
        if not (point.f < math.inf and point.violation <= self._settings.feasibility_tol):
            return False
        highest = builder.users_values(point)[0] + self._error(problem, builder)
        return highest <= self._settings.target and self._is_clearly_feasible(problem, builder)

    def _error(self, problem: Problem, builder: ResultBuilder) -> float:
        """How far the true objective may be above the value; NaN while that is unknown."""
        method, last, error = self._method, builder.last, 0.0
        if last is None and (builder.log.is_sampled or method.safe):
            return math.nan
        if last is not None and last.objective_error is not None:
            error = last.objective_error
        elif builder.log.is_sampled:
            return math.nan
        if last is not None and last.noise is not None:
            error = max(error, float(last.noise[0, 0]))
        if method.stated_noise is not None:
            error = max(error, float(problem.per_output(method.stated_noise, "noise")[0]))
        return error * problem.value_scale

    def _is_clearly_feasible(self, problem: Problem, builder: ResultBuilder) -> bool:
        point, log = builder.point, builder.log
        if not point.violation or self._settings.is_tolerance_given:
            return True
        values = np.abs(log.records.rows(self._count, log.records.count)[:, 2:])
        self._largest = np.fmax(self._largest, np.fmax.reduce(values, axis=0, initial=0.0))
        self._count = log.records.count
        violations = problem.violations(point.c) / log.scales.factors[1:]
        return bool((violations <= _OF_LARGEST * self._largest).all())
