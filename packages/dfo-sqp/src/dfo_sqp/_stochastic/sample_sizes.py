"""How many samples each estimate gets."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array

# Enough for a usable estimate of a variance.
FIRST_SIZE = 16
# ζ₀ is this many times the first gradient's length, and ζ_c equals it.
_THRESHOLD = 100.0


@dataclass
class SampleSizes:
    """The batch `size` that the next gradient starts with; `fixed` says that it stays.

    No batch is below `floor`, which rises when a larger one has shown what smaller ones missed.

    `caution` is the safeguard of Algorithm 2. The j-th time that a gradient is longer than ζ, the
    chance of an inaccurate one must fall to 1 - a_j. Here that is 1 / (j + 1)² of the first
    chance, which has a finite sum; by Chebyshev's inequality it takes (j + 1)² times the samples.
    """

    size: int
    fixed: bool
    guarded: bool = True
    floor: int = FIRST_SIZE
    _records: int = 0
    _threshold: float = math.nan
    _increment: float = math.nan

    @property
    def fixed_size(self) -> int | None:
        return self.size if self.fixed else None

    @property
    def caution(self) -> int:
        return (self._records + 1) ** 2 if self.guarded else 1

    @property
    def least(self) -> int:
        """The smallest batch with which another iteration is worth starting."""
        return self.size * self.caution if self.fixed else max(2, self.size // 2)

    def watch(self, gradient: Array) -> None:
        length = float(np.linalg.norm(gradient))
        if not self._threshold > 0:
            self._threshold = self._increment = _THRESHOLD * length
        elif length > self._threshold:
            self._threshold = max(self._threshold + self._increment, length)
            self._records += 1
