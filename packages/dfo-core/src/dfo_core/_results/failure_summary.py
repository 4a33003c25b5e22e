"""What a result's message says about the evaluations that failed."""

import itertools
import re
from collections import Counter

from dfo_core._results.history import Records

# A reason may hold a program's whole log. The message shows this many characters of it.
_LONGEST = 200
# Reasons that differ only in their numbers, such as that of a time step, count as one.
_NUMBER = re.compile(r"[-+]?\d[\d.]*(?:e[-+]?\d+)?")
# Fewer failures in a row are common where they are scattered.
_STREAK = 3


class FailureSummary:
    """Follows one growing `Records`, and looks at each entry once. `noun` names its entries."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._counts: Counter[str] = Counter()
        self._commonest, self._example = "", ""
        self._failed: set[int] = set()
        self._read = self._discarded = self._streak_start = 0

    def describe(self, records: Records, discarded: dict[int, str]) -> str:
        """Sentences, each after a blank. `discarded` has the values that stand for failures."""
        if not (records.failures or discarded):
            return ""
        self._catch_up(records, discarded)
        count, streak = len(self._failed), records.count - self._streak_start
        text = f" {count} of {records.count} {self._noun} failed"
        if (share := self._counts[self._commonest]) == count:
            text += f": {self._example}."
        elif share == 1:
            text += f", each for another reason, such as: {self._example}."
        else:
            text += f", {share} of them for the commonest reason: {self._example}."
        return text + (f" The last {streak} all failed." if streak >= _STREAK else "")

    def _catch_up(self, records: Records, discarded: dict[int, str]) -> None:
        new = itertools.islice(reversed(discarded), len(discarded) - self._discarded)
        for index in sorted(new):
            self._add(index, discarded[index])
        for index in range(self._read, records.count):
            if index in records.failures:
                self._add(index, records.failures[index])
            elif index not in self._failed:
                self._streak_start = index + 1
        # A value is known for a stand-in only when it comes again.
        while self._streak_start - 1 in self._failed:
            self._streak_start -= 1
        self._read, self._discarded = records.count, len(discarded)

    def _add(self, index: int, reason: str) -> None:
        if index in self._failed:
            return
        self._failed.add(index)
        brief = " ".join(reason[:_LONGEST].split()).rstrip(".")
        kind = _NUMBER.sub("#", brief)
        self._counts[kind] += 1
        if self._counts[kind] > self._counts[self._commonest]:
            self._commonest, self._example = kind, brief + " [...]" * (len(reason) > _LONGEST)
