"""An algorithm with the stages that wrap it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dfo_core._engine.method import Traits
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps, Stop
from dfo_core._stages.grid_steps import GridSteps
from dfo_core._stages.safety import Safety
from dfo_core._stages.scales import Scales
from dfo_core._stages.stage import Stage
from dfo_core._stages.success_test import SuccessTest


@dataclass(frozen=True, kw_only=True)
class Method(Traits):
    """An algorithm, with what the driver must know about it before any evaluation."""

    stages: Sequence[Stage] | None = None
    """What wraps the algorithm, the outermost first: some of `Safety`, `Campaign`, `SuccessTest`,
    `Reuse`, `Scales` and `GridSteps`, in that order. Without it, the next flags choose them."""
    safe: bool = False
    """Stands for `Safety()`, and no `Scales`."""
    verifies: bool = False
    """Stands for `SuccessTest()`."""
    calibrates: bool = True
    normalizes: bool = False
    starts_with_slopes: bool = False
    """These three stand for `Scales(normalizes, starts_with_slopes)`."""
    continuous: Callable[[Problem], Steps[Stop]] | None = None
    searches_grid: bool = False
    """These two stand for `GridSteps(continuous, searches_grid)`."""

    @cached_property
    def _stages(self) -> Sequence[Stage]:
        if self.stages is not None:
            return self.stages
        stages = (
            self.safe and Safety(),
            self.verifies and SuccessTest(),
            self.calibrates and not self.safe and Scales(self.normalizes, self.starts_with_slopes),
            self.continuous and GridSteps(self.continuous, self.searches_grid),
        )
        return [stage for stage in stages if isinstance(stage, Stage)]

    def _has(self, kind: type[Stage]) -> bool:
        return any(isinstance(stage, kind) for stage in self._stages)
