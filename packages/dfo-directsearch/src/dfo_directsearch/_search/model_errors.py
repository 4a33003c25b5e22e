"""Notices when the models' errors stop falling with the steps' lengths, as they do in noise."""

from dfo_directsearch import _tuning as tuning


class ModelErrors:
    """Notes poor steps. `floor` is where their errors last stopped, until the caller resets it."""

    def __init__(self) -> None:
        self._poor: list[tuple[float, float]] = []
        self.floor = 0.0

    def note(self, length: float, error: float) -> None:
        """A poor step."""
        self._poor = [*self._poor[-tuning.REMEMBERED_STEPS :], (length, error)]
        longer = [other for far, other in self._poor if far >= tuning.FAR_SHORTER * length]
        if longer and 2 * error > longer[-1]:
            self.floor = min(error, longer[-1])
