from . import engine
from ._cli.study import Study
from ._engine.status import Status
from ._journal.reader import read_journal
from ._measures.kkt import (
    bound_criticality,
    constraint_violation,
    estimate_multipliers,
    kkt_residual,
)
from ._measures.linearization import Linearization
from ._measures.subproblems import (
    feasibility_measure,
    linearized_criticality,
    minimax_stationarity,
    optimality_measure,
)
from ._problem.options import Options
from ._problem.outputs import EvaluationFailed, Outputs
from ._programs.command import Command
from ._results.history import Evaluation, History
from ._results.noise import Noise
from ._results.result import Result
from ._run.ask_tell import AskTell
from ._run.check_point import PointCheck, check_point
from ._run.estimate_noise import estimate_noise
from ._run.plot_history import plot_history
from ._run.trials import Trial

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
    "Study",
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
