"""What the dfo solvers share: outputs, results, and measures of stationarity.

The parts for writing a solver are in `dfo_core.engine`.
"""

from dfo_core import engine
from dfo_core._check_point import PointCheck, check_point
from dfo_core._estimate_noise import estimate_noise
from dfo_core._history import Evaluation, History
from dfo_core._kkt import (
    bound_criticality,
    constraint_violation,
    estimate_multipliers,
    kkt_residual,
)
from dfo_core._linearization import Linearization
from dfo_core._model_measures import (
    feasibility_measure,
    linearized_criticality,
    minimax_stationarity,
    optimality_measure,
)
from dfo_core._noise_bounds import Noise
from dfo_core._options import Options
from dfo_core._outputs import EvaluationFailed, Outputs
from dfo_core._result import Result
from dfo_core._status import Status

__all__ = [
    "Evaluation",
    "EvaluationFailed",
    "History",
    "Linearization",
    "Noise",
    "Options",
    "Outputs",
    "PointCheck",
    "Result",
    "Status",
    "bound_criticality",
    "check_point",
    "constraint_violation",
    "engine",
    "estimate_multipliers",
    "estimate_noise",
    "feasibility_measure",
    "kkt_residual",
    "linearized_criticality",
    "minimax_stationarity",
    "optimality_measure",
]
