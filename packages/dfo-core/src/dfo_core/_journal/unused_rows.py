"""Finds the journal's rows that a run has not used yet, by what was asked."""

from array import array
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from dfo_core._journal.records import Entry
from dfo_core._numerics.arrays import Array

Key: TypeAlias = tuple[Hashable, ...]


def job_key(kind: str, x: Array, u: Array | None, draw: str | None, cost: int) -> Key:
    return kind, x.tobytes(), draw if u is None else u.tobytes(), cost


def repeat_key(kind: str, x: Array, place: int | None) -> Key:
    return kind, x.tobytes(), place


def entry_key(entry: Entry) -> Key:
    x = entry.evaluation.x if entry.asked is None else entry.asked
    if entry.repeat:
        return repeat_key(entry.kind, x, entry.index)
    return job_key(entry.kind, x, entry.evaluation.u, entry.draw, entry.cost)


class UnusedRows:
    """It is made from the hash of each row's key. Sorted, those take a fifth of a dict's memory."""

    def __init__(self, hashes: Iterable[int]) -> None:
        found = np.fromiter(hashes, np.int64)
        order = np.argsort(found, kind="stable")
        self._order = array("q", order.astype(np.int64).tobytes())
        self._hashes = array("q", found[order].tobytes())
        self.flags = bytearray([True]) * found.size
        # For a key that many rows share, how many of them are known to be used.
        self._passed: dict[int, int] = {}

    def candidates(self, key: Key) -> Iterator[int]:
        """The unused rows that may have this key, oldest first."""
        wanted = hash(key)
        first = bisect_left(self._hashes, wanted)
        at = start = first + self._passed.get(wanted, 0)
        while at < len(self._hashes) and self._hashes[at] == wanted:
            if self.flags[row := self._order[at]]:
                yield row
            elif at == start:
                start += 1
                self._passed[wanted] = start - first
            at += 1

    def remove(self, rows: Iterable[int]) -> None:
        for row in rows:
            self.flags[row] = False
