"""Earlier names of public classes, which programs may still use."""

from dfo_core._engine.sqp.step_box import StepBox
from dfo_core._engine.variable_scales import VariableScales
from dfo_core._engine.weight_schedule import WeightSchedule

Ruler, Schedule = VariableScales, WeightSchedule


class Reach(StepBox):
    """`StepBox`, with the earlier name of its first argument."""

    def __init__(self, ruler: VariableScales, most: float, least: float = 0.0) -> None:
        super().__init__(ruler, most, least)
