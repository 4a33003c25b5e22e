"""What the outer loop asks of a search for the worst case."""

import math
from dataclasses import dataclass, field

from dfo_minimax._values.design import Design
from dfo_minimax._values.working_set import Scenario


@dataclass(eq=False)
class SearchRequest:
    """A search for the worst case at `design`, in iteration `number`.

    It may stop once a value exceeds `goal`, and need not resolve less than `accuracy`. It lists in
    `moves` the active scenarios whose worst case has moved smoothly, each with its successor.
    """

    design: Design
    number: int
    goal: float = math.inf
    accuracy: float = 0.0
    is_thorough: bool = False
    moves: list[tuple[Scenario, Scenario]] = field(default_factory=list)

    @property
    def exceeds_goal(self) -> bool:
        return self.design.worst > self.goal
