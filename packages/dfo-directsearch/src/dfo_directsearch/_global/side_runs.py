"""Further searches beside the main one, whose points keep the idle workers busy."""

from collections.abc import Callable

from dfo_core.engine import Array, Point, Request, Steps

_MOST = 64


class SideRuns:
    """Endless searches, the k-th made by `begin(k)`. The earlier ones are served first."""

    def __init__(self, begin: Callable[[int], Steps[None]]) -> None:
        self._begin = begin
        self._runs: list[_SideRun] = []
        self._owners: list[_SideRun] = []

    def take(self, wanted: int) -> list[Array]:
        """At most so many points, whose values `give` must bring."""
        xs: list[Array] = []
        self._owners = []
        for k in range(_MOST):
            if len(xs) == wanted:
                break
            if k == len(self._runs):
                self._runs.append(_SideRun(self._begin(k)))
            found = self._runs[k].waiting()[: wanted - len(xs)]
            xs += found
            self._owners += [self._runs[k]] * len(found)
        return xs

    def give(self, points: list[Point]) -> None:
        for run, point in zip(self._owners, points, strict=True):
            run.answers.append(point)


class _SideRun:
    def __init__(self, steps: Steps[None]) -> None:
        self._steps = steps
        self._asked: list[Array] | None = None
        self.answers: list[Point] = []

    def waiting(self) -> list[Array]:
        """The points that it needs next. Its reports go nowhere."""
        while self._asked is None or len(self.answers) == len(self._asked):
            message = self._steps.send(None if self._asked is None else self.answers)
            self._asked = [*message.points] if isinstance(message, Request) else None
            self.answers = []
        return self._asked[len(self.answers) :]
