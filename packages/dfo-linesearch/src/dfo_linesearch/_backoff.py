"""Pausing a kind of step that keeps failing."""

# In noise or at a kink, a difference gradient is then wasted on one sweep in eight.
_LONGEST_PAUSE = 7


class Backoff:
    def __init__(self) -> None:
        self._pause = self._left = 0

    def is_due(self) -> bool:
        """Whether to try in this iteration. Call it once in each."""
        self._left -= 1
        return self._left < 0

    def record(self, succeeded: bool) -> None:
        self._left = 0 if succeeded else self._pause
        self._pause = 0 if succeeded else min(2 * self._pause + 1, _LONGEST_PAUSE)
