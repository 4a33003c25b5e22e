"""The merit function, and the rules for its penalty."""

import math

import numpy as np

from dfo_core.engine import Array, Problem
from dfo_sqp._parameters import Rules
from dfo_sqp._step.derivatives import Tangent
from dfo_sqp._step.subproblem import Direction

# The default changes to the published merit after this many iterations, as the theorems need.
_ITEMISED_ITERATIONS = 1000


class Penalty:
    """The published merit is `f + value * max(violations)`; `value` is π or ρ.

    The default begins `is_itemised`: `f + value * (prices @ violations)`, with prices that follow
    the multipliers. Then the constraints' units do not matter, and the noise of one constraint is
    not charged at the price of all.
    """

    def __init__(self, rules: Rules, problem: Problem) -> None:
        self._rules, self._problem = rules, problem
        self.is_itemised, self._updates = not rules.paper, 0
        self.reset()

    def reset(self) -> None:
        least = self._rules.initial_penalty
        self.value = 1.0 if self.is_itemised else least
        self._prices = np.full(self._problem.start.c.size, least)

    def merit(self, tangent: Tangent, f: float, c: Array) -> float:
        if not c.size or f == math.inf:
            return f
        return f + self.value * self._measure(self._problem.violations(c + tangent.margins))

    def noise(self, levels: Array) -> float:
        """ε_R: the bound on the merit's error."""
        return float(levels[0]) + self.value * self._measure(levels[1:])

    def update(self, tangent: Tangent, direction: Direction) -> float:
        """Raise the penalty if the step needs it, and return the predicted decrease."""
        rules, violations = self._rules, self._problem.violations
        self._updates += 1
        self.is_itemised &= self._updates <= _ITEMISED_ITERATIONS
        if self.is_itemised:
            needed = np.maximum(np.abs(direction.multipliers), rules.initial_penalty)
            self.value = 1.0
            self._prices = np.maximum(1.1 * needed, (self._prices + needed) / 2)  # Powell's rule
        c, changes = tangent.point.c + tangent.margins, tangent.slopes @ direction.step
        gain = self._measure(violations(c)) - self._measure(violations(c + changes[1:]))
        slope = float(changes[0])
        rise = slope + direction.curvature / 2
        if rules.penalty_share is None:
            if 0 < gain < rise / self.value:  # (11) fails
                self.value = max(rise / gain, 2 * self.value)
            return self.value * gain - slope
        if 0 < (1 - rules.penalty_share) * gain < rise / self.value:  # (2.10) fails
            self.value = max(rise / ((1 - rules.penalty_share) * gain), 1.1 * self.value)
        return self.value * gain - rise

    def _measure(self, amounts: Array) -> float:
        return float(self._prices @ amounts if self.is_itemised else amounts.max(initial=0.0))
