"""Follows the failures of one of the user's functions, and says when a repeat is worth its cost."""

import math
from collections.abc import Sequence

from dfo_core._journal.last_failures import STREAK, reason_kind
from dfo_core._problem.jobs import Job
from dfo_core._run.outages.outcomes import Outcome

# Any streak gets a repeat while there is less than one for so many calls. A new reason may have
# a few more.
_CALLS_PER_REPEAT, _SPARE_REPEATS = 100, 3
# If calls fail at random, all tries of a repeat fail with this chance, within limits on the tries.
_FALSE_ALARM, _FEWEST_TRIES, _MOST_TRIES = 1e-3, 2, 20


class FailureStreak:
    """`reference` is the first job that worked, and the one to repeat.

    `suspects` are the journal's records of the failures from the last batch on in which a call has
    worked: with workers, that call may have begun before an outage and they after it.
    A run that `is_patient` will wait an outage out, so it must keep even the first false failure
    from its algorithm: it repeats at any failure whose reason is new.
    """

    def __init__(self, reference: Job, is_patient: bool) -> None:
        self.reference, self._is_patient = reference, is_patient
        self.suspects: list[int] = []
        self.calls = self._failures = self._repeats = 0
        # The failures in a row, those of them since the last repeat, and their kinds.
        self._length = self.unchecked = 0
        self._reasons: set[str] = set()
        # The kinds of failure after which a call has worked again.
        self._passing_reasons: set[str] = set()
        # What repeats have shown to happen without an outage.
        self._usual_reasons: set[str] = set()
        self._usual_length = 0

    def is_due(self, batch: Sequence[Outcome]) -> bool:
        reasons = _kinds(batch)
        if not reasons:
            return False
        credit = self.calls / _CALLS_PER_REPEAT - self._repeats
        is_new = not reasons | self._reasons <= self._usual_reasons and credit > -_SPARE_REPEATS
        if _longest(batch, self.unchecked) < STREAK:
            return is_new and self._is_patient
        return is_new or credit >= 1 or _longest(batch, self._length) >= 2 * self._usual_length

    @property
    def ends_in_doubt(self) -> bool:
        """Whether a run that ends here should make a repeat first."""
        is_new = not self._reasons <= self._passing_reasons
        return self.unchecked >= STREAK or (self.unchecked > 0 and is_new)

    def tries(self) -> int:
        """How often the repeat must fail in a row to rule out chance."""
        share = (self._failures - self.unchecked + 1) / (self.calls - self.unchecked + 2)
        needed = math.ceil(math.log(_FALSE_ALARM) / math.log(share))
        return min(max(needed, _FEWEST_TRIES), _MOST_TRIES)

    def add(self, batch: Sequence[Outcome], suspects: list[int], is_cleared: bool) -> None:
        """Go on past a batch. It `is_cleared` if a repeat has worked after it."""
        if is_cleared:
            self._usual_reasons |= self._reasons | _kinds(batch)
            self._usual_length = max(self._usual_length, _longest(batch, self._length))
            self._repeats += 1
        if any(one.has_worked for one in batch):
            self.suspects = []
        for _, has_worked, failure in batch:
            self.calls += has_worked or failure is not None
            if has_worked and self._length:
                self._passing_reasons |= self._reasons
                self._length, self.unchecked, self._reasons = 0, 0, set()
            elif failure is not None:
                self._reasons.add(reason_kind(failure))
                self._failures += 1
                self._length, self.unchecked = self._length + 1, self.unchecked + 1
        if is_cleared:
            self.unchecked, self.suspects = 0, []
        else:
            self.suspects += suspects


def _kinds(batch: Sequence[Outcome]) -> set[str]:
    return {reason_kind(failure) for _, _, failure in batch if failure is not None}


def _longest(batch: Sequence[Outcome], length: int) -> int:
    """The most failures in a row, if `length` of them come just before the batch."""
    longest = length
    for _, has_worked, failure in batch:
        length = 0 if has_worked else length + (failure is not None)
        longest = max(longest, length)
    return longest
