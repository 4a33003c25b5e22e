"""The merit function, and the rules for its penalty."""

import math

import numpy as np

from dfo_core.engine import Array, LinearModel, Problem, update_prices
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.subproblem import Direction

# The default changes to the published merit after this many iterations, as the theorems need.
_PRICED_ITERATIONS = 1000
# The default chooses its prices from the multipliers, and they need only be positive.
_LEAST_PRICE = 1e-100


class Penalty:
    """The published merit is `f + value * max(violations)`; `value` is π or ρ.

    The default begins `has_prices`: `f + value * (prices @ violations)`, with prices that follow
    the multipliers. Then the constraints' units do not matter, and the noise of one constraint is
    not charged at the price of all.
    """

    def __init__(self, preset: Parameters, problem: Problem) -> None:
        self._preset, self._problem = preset, problem
        self.has_prices, self._updates = not preset.paper, 0
        given = preset.initial_penalty
        self._least = _LEAST_PRICE if given is None else given / problem.value_scale
        self.reset()

    def reset(self) -> None:
        least = self._least
        self.value = 1.0 if self.has_prices else least
        self._prices = np.full(self._problem.start.c.size, least)

    def merit(self, model: LinearModel, f: float, c: Array) -> float:
        if not c.size or f == math.inf:
            return f
        return f + self.value * self._measure(self._problem.violations(c + model.margins))

    def noise(self, levels: Array) -> float:
        """ε_R: the bound on the merit's error."""
        return float(levels[0]) + self.value * self._measure(levels[1:])

    def update(self, model: LinearModel, direction: Direction) -> float:
        """Raise the penalty if the step needs it, and return the predicted decrease."""
        preset, violations = self._preset, self._problem.violations
        self._updates += 1
        self.has_prices &= self._updates <= _PRICED_ITERATIONS
        if self.has_prices:
            needed = np.maximum(np.abs(direction.multipliers), self._least)
            self.value, self._prices = 1.0, update_prices(self._prices, needed)
        c, changes = model.point.c + model.margins, model.slopes @ direction.step
        gain = self._measure(violations(c)) - self._measure(violations(c + changes[1:]))
        slope = float(changes[0])
        rise = slope + direction.curvature / 2
        if preset.penalty_share is None:
            if 0 < gain < rise / self.value:  # (11) fails
                self.value = max(rise / gain, 2 * self.value)
            return self.value * gain - slope
        if 0 < (1 - preset.penalty_share) * gain < rise / self.value:  # (2.10) fails
            self.value = max(rise / ((1 - preset.penalty_share) * gain), 1.1 * self.value)
        return self.value * gain - rise

    def _measure(self, amounts: Array) -> float:
        return float(self._prices @ amounts if self.has_prices else amounts.max(initial=0.0))
