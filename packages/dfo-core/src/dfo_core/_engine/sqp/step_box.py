"""The box around the step of a line-search method."""

import numpy as np

from dfo_core._engine.scales.variable_scales import VariableScales
from dfo_core._numerics.arrays import Array

# A first step moves a variable by at most this many times its size.
_FIRST = 3.0
# A move of this share of the box is held by it. A relaxed step uses only most of the box.
_HELD = 0.7
# A variable that a small box holds back so many times in a row is larger than it was taken for.
_STREAK = 5


class StepBox:
    """How far each variable may move in one step, which follows what the line search accepts.

    The box stays between `least` and `most` times the sizes that `scales` gives.
    """

    def __init__(self, scales: VariableScales, most: float, least: float = 0.0) -> None:
        self._scales, self._most, self._least = scales, most, least
        self.reset()

    def reset(self) -> None:
        """Return to the first box."""
        self._share, self._streaks = min(_FIRST, self._most), np.zeros(1)

    def at(self, x: Array) -> Array:
        """The longest move of each variable from `x`."""
        return self._share * self._scales.sizes(x)

    def adapt(self, x: Array, move: Array, length: float) -> None:
        """Learn from an accepted `move` from `x`, which was `length` times the proposed step."""
        shares = move / self._scales.sizes(x)
        held = np.sign(shares) * (np.abs(shares) > _HELD * length * self._share)
        self._streaks = np.where(held * self._streaks > 0, self._streaks + held, held)
        if self._share < 1 and (cramped := np.abs(self._streaks) >= _STREAK).any():
            self._scales.stretch(cramped)
            self._streaks[cramped] = 0
        kept = self._share if length >= 1 else self._share / 4
        self._share = min(max(2 * float(np.abs(shares).max()), kept, self._least), self._most)
