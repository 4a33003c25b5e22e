"""What the driver is told of the design that the run would return."""

import math
from typing import Any

import numpy as np

from dfo_core.engine import Array, Point, Problem, Report
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design
from dfo_minimax._values.merit import Merit


def report_design(
    design: Design, active: list[Array], domain: Domain, merit: Merit, problem: Problem
) -> Report:
    """The driver knows one tolerance, so each violation is weighted to make that its own."""
    worst_case = next(iter(design.unsafe.values()), design.worst_case)
    robust, violations = design.outputs[1:], merit.violations(design)
    extras: dict[str, Any] = {
        "worst_case": worst_case.copy(),
        "scenarios": domain.distinct([worst_case, *design.highest(active)]),
        "worst_ineq": np.array([other.worst for other in robust]),
        "worst_ineq_cases": np.array([other.worst_case for other in robust]).reshape(
            -1, domain.size
        ),
        "maxcv": float(violations.max(initial=0.0)),
    }
    tolerance = problem.feasibility_tol
    weights = np.where(merit.tolerances == tolerance, 1.0, tolerance / merit.tolerances)
    c, violation = design.c * weights[len(robust) :], float((violations * weights).max(initial=0.0))
    point = Point(design.x, math.inf if design.unsafe else design.worst, c, violation)
    return Report(point, extras=extras, counts=False)
