"""Evaluates several points on the same samples, and keeps their means with the covariances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Mask, Sample, Steps, evaluate_samples
from dfo_sqp._stochastic.sources import RandomSamples


@dataclass(frozen=True, eq=False)
class Tally:
    """For each output, the `means` at the `places` over `count` samples, with `covariances`."""

    places: Array
    count: int
    means: Array
    covariances: Array

    @property
    def errors(self) -> Array:
        """The standard errors of the `means`."""
        return np.sqrt(np.maximum(self.covariances.diagonal(0, 1, 2), 0.0))


class Tallies:
    """`low` and `high` are each output's extremes. One that `is_counted` has had no other value."""

    def __init__(self, source: RandomSamples) -> None:
        self._source = source
        self.low = self.high = np.empty(0)
        self._has_more: Mask = np.empty(0, bool)

    @property
    def is_counted(self) -> Mask:
        return ~self._has_more & (self.low < self.high)

    def take(self, places: Sequence[Array], count: int) -> Steps[Tally | None]:
        """The points that fail are left out. `None` if all do."""
        has_worked, sums, products, first = np.ones(len(places), bool), 0.0, 0.0, None
        for group in self._source.draw(count):
            for batch in group:
                alive = np.flatnonzero(has_worked).tolist()
                calls = [Sample(places[k], batch.argument, batch.size) for k in alive]
                found = dict(zip(alive, (yield from evaluate_samples(calls)), strict=True))
                has_worked[[k for k, one in found.items() if one is None]] = False
                if (some := next((one for one in found.values() if one is not None), None)) is None:
                    return None
                values = np.array(
                    [found[k] if works else some for k, works in enumerate(has_worked)]
                )
                self._note(values.reshape(-1, some.shape[1]))
                # About the first means, so that a large constant costs no digits.
                first = values.mean(axis=1).T if first is None else first
                values = values.transpose(2, 0, 1) - first[..., None]
                sums, products = (
                    sums + values.sum(axis=2),
                    products + values @ values.swapaxes(1, 2),
                )
        assert first is not None
        shifts = np.asarray(sums)[:, has_worked] / count
        products = np.asarray(products)[:, has_worked][:, :, has_worked] / count
        covariances = (products - shifts[:, :, None] * shifts[:, None]) / max(count - 1, 1)
        return Tally(
            np.array(places)[has_worked], count, first[:, has_worked] + shifts, covariances
        )

    def _note(self, values: Array) -> None:
        if not self.low.size:
            self.low, self.high, self._has_more = (
                values[0],
                values[0],
                np.zeros(values.shape[1], bool),
            )
        values = np.vstack([values, self.low, self.high])
        self.low, self.high = values.min(axis=0), values.max(axis=0)
        self._has_more |= ((values > self.low) & (values < self.high)).any(axis=0)
