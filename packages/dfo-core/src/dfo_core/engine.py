"""The parts for writing a solver: the driver, its protocol, and shared numerics."""

from dfo_core._checks.parameters import check_choice, check_count, check_number, override, within
from dfo_core._checks.warn import warn_caller
from dfo_core._engine.bayes.domain import Domain
from dfo_core._engine.bayes.search import BayesianSearch
from dfo_core._engine.bayes.surrogate import Readings, Surrogate
from dfo_core._engine.differences import central_differences, forward_differences
from dfo_core._engine.feasibility import default_tolerances
from dfo_core._engine.fits.jacobian import with_residual_slopes
from dfo_core._engine.former_names import Reach, Ruler, Schedule, stop_at_rest, stop_if_stationary
from dfo_core._engine.grid.grid import Grid
from dfo_core._engine.grid.steps import descend_by_moves, solve_grid_qp
from dfo_core._engine.grid.subspace import Subspace
from dfo_core._engine.merit import Merit
from dfo_core._engine.noise_estimate import noise_along, noise_near
from dfo_core._engine.problem import Archive, FrontArchive, PairArchive, Problem
from dfo_core._engine.protocol import (
    Point,
    Report,
    Request,
    Sample,
    Steps,
    Stop,
    evaluate,
    evaluate_all,
    evaluate_samples,
    given_derivatives,
    relay,
)
from dfo_core._engine.scales.function_calibration import calibrate_function
from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._engine.sqp.line_search import ArcSearch
from dfo_core._engine.sqp.linear_model import LinearModel
from dfo_core._engine.sqp.step_box import StepBox
from dfo_core._engine.sqp.violation import has_stalled, update_prices
from dfo_core._engine.weight_schedule import WeightSchedule
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.ball import minimize_in_ball
from dfo_core._numerics.bfgs import Bfgs
from dfo_core._numerics.convexify import convexify
from dfo_core._numerics.dominance import is_dominated, undominated
from dfo_core._numerics.elastic_qp import elastic_step
from dfo_core._numerics.gaussian_process import GaussianProcess
from dfo_core._numerics.noisy_quadratic import NoisyQuadratic
from dfo_core._numerics.qp import Polyhedron, solve_qp
from dfo_core._numerics.quadratic_fit import FitWeights, Quadratics, SlopeErrors, fit_quadratics
from dfo_core._numerics.regression import QuadraticTerms
from dfo_core._problem.solver_keywords import solver
from dfo_core._run.solve import solve
from dfo_core._stages.campaign import Campaign
from dfo_core._stages.grid_steps import GridSteps
from dfo_core._stages.method import Method
from dfo_core._stages.reuse import Reuse
from dfo_core._stages.safety import Safety
from dfo_core._stages.scales import Scales
from dfo_core._stages.success_test import SuccessTest

__all__ = [
    "ArcSearch",
    "Archive",
    "Array",
    "BayesianSearch",
    "Bfgs",
    "Campaign",
    "Domain",
    "FitWeights",
    "FrontArchive",
    "GaussianProcess",
    "Grid",
    "GridSteps",
    "LinearModel",
    "Mask",
    "Merit",
    "Method",
    "NoisyQuadratic",
    "PairArchive",
    "Point",
    "Polyhedron",
    "Problem",
    "QuadraticTerms",
    "Quadratics",
    "Reach",
    "Readings",
    "Report",
    "Request",
    "Reuse",
    "Ruler",
    "Safety",
    "Sample",
    "Scales",
    "Schedule",
    "SlopeErrors",
    "StepBox",
    "Steps",
    "Stop",
    "Subspace",
    "SuccessTest",
    "Surrogate",
    "VariableScales",
    "WeightSchedule",
    "calibrate_function",
    "central_differences",
    "check_choice",
    "check_count",
    "check_number",
    "convexify",
    "default_tolerances",
    "descend_by_moves",
    "elastic_step",
    "evaluate",
    "evaluate_all",
    "evaluate_samples",
    "fit_quadratics",
    "forward_differences",
    "given_derivatives",
    "has_stalled",
    "is_dominated",
    "minimize_in_ball",
    "noise_along",
    "noise_near",
    "override",
    "relay",
    "solve",
    "solve_grid_qp",
    "solve_qp",
    "solver",
    "stop_at_rest",
    "stop_if_stationary",
    "undominated",
    "update_prices",
    "warn_caller",
    "with_residual_slopes",
    "within",
]
