"""Notices when the models' errors stop falling with the steps' lengths, as they do in noise."""

# Over a step this much shorter, a smooth function's error is far more than this much smaller.
_SHORTER, _SMALLER = 10.0, 2.0
_REMEMBERED = 12


class ModelErrors:
    """Notes poor steps. `floor` is where their errors last stopped, until the caller resets it."""

    def __init__(self) -> None:
        self._poor: list[tuple[float, float]] = []
        self.floor = 0.0

    def note(self, length: float, error: float) -> None:
        """A poor step."""
        self._poor = [*self._poor[-_REMEMBERED:], (length, error)]
        longer = [other for far, other in self._poor if far >= _SHORTER * length]
        if longer and _SMALLER * error > longer[-1]:
            self.floor = min(error, longer[-1])
