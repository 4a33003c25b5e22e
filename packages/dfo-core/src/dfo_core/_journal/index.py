"""Finds a journal's entries by what was asked, without holding them in memory."""

from array import array
from bisect import bisect_left
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np

from dfo_core._journal.last_failures import LastFailures
from dfo_core._journal.records import Contents, Entry, read_entries
from dfo_core._journal.store import JournalStore
from dfo_core._numerics.arrays import Array

Key: TypeAlias = tuple[Hashable, ...]

# The state of a record. One that is no entry, or is retracted or replaced, is void.
_VOID, _UNUSED, _USED = 0, 1, 2


def key_of(kind: str, x: Array, u: Array | None, draw: str | None, cost: int) -> Key:
    return kind, x.tobytes(), draw if u is None else u.tobytes(), cost


def repeat_key(kind: str, x: Array, place: int | None) -> Key:
    return kind, x.tobytes(), place


def entry_key(entry: Entry) -> Key:
    if entry.repeat:
        return repeat_key(entry.kind, entry.evaluation.x, entry.index)
    return key_of(entry.kind, entry.evaluation.x, entry.evaluation.u, entry.draw, entry.cost)


class EntryIndex:
    """Reads and checks the whole journal, and keeps a few numbers for each record."""

    def __init__(self, store: JournalStore) -> None:
        self.contents, self._failures = Contents(), LastFailures()
        self._branches, self._indices, self._states = array("q"), array("q"), bytearray()
        hashes = array("q")
        for number, entry in read_entries(store.read(), store.lines, self.contents):
            while len(hashes) <= number:
                for column in (hashes, self._branches, self._indices, self._states):
                    column.append(_VOID)
            hashes[number], self._states[number] = hash(entry_key(entry)), _UNUSED
            self._branches[number], self._indices[number] = entry.branch, entry.index or 0
            self._failures.add(number, entry)
        self.retract(sorted(self.contents.void), is_new=False)
        self.last_branch = max(self._branches, default=0)
        self.has_entries = _UNUSED in self._states
        order = np.argsort(np.asarray(hashes), kind="stable")
        self._order = array("q", order.astype(np.int64).tobytes())
        self._hashes = array("q", np.asarray(hashes)[order].tobytes())
        # For a key that many entries share, how many of them are known to be used.
        self._passed: dict[int, int] = {}

    def candidates(self, key: Key, place: tuple[int, int] | None) -> Iterator[int]:
        """The unused records that may have this key, oldest first; or only those at `place`."""
        wanted = hash(key)
        first = bisect_left(self._hashes, wanted)
        at = start = first + self._passed.get(wanted, 0)
        while at < len(self._hashes) and self._hashes[at] == wanted:
            number = self._order[at]
            if self._states[number] == _UNUSED:
                if place is None or place == self.place(number):
                    yield number
            elif at == start:
                start += 1
                self._passed[wanted] = start - first
            at += 1

    def place(self, number: int) -> tuple[int, int]:
        return self._branches[number], self._indices[number]

    def use(self, number: int) -> None:
        self._states[number] = _USED

    def retract(self, numbers: list[int], is_new: bool = True) -> None:
        if is_new:
            self.contents.retract(numbers)
        for number in numbers:
            if 0 <= number < len(self._states):
                self._states[number] = _VOID

    def doubtful(self) -> list[int]:
        """The failures at the end that an outage may have caused. Format 1 keeps all of its own."""
        if self.contents.inputs is None:
            return []
        return self._failures.doubtful(self.contents.void, self.last_branch)

    def last_standing(self) -> int | None:
        number = self._states.rfind(_UNUSED, 0, max(self.contents.last + 1, 0))
        return None if number < 0 else number

    def has_unused_beyond_last(self) -> bool:
        """Entries that worked may follow a retracted one."""
        return self._states.find(_UNUSED, max(self.contents.last + 1, 0)) >= 0

    def standing(self) -> Iterator[int]:
        return (number for number, state in enumerate(self._states) if state != _VOID)

    def unused(self) -> Iterator[int]:
        number = -1
        while (number := self._states.find(_UNUSED, number + 1)) >= 0:
            yield number
