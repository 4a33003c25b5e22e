"""What a result's message says about the evaluations that failed."""

from collections.abc import Sequence
from itertools import islice, takewhile

from dfo_core._evaluations.table import Table
from dfo_core._problem.failures import FailureGroup, FailureGroups

# A reason may hold a program's whole log. The message shows this many characters of it.
_LONGEST = 200
# Fewer failures in a row are common where they are scattered.
_STREAK = 3


class FailureSummary:
    """Follows a growing list of rows, and looks at each once. `noun` names them."""

    def __init__(self, table: Table, rows: Sequence[int], noun: str) -> None:
        self._table, self._rows, self._noun = table, rows, noun
        self._groups, self._commonest = FailureGroups(), FailureGroup("")
        self._failed: set[int] = set()
        self._read = self._discarded = 0

    def describe(self) -> str:
        """Sentences, each after a blank. Values that stand for failures count as those."""
        if not (self._table.failures or self._table.discarded):
            return ""
        for row, reason in self._new_failures():
            if row not in self._failed:
                self._failed.add(row)
                brief = " ".join(reason[:_LONGEST].split()).rstrip(".")
                group = self._groups.add(row, brief + " [...]" * (len(reason) > _LONGEST))
                self._commonest = max(self._commonest, group, key=lambda one: len(one.places))
        if not (count := len(self._failed)):
            return ""
        example, share = self._commonest.text + self._commonest.others, len(self._commonest.places)
        text = f" {count} of {len(self._rows)} {self._noun} failed"
        if share == count:
            text += f": {example}."
        elif share == 1:
            text += f", each for another reason, such as: {example}."
        else:
            text += f", {share} of them for the commonest reason: {example}."
        streak = sum(1 for _ in takewhile(self._failed.__contains__, reversed(self._rows)))
        return text + (f" The last {streak} all failed." if streak >= _STREAK else "")

    def _new_failures(self) -> list[tuple[int, str]]:
        failures, discarded = self._table.failures, self._table.discarded
        found = sorted(islice(reversed(discarded.items()), len(discarded) - self._discarded))
        found += [(row, failures[row]) for row in self._rows[self._read :] if row in failures]
        self._read, self._discarded = len(self._rows), len(discarded)
        return found
