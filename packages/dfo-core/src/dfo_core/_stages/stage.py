"""What a stage is, and the state of the run that the stages work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from dfo_core._engine.protocol import Point, Steps, Stop
from dfo_core._engine.success.check import Finding
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.options import Settings
from dfo_core._problem.variables import SearchSpace
from dfo_core._stages.scaled_run import ScaledRun

# Tests a point, given the sizes of the variables and the finding of a test nearby.
Check: TypeAlias = Callable[[Point, Array, Finding | None], Steps[Finding]]


class Start(Enum):
    """Why an algorithm is started."""

    FIRST = auto()
    AT_REST = auto()
    """A first start that is thought to be a minimum already, so that it is tested first."""
    BETTER_POINT = auto()
    SHORTER_STEPS = auto()


@dataclass(frozen=True)
class Search:
    """An algorithm within some stages: how it is run, and how a point of its is tested.

    One that `needs_variables` is not run where the bounds fix them all.
    """

    run: Callable[[Start], Steps[Stop]]
    check: Check
    needs_variables: bool = True


class Stage:
    """A wrapper around an algorithm. It holds no state of a run."""

    def _admit(
        self, name: str, space: SearchSpace, constraints: Sequence[Constraint], settings: Settings
    ) -> Settings:
        """Refuse the input that it cannot honour, before any evaluation, and amend the settings."""
        return settings

    def _wrap(self, run: ScaledRun, inner: Search) -> Search:
        """Called once the start is evaluated."""
        raise NotImplementedError
