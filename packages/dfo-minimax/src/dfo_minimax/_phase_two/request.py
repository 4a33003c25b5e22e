"""What the outer loop asks of a search for the worst case."""

import math
from dataclasses import dataclass, field

from dfo_core.engine import Array
from dfo_minimax._values.design import Design


@dataclass(eq=False)
class SearchRequest:
    """A search for the worst case at `design`, in iteration `number`.

    It may stop once a value exceeds `goal`, and need not resolve less than `accuracy`. The
    searches for the outputs of a design share the batches of random `samples`.
    """

    design: Design
    number: int
    goal: float = math.inf
    accuracy: float = 0.0
    is_thorough: bool = False
    samples: list[list[Array]] = field(default_factory=list)

    @property
    def exceeds_goal(self) -> bool:
        return self.design.worst > self.goal
