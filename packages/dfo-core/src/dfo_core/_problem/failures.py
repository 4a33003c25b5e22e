"""Why evaluations have failed, and which of those reasons are of one kind."""

import re
from dataclasses import dataclass, field
from typing import Self

# Reasons that differ only in numbers, such as that of a time step, are one. A number that is an
# exit status or a signal, or part of a name, tells them apart. A scratch folder's name does not.
_VARYING = re.compile(
    r"(?<![\w.])(?<!status )(?<!signal )([-+]?\d[\d.]*(?:e[-+]?\d+)?)|\bdfo[-_]\w+", re.I
)
_MOST_VARIANTS = 3


class Failure(str):
    """The reason of a failure, with what its `EvaluationFailed` has `said`, if it came from one."""

    said: str

    def __new__(cls, reason: str, said: str = "") -> Self:
        failure = super().__new__(cls, reason)
        failure.said = said
        return failure


class FailedStartError(ValueError):
    """The evaluation at `x0` has failed, for the reason `failure`."""

    def __init__(self, failure: str, may_search: bool) -> None:
        advice = ", or give a solver failed_start='search' to look for one"
        advice = advice if may_search else ": failed_start='search' would be unsafe here"
        super().__init__(
            f"the evaluation at x0 failed: {failure}. Start from a point that works{advice}."
        )
        self.failure = failure

    def __reduce__(self) -> tuple[object, ...]:
        """A plain `ValueError` for another process, so that no pickle names this class."""
        return ValueError, self.args, vars(self) | {"failure": str(self.failure)}


def plain(failure: str) -> str:
    """The words of an `EvaluationFailed`, or else the whole reason."""
    return getattr(failure, "said", "") or failure


@dataclass
class FailureGroup:
    """Failures of one kind. `text` is the reason of the first of their `places`."""

    text: str
    places: list[int] = field(default_factory=list)
    _variants: list[str] = field(default_factory=list)

    @property
    def others(self) -> str:
        """A remark on the numbers in which the other reasons differ, which may be error codes."""
        more = ", ..." * (len(self._variants) > _MOST_VARIANTS)
        listed = ", ".join(self._variants[:_MOST_VARIANTS])
        return f" (others have {listed}{more})" if listed else ""

    def add(self, place: int, text: str) -> None:
        self.places.append(place)
        if len(self._variants) <= _MOST_VARIANTS and text != self.text:
            pairs = zip(*(_VARYING.findall(one) for one in (self.text, text)), strict=False)
            variant = next((new[:30] for old, new in pairs if new != old), None)
            self._variants += [variant] if variant and variant not in self._variants else []


class FailureGroups(dict[str, FailureGroup]):
    """The groups of a run's failures, by their kind."""

    def add(self, place: int, text: str) -> FailureGroup:
        group = self.setdefault(_VARYING.sub("#", text), FailureGroup(text))
        group.add(place, text)
        return group

    def commonest_first(self) -> list[FailureGroup]:
        return sorted(self.values(), key=lambda group: -len(group.places))
