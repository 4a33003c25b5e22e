"""Quadratics through a centre with bounds on their errors, and the points that tighten those.

Each point is compared with its nearest neighbour on the way to the centre. What a quadratic misses
of that change is the way between the two times the gradient of the higher terms, which grows with
the squared distance. So a finite difference tells a slope, and a distant point tells little.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeqrf, dtrtrs

from dfo_core._numerics.arrays import Array
from dfo_core._numerics.regression import QuadraticTerms

# The cubic terms over an output's amplitude. A smaller one is taken if it is clearly likelier.
_CUBICS, _CLEARLY = (0.3, 0.03, 0.003), 2.0
# Beyond a tenth of a unit, the quartic terms are the larger.
_QUARTIC = 10.0
# Slopes and curvatures may be so many amplitudes, which is too many to answer any question.
_SLOPES, _BENDS = 1e4, 10.0
# The rounding of the terms that add up to an output, as a share of its amplitude.
_ROUNDING = 3e-15
# A point is of use if it removes this share of some variance.
_USEFUL = 0.1
_UNCANCELLED = 0.2


class TaylorFit:
    """Fits the `changes` of several outputs over `steps`, in units over which they vary fully.

    `noise` bounds each output's. The error of a model is the `spread` of the terms in question,
    times that output's entry of `amplitudes`, or times `amplitude` for their sum with `weights`.
    """

    def __init__(self, steps: Array, changes: Array, noise: Array, weights: Array) -> None:
        self.steps, self.changes = steps, changes
        size, order = steps.shape[1], np.argsort(np.linalg.norm(steps, axis=1))
        self._terms = QuadraticTerms(size, is_full=True)
        steps, changes = (np.vstack([0 * part[:1], part[order]]) for part in (steps, changes))
        inner, ways = _nearest_before(steps)
        lengths, terms = np.linalg.norm(steps[1:], axis=1), self.terms(steps)
        # An amplitude is at least what the output has been seen to change, beyond its noise.
        seen = np.abs(changes[1:]) - 2 * noise
        least = (seen / (lengths * (1 + lengths) * (1 + lengths**2))[:, None]).max(0, initial=0.0)
        self._noise = float(np.max(noise / least, where=least > 0, initial=_ROUNDING))
        terms, changes = terms[1:] - terms[inner], changes[1:] - changes[inner]
        prior = np.diag(1 / np.where(np.arange(terms.shape[1]) < size, _SLOPES, _BENDS))
        count, freedom, lowest = len(prior), max(len(ways) - size, 1), np.inf
        prior = np.hstack([prior, np.zeros((count, noise.size))])
        for cubic in _CUBICS:
            errors = np.hypot(cubic * ways * lengths**2 * (1 + _QUARTIC * lengths), self._noise)
            rows = np.hstack([terms, changes]) / errors[:, None]
            triangle = np.triu(dgeqrf(np.vstack([rows, prior]))[0][: count + noise.size])
            root, misses = triangle[:count, :count], triangle[count:, count:] / np.sqrt(freedom)
            miss = np.linalg.norm(misses @ weights)
            amplitude = max(miss, np.abs(weights) @ least)
            score = freedom * (np.log(amplitude) + (miss / amplitude) ** 2 / 2)
            score += np.log(errors).sum() + np.log(np.abs(root.diagonal())).sum()
            if cubic != _CUBICS[0] and not score < lowest - _CLEARLY:
                break
            lowest, self._root, self._cubic = score, root, cubic
            found, self.amplitude = triangle[:count, count:], float(amplitude)
            self.amplitudes = np.maximum(np.linalg.norm(misses, axis=0), least)
        self.models = self._terms.models(np.vstack([0 * noise, dtrtrs(self._root, found)[0]]))
        # The weights are uncertain too, so the outputs' errors cancel only in part.
        self.amplitude = max(
            self.amplitude, _UNCANCELLED * float(np.abs(weights) @ self.amplitudes)
        )

    def terms(self, steps: Array, is_linear: bool = False) -> Array:
        """A row for each step: the terms of its change, or with `is_linear` of its slope alone."""
        terms = self._terms.at(steps)[:, 1:]
        terms[:, steps.shape[1] :] *= not is_linear
        return terms

    def spread(self, terms: Array) -> Array:
        return np.asarray(np.linalg.norm(self._whiten(terms), axis=0))

    def remainder(self, steps: Array) -> Array:
        """The spread of all that is not quadratic in the values at `steps`."""
        return np.asarray(self._cubic * np.linalg.norm(steps, axis=1) ** 3)

    def choose(self, terms: Array, allowed: Array, steps: Array, most: int) -> list[int] | None:
        """Few of the `steps` whose values would bring each spread of `terms` down to `allowed`.

        Each is the one that settles most. Returns `None` if the `most` allowed would not do.
        """
        asked = self._whiten(terms) / allowed
        # A point seldom settles two questions, and choosing costs their number to the third power.
        if ((asked * asked).sum(axis=0) > 1).sum() > 2 * most + steps.shape[1]:
            return None
        offered = self._whiten(self.terms(steps)) / np.hypot(self.remainder(steps), self._noise)
        chosen: list[int] = []
        while (is_open := ~((doubts := (asked * asked).sum(axis=0)) <= 1)).any():
            if len(chosen) >= most:
                return None
            variances = 1 + (offered * offered).sum(axis=0)
            shares = (asked[:, is_open].T @ offered) ** 2 / variances / doubts[is_open, None]
            shares[:, chosen] = 0.0
            if not shares.max(initial=0.0) > _USEFUL:
                return None
            chosen.append(best := int(shares.sum(axis=0).argmax()))
            # Potter's update of a covariance's square root, which loses no digits.
            way = offered[:, best] / np.sqrt(variances[best] + np.sqrt(variances[best]))
            asked, offered = (part - np.outer(way, way @ part) for part in (asked, offered))
        return chosen

    def _whiten(self, terms: Array) -> Array:
        return np.asarray(dtrtrs(self._root, terms.T, trans=1)[0]) if terms.size else terms.T


def _nearest_before(steps: Array) -> tuple[NDArray[np.intp], Array]:
    """For each step but the first: the place of the nearest one before it, and its distance."""
    from scipy.spatial.distance import cdist  # noqa: PLC0415  (it takes a tenth of the import time)

    apart = np.where(np.tri(len(steps), k=-1, dtype=bool), cdist(steps, steps), np.inf)[1:]
    return apart.argmin(axis=1), apart.min(axis=1)
