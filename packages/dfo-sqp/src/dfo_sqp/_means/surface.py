"""Quadratic models of the means, fitted to all rounds at once."""

import numpy as np
from scipy.special import ndtr, ndtri

from dfo_core.engine import Array, NoisyQuadratic
from dfo_sqp._means.tally import Tallies, Tally

# A covariance from few samples is too sure of some differences, so each mean gets this share more.
_UNSHARED = 4.0
# Where no sample or every sample counts, the share is only known to be beyond some value.
_CENSORED = 4.0
# A fit takes the rounds within so many units of its centre, but at least the nearest few.
_NEAR, _FEWEST_ROUNDS, _MOST_ROUNDS = 3.0, 3, 60


class Surface:
    """`models` has one for the objective and one for each limit, in steps that count in `units`.

    A share of the samples, such as of the late ones, is modelled by its normal quantile, which is
    far nearer to a line. Each limit's model is zero where its mean is.
    """

    def __init__(self, tallies: Tallies, size: int) -> None:
        self._tallies, self.rounds, self._size = tallies, list[Tally](), size
        self.models: list[NoisyQuadratic] = []

    def add(self, tally: Tally) -> None:
        self.rounds = [*self.rounds[-_MOST_ROUNDS:], tally]
        self.models = self.models or [NoisyQuadratic(self._size) for _ in tally.means]

    def fit(self, centre: Array, units: Array) -> None:
        offsets = [(one.places.mean(axis=0) - centre) / units for one in self.rounds]
        distances = np.linalg.norm(offsets, axis=1)
        most = max(_NEAR, np.sort(distances)[:_FEWEST_ROUNDS].max())
        rounds = [one for one, far in zip(self.rounds, distances, strict=True) if far <= most]
        width = max(len(one.places) for one in rounds)
        steps = np.zeros((len(rounds), width, self._size))
        for group, one in zip(steps, rounds, strict=True):
            group[: len(one.places)] = (one.places - centre) / units
        for k, model in enumerate(self.models):
            parts = [self.transformed(one, k) for one in rounds]
            # A round with fewer points is filled up with values that say nothing.
            spread = np.ptp(np.concatenate([means for means, _ in parts]))
            nothing = 1e12 * (spread**2 + max(np.abs(c).max() for _, c in parts) + 1e-200)
            values = np.array([np.resize(means, width) for means, _ in parts])
            covariances = np.tile(nothing * np.eye(width), (len(parts), 1, 1))
            for group, (means, covariance) in zip(covariances, parts, strict=True):
                group[: means.size, : means.size] = covariance
            model.fit(steps, values, covariances)

    def is_share(self, k: int) -> bool:
        tallies = self._tallies
        return bool(k and tallies.is_counted[k] and tallies.low[k] < 0 < tallies.high[k])

    def transformed(self, tally: Tally, k: int) -> tuple[Array, Array]:
        """The means of an output as its model has them, and their covariance."""
        means, covariance, count = tally.means[k], tally.covariances[k], tally.count
        own = np.maximum(covariance.diagonal(), 0.0)
        if not self.is_share(k):
            return means, covariance + _UNSHARED / count * own.max() * np.eye(own.size)
        low, span = self._tallies.low[k], self._tallies.high[k] - self._tallies.low[k]
        shares = ((means - low) / span * count + 0.5) / (count + 1)
        quantiles = ndtri(shares)
        rates = np.sqrt(2 * np.pi) * np.exp(quantiles**2 / 2)
        # One sample more or less is the least that two shares can be told apart by.
        covariance = (covariance / span**2 + np.eye(own.size) / count**2) * np.outer(rates, rates)
        return quantiles - ndtri(-low / span), covariance + np.diag(
            _CENSORED * (own < 1e-12 * span**2)
        )

    def mean_of(self, k: int, value: float) -> float:
        """The mean for a value of a model."""
        if not self.is_share(k):
            return value
        low, span = self._tallies.low[k], self._tallies.high[k] - self._tallies.low[k]
        return float(low + span * ndtr(value + ndtri(-low / span)))

    def scatter(self, k: int) -> float:
        """The deviation of a single sample, in the terms of a model."""
        last = self.rounds[-1]
        return 1.0 if self.is_share(k) else float(np.median(last.errors[k]) * last.count**0.5)
