"""Finds the failures at a journal's end that its run had no chance to tell from an outage."""

import re
import sys
from collections import defaultdict
from typing import NamedTuple

from dfo_core._journal.records import Entry
from dfo_core._problem.oracle import Reading

# Fewer failures in a row are common where they are scattered.
STREAK = 3
_VARYING = re.compile(r"\S*[\d/\\]\S*")
_STATUS = re.compile(r"(?:status|signal) \d+")
_LONGEST_REASON = 300


def reason_kind(reason: str) -> str:
    """Reasons that differ only in numbers and paths are of one kind; an exit status counts."""
    brief = reason[:_LONGEST_REASON]
    return sys.intern(" ".join([_VARYING.sub("#", brief), *_STATUS.findall(brief)[:1]]))


class _Failure(NamedTuple):
    """`until` is the last place whose job may have begun before this one failed."""

    branch: int
    place: int
    number: int
    reason: str
    until: int


class LastFailures:
    """They are doubtful if no later job has worked, and nothing like them has come before."""

    def __init__(self) -> None:
        # For each kind of entry, the branch and place of the last that worked.
        self._worked: dict[str, tuple[int, int]] = {}
        self._failed: defaultdict[str, list[_Failure]] = defaultdict(list)
        self._without_gradient: list[int] = []

    def add(self, number: int, entry: Entry, reading: Reading) -> None:
        """Today's `reading` of an entry may work where a formula that has since changed failed."""
        place = entry.branch, number if entry.index is None else entry.index
        if entry.has_worked or (entry.reading.failure is not None and reading.failure is None):
            self._worked[entry.kind] = max(place, self._worked.get(entry.kind, place))
            self._without_gradient.clear()
        elif entry.evaluation.failure is not None:
            reason, until = reason_kind(entry.evaluation.failure), entry.until or place[1]
            self._failed[entry.kind].append(_Failure(*place, number, reason, until))
        elif entry.kind == "derivatives" and not entry.reading.gradients:
            self._without_gradient.append(number)

    def doubtful(self, void: set[int], branch: int) -> list[int]:
        numbers = []
        for kind, worked in self._worked.items():
            failed = sorted(one for one in self._failed[kind] if one.number not in void)
            earlier = [one for one in failed if (one.branch, one.until) < worked]
            last = [one for one in failed if one.branch == branch and (branch, one.until) >= worked]
            is_new = {one.reason for one in last} - {one.reason for one in earlier}
            in_a_row = sum((branch, one.place) > worked for one in last)
            if is_new or in_a_row > max(STREAK - 1, _longest_streak(earlier)):
                numbers += [one.number for one in last]
        return sorted({*numbers, *self._without_gradient} - void) if numbers else []


def _longest_streak(failed: list[_Failure]) -> int:
    longest, length, before = 0, 0, (-1, -1)
    for branch, place, *_ in failed:
        length = length + 1 if (branch, place - 1) == before else 1
        longest, before = max(longest, length), (branch, place)
    return longest
