"""How many samples must bear out a solution, since some kinds of sample may be rare."""

import math
from dataclasses import dataclass

_CONFIDENCE = 0.99
# A kind of sample with the chance p is then among this number over p.
_EXPECTED = -math.log(1 - _CONFIDENCE)
# By default this share of the budget is spent, or what is left if that is over the second share.
_SHARE, _LEAST_SHARE = 0.25, 0.01
# A fixed batch is a call of its own, so a tiny one would make the test very slow.
_MOST_BATCHES = 1000


@dataclass(frozen=True)
class RareSamples:
    """Sizes the last test, to include a kind of sample whose chance is as low as `rarest`.

    `budget` stands in for the run's own where the user gave none.
    """

    rarest: float | None
    budget: int | None

    def needed(self, cost: int, affordable: int, batch_size: int | None) -> int:
        """The samples, if each has this `cost`."""
        if self.rarest is not None:
            return math.ceil(_EXPECTED / self.rarest)
        assert self.budget is not None
        share = self.budget / cost
        share = min(share, _MOST_BATCHES * (batch_size or math.inf) / _SHARE)
        return math.ceil(max(min(_SHARE * share, affordable), _LEAST_SHARE * share))

    @staticmethod
    def describe(count: int) -> str:
        if count <= _EXPECTED:
            return ""
        return (
            f"It holds on {count:,} samples, which with {_CONFIDENCE:.0%} confidence include any "
            f"event whose chance is over {_EXPECTED / count:.2g}."
        )
