"""What many noisy readings prove together. The manual has the proof.

Row 0 of the constants is the objective's, and the others are the inequalities'.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from dfo_core.engine import Array
from dfo_qcqp._safety.constants import Constants

# Round k gets the share a / ((k + a) (k + a + 1)) of the risk, which sums to 1 from k = 0 on.
_SLOW_SPENDING = 60
# Readings are pooled over the latest so many rounds, and each further window is this much longer.
_LONGER, _MOST_ROWS = 2, 1500


@dataclass(frozen=True, eq=False)
class Round:
    """What is fixed before a round: its `first` reading's number, and a frame for the places."""

    first: int
    origin: Array
    unit: float


class Window:
    """The readings from one round on, and the affine fits through them."""

    def __init__(self, places: Array, values: Array, start: Round, share: float) -> None:
        # All is taken from the last reading, since large weights would magnify a rounded mean.
        self._last, self._level, self._start = places[-1], values[-1], start
        self.values, self._mean = values - self._level, (places - self._last).mean(axis=0)
        self._offsets = offsets = self._from_mean(places)
        self._squares = np.einsum("ij,ij->i", offsets, offsets)
        spreads, self._axes = np.linalg.eigh(offsets.T @ offsets)
        self._spreads = np.maximum(spreads, 0.0)
        features = np.column_stack([np.ones(len(places)), (places - start.origin) / start.unit])
        volume = np.linalg.slogdet(features.T @ features + np.eye(features.shape[1]))[1]
        # The noise in any of these fits is within so many deviations, but for the risk's `share`.
        self.deviations = math.sqrt(volume - 2 * math.log(share))

    def values_at(self, places: Array, k: int, limits: "Limits") -> tuple[Array, Array]:
        """Estimates of output `k`, and bounds on their errors."""
        away = self._from_mean(places)
        slopes, rest = self._slopes(away, k, limits)
        weights = 1 / len(self.values) + slopes @ self._offsets.T
        sizes, squares = np.abs(weights), np.einsum("ij,ij->i", away, away)
        about_mean = sizes @ self._squares + squares
        totals = sizes.sum(axis=1)
        about_place = about_mean + (totals - 1) * squares
        about_place -= 2 * np.einsum("ij,ij->i", sizes @ self._offsets, away)
        bends = limits.constants.smoothness[k] / 2 * np.minimum(about_mean, np.abs(about_place))
        errors = self._noise(weights, slopes, 1.0, k, limits) + bends
        estimates = self._level[k] + weights @ self.values[:, k]
        return estimates, errors + limits.constants.lipschitz[k] * rest

    def gradient_at(self, place: Array, k: int, limits: "Limits") -> tuple[Array, float]:
        """An estimate of the gradient of output `k`, and a bound on the length of its error."""
        constants, (slopes, rest) = limits.constants, self._slopes(np.eye(place.size), k, limits)
        weights = slopes @ self._offsets.T
        errors = self._noise(weights, slopes, 0.0, k, limits) + constants.lipschitz[k] * rest
        errors += constants.smoothness[k] / 2 * np.abs(weights) @ self._squares
        drift = constants.smoothness[k] * norm(self._from_mean(place))
        return weights @ self.values[:, k], float(norm(errors) + drift)

    def _from_mean(self, places: Array) -> Array:
        return np.asarray(places - self._last - self._mean)

    def _slopes(self, away: Array, k: int, limits: "Limits") -> tuple[Array, Array]:
        """The weights' slopes over the offsets, and how much of `away` they leave to L."""
        noise = limits.noise[k] + self.deviations * limits.deviations[k]
        ridge = (noise / max(limits.constants.lipschitz[k], 1e-100)) ** 2
        ridge = max(ridge, 1e-12 * self._spreads[-1], 1e-200)
        turned = away @ self._axes / (self._spreads + ridge)
        return turned @ self._axes.T, ridge * norm(turned, axis=1)

    def _noise(
        self, weights: Array, slopes: Array, total: float, k: int, limits: "Limits"
    ) -> Array:
        """Each row of `weights` has this `total`."""
        start = self._start
        level = total / len(self.values) + slopes @ self._from_mean(start.origin)
        squares = (weights**2).sum(axis=1) + level**2 + start.unit**2 * (slopes**2).sum(axis=1)
        random = self.deviations * limits.deviations[k] * np.sqrt(squares)
        return np.asarray(random + limits.noise[k] * np.abs(weights).sum(axis=1))


@dataclass(eq=False)
class Limits:
    """The errors of a reading: a part within `noise`, and a random one of these `deviations`."""

    constants: Constants
    noise: Array
    deviations: Array


class Readings:
    """The `places`, in the constants' units, and the `values` of these `rows` of the table."""

    def __init__(self, limits: Limits, risk: float, size: int) -> None:
        self.limits, self._risk = limits, risk / max(int(np.count_nonzero(limits.deviations)), 1)
        self.places, self.values = np.empty((0, size)), np.empty((0, limits.noise.size))
        self.rows: list[int] = []
        self._rounds: list[Round] = []
        self.windows: list[Window] = []
        self._dropped = 0

    def add(
        self, origin: Array, unit: float, places: Array, values: Array, rows: list[int]
    ) -> None:
        """Take a round of readings. `origin` and `unit` were chosen before it."""
        self._rounds.append(Round(self._dropped + len(self.rows), origin, unit))
        surplus = max(len(self.rows) + len(rows) - max(_MOST_ROWS, 10 * origin.size), 0)
        self.places = np.vstack([self.places, places])[surplus:]
        self.values = np.vstack([self.values, values])[surplus:]
        self.rows, self._dropped = (self.rows + rows)[surplus:], self._dropped + surplus
        count, back, self.windows = len(self._rounds), 1, []
        while back < _LONGER * count:
            k, back = max(count - back, 0), back * _LONGER
            if 0 <= (first := self._rounds[k].first - self._dropped) < len(self.rows):
                share = (
                    self._risk * _SLOW_SPENDING / ((k + _SLOW_SPENDING) * (k + _SLOW_SPENDING + 1))
                )
                window = Window(self.places[first:], self.values[first:], self._rounds[k], share)
                self.windows.append(window)

    def range_at(self, places: Array, k: int) -> tuple[Array, Array]:
        """The least and the largest true value of output `k` that the readings allow."""
        limits, low, high = self.limits, np.full(len(places), -np.inf), np.full(len(places), np.inf)
        for window in self.windows:
            values, errors = window.values_at(places, k, limits)
            low, high = np.fmax(low, values - errors), np.fmin(high, values + errors)
        if not limits.deviations[k]:
            # A bounded error does not average out, but the luckiest reading comes near its bound.
            distances = norm(places[:, None] - self.places[-_MOST_ROWS // 5 :], axis=2)
            reach = limits.noise[k] + limits.constants.lipschitz[k] * distances
            values = self.values[-_MOST_ROWS // 5 :, k]
            low = np.fmax(low, (values - reach).max(axis=1))
            high = np.fmin(high, (values + reach).min(axis=1))
        return low, high

    def gradient_at(self, place: Array, k: int) -> tuple[Array, float]:
        """The best proven gradient of output `k`, and a bound on the length of its error."""
        found = [window.gradient_at(place, k, self.limits) for window in self.windows]
        unknown = 0 * place, float(self.limits.constants.lipschitz[k])
        return min([unknown, *found], key=lambda one: one[1])
