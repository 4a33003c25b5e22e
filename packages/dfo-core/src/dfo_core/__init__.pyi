from . import engine
from ._ask_tell import AskTell, Trial
from ._check_point import PointCheck, check_point
from ._command import Command
from ._estimate_noise import estimate_noise
from ._history import Evaluation, History
from ._journal_records import read_journal
from ._kkt import (
    bound_criticality,
    constraint_violation,
    estimate_multipliers,
    kkt_residual,
)
from ._linearization import Linearization
from ._model_measures import (
    feasibility_measure,
    linearized_criticality,
    minimax_stationarity,
    optimality_measure,
)
from ._noise_bounds import Noise
from ._options import Options
from ._outputs import EvaluationFailed, Outputs
from ._plot import plot_history
from ._result import Result
from ._status import Status

__all__ = [
    "AskTell",
    "Command",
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
    "Trial",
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
    "plot_history",
    "read_journal",
]
