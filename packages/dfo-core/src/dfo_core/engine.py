"""The parts for writing a solver: the driver, its protocol, and shared numerics."""

from dfo_core._arrays import Array, Mask
from dfo_core._ball import minimize_in_ball
from dfo_core._bfgs import Bfgs
from dfo_core._calls import Sample, evaluate_samples, given_derivatives
from dfo_core._differences import central_differences, forward_differences
from dfo_core._elastic import elastic_step
from dfo_core._merit import Merit
from dfo_core._noise import noise_along, noise_near
from dfo_core._options import solver
from dfo_core._parameters import check_choice, check_count, check_number, override, within
from dfo_core._protocol import (
    Archive,
    Method,
    Point,
    Problem,
    Report,
    Request,
    Steps,
    Stop,
    evaluate,
    evaluate_all,
)
from dfo_core._qp import Polyhedron, solve_qp
from dfo_core._reach import Reach
from dfo_core._rest import stop_at_rest, stop_if_stationary
from dfo_core._ruler import Ruler
from dfo_core._schedule import Schedule
from dfo_core._solve import solve
from dfo_core._warn import warn_caller

__all__ = [
    "Archive",
    "Array",
    "Bfgs",
    "Mask",
    "Merit",
    "Method",
    "Point",
    "Polyhedron",
    "Problem",
    "Reach",
    "Report",
    "Request",
    "Ruler",
    "Sample",
    "Schedule",
    "Steps",
    "Stop",
    "central_differences",
    "check_choice",
    "check_count",
    "check_number",
    "elastic_step",
    "evaluate",
    "evaluate_all",
    "evaluate_samples",
    "forward_differences",
    "given_derivatives",
    "minimize_in_ball",
    "noise_along",
    "noise_near",
    "override",
    "solve",
    "solve_qp",
    "solver",
    "stop_at_rest",
    "stop_if_stationary",
    "warn_caller",
    "within",
]
