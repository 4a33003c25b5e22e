"""All that a study file or a parameter file of NOMAD's says, in one form."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Description
from dfo_core._programs.batch_program import BatchProgram
from dfo_core._programs.template_program import TemplateProgram

DEFAULT_SOLVER, FRONT_SOLVER = "log_ds", "pareto_front"


@dataclass(frozen=True)
class Setup:
    """`keywords` are the solver's, less those for the variables. `notes` are shown once."""

    description: Description
    program: TemplateProgram | BatchProgram
    keywords: dict[str, Any]
    solver: str = DEFAULT_SOLVER
    notes: list[str] = field(default_factory=list)
    history_file: Path | None = None
    solution_file: Path | None = None
    # The path of NOMAD's cache file, and what reads its rows of variables and outputs.
    cache: tuple[Path, Callable[[], Array]] | None = None
    # What may be the cause if the start fails.
    hint: str = ""
    writes_infeasible: bool = False

    @property
    def solver_name(self) -> str:
        """With several goals, the default solver stands for its search for a front."""
        is_front = self.solver == DEFAULT_SOLVER and len(self.description.goals) > 1
        return FRONT_SOLVER if is_front else self.solver
