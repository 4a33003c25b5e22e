"""Chooses points where a gain is likely, and a refusal is not.

This is Bayesian optimisation by the expected improvement, times the chance that a point works and
meets each inequality (Gardner and others, 2014; Gelbart, Snoek and Adams, 2014). Unlike a quadratic
model it is not misled by jumps, and it can cross a region in which points are refused.
"""

import numpy as np
from scipy.spatial.distance import cdist

from dfo_core._engine.bayes.domain import Domain
from dfo_core._engine.bayes.surrogate import Readings, Surrogate
from dfo_core._numerics.arrays import Array

# The random steps, and the range of their deviations in spans.
_CANDIDATES, _DEVIATIONS = 300, (0.01, 0.4)
# So many of the best are each varied so often, with these deviations in turn.
_PARENTS, _CHILDREN, _REFINEMENTS = 5, 20, (0.1, 0.03)
# The power of the chances on a rough problem, where a regression is too hopeful about them.
_CAUTION = 2.0
# There a step aims beyond the best by up to this share of the objective's range, or it would creep;
# and if constraints withhold the objective, this share of the steps leap over them.
_AIM, _LEAPS = 0.05, 0.25
# In spans, points this near count as one: without noise, and with it.
_GRAIN, _NOISY_GRAIN = 1e-3, 0.03
# A first design keeps to this share of the box, since few optima lie in its corners. Each of its
# points is the loneliest of so many.
_INNER, _TRIES = 0.8, 20
# What a known point, or one beyond a linear constraint, loses of its score.
_BARRED = 1e12


class BayesianSearch:
    """Proposes points in a `domain` from the readings so far. See `Surrogate` for `is_rough`."""

    def __init__(self, domain: Domain, rng: np.random.Generator, is_rough: bool = False) -> None:
        self._domain, self._rng, self._is_rough = domain, rng, is_rough
        self._surrogate = Surrogate(domain, is_rough)

    def propose(
        self, readings: Readings, count: int, pending: Array | None = None, boldness: float = 1.0
    ) -> list[Array]:
        """So many points, which keep away from each other and from the `pending` ones.

        The larger `boldness` is, the more they explore. In noise a known point may come again.
        """
        domain, surrogate, rng = self._domain, self._surrogate, self._rng
        chosen = readings.x[:0] if pending is None else pending
        total, works = len(chosen) + count, ~np.isnan(readings.values[:, 0])
        if works.sum() < 2 or not np.ptp(readings.values[works, 0]):
            return self.spread(np.vstack([readings.x, chosen]), count)
        best = self._best_reading(readings)
        surrogate.fit(readings, anchor := self._anchor(readings, best))
        if readings.noise is not None:
            anchor = readings.x[best := self._best_believed(readings)]
        aim = float(surrogate.estimates(readings.x[[best]])[0][0])
        if self._is_rough:
            span = np.nanmedian(readings.values[:, 0]) - readings.values[best, 0]
            aim = readings.values[best, 0] - _AIM * rng.random() ** 2 * abs(span)
        aim = aim if _excesses(readings)[best] <= 0 else np.nan
        is_leap = self._is_rough and bool(surrogate.veils) and rng.random() < _LEAPS
        surrogate.expect(chosen)
        while len(chosen) < total:
            score = _Score(self, readings, chosen, aim, boldness, is_leap)
            chosen = np.vstack([chosen, domain.nearest(self._maximize(score, anchor))])
            surrogate.expect(chosen[-1:])
        return [*chosen[total - count :]]

    def spread(self, known: Array, count: int) -> list[Array]:
        """Points that fill the gaps between the `known` ones, and try the options by turns."""
        domain, first = self._domain, len(known)
        for _ in range(count):
            xs = domain.draw(known[0], _TRIES, _INNER, self._rng)
            for i, values in domain.options.items():
                uses = (known[:, [i]] == values).sum(axis=0)
                xs[:, i] = self._rng.choice(values[uses == uses.min()], _TRIES)
            gaps = cdist(domain.places(xs), domain.places(known)).min(axis=1)
            known = np.vstack([known, domain.nearest(xs[(gaps - domain.excesses(xs)).argmax()])])
        return [*known[first:]]

    def _best_reading(self, readings: Readings) -> int:
        return int(np.lexsort((readings.values[:, 0], _excesses(readings).clip(0.0)))[0])

    def _best_believed(self, readings: Readings) -> int:
        """A feasible reading may be luck too, so the models must agree with it if they can."""
        is_doubted = self._surrogate.log_chances(readings.x) < np.log(0.5)
        keys = self._surrogate.estimates(readings.x)[0], is_doubted, _excesses(readings).clip(0.0)
        return int(np.lexsort(keys)[0])

    def _anchor(self, readings: Readings, best: int) -> Array:
        """Where the steps start. On a rough problem, half start at lower but infeasible points."""
        leads = np.nan_to_num(np.maximum(readings.values[best, 0] - readings.values[:, 0], 0)) ** 2
        if self._is_rough and leads.any() and self._rng.random() < 0.5:
            best = self._rng.choice(leads.size, p=leads / leads.sum())
        return np.asarray(readings.x[best])

    def _maximize(self, score: "_Score", anchor: Array) -> Array:
        """Among random steps, and variations of the best of them."""
        domain, rng, (least, most) = self._domain, self._rng, np.log(_DEVIATIONS)
        deviations = np.exp(rng.uniform(most if score.is_leap else least, most, (_CANDIDATES, 1)))
        xs = np.tile(anchor, (_CANDIDATES, 1))
        xs = domain.vary(xs, deviations, rng.random((_CANDIDATES, 1)), rng)
        if not self._is_rough:
            xs = np.vstack([xs, domain.draw(anchor, _CANDIDATES, 1.0, rng), score.repeatable])
        scores = score(xs)
        for deviation in _REFINEMENTS if self._is_rough else (*_REFINEMENTS, _DEVIATIONS[0]):
            parents = np.repeat(xs[np.argsort(-scores)[:_PARENTS]], _CHILDREN, axis=0)
            children = domain.vary(parents, deviation, 0.3, rng)
            xs, scores = np.vstack([xs, children]), np.append(scores, score(children))
        return np.asarray(xs[scores.argmax()])


class _Score:
    """The logarithm of the expected gain on `aim`; if that is NaN, of the chance to be feasible.

    A leap follows the objective's trend over the constraints that withhold it, and shuns only the
    refused points themselves.
    """

    def __init__(
        self,
        search: BayesianSearch,
        readings: Readings,
        chosen: Array,
        aim: float,
        boldness: float,
        is_leap: bool,
    ) -> None:
        self._domain, self._surrogate = search._domain, search._surrogate
        self._aim, self._boldness, self.is_leap = aim, boldness, is_leap
        self._caution = _CAUTION if search._is_rough else 1.0
        self._known, self._chosen = map(self._domain.places, (readings.x, chosen))
        self._works, self._is_noisy = ~np.isnan(readings.values[:, 0]), readings.noise is not None
        self.repeatable = readings.x[self._works & self._is_noisy]

    def __call__(self, xs: Array) -> Array:
        places = self._domain.places(xs)
        distances, grain = cdist(places, self._known), _NOISY_GRAIN if self._is_noisy else _GRAIN
        scores = self._caution * self._surrogate.log_chances(xs, self.is_leap)
        if not np.isnan(self._aim):
            scores += self._surrogate.log_gains(xs, self._aim, self._boldness)
        if self.is_leap:
            scores += 2 * _CAUTION * np.log(distances[:, ~self._works].min(axis=1) + _GRAIN)
        is_repeat = (distances[:, self._works] == 0).any(axis=1) & self._is_noisy
        is_known = (distances.min(axis=1) < grain) & ~is_repeat
        crowding = (cdist(places, self._chosen) < grain).sum(axis=1)
        is_outside = self._domain.excesses(xs) > _GRAIN
        return np.asarray(scores - _BARRED * (2 * is_known + crowding + is_outside))


def _excesses(readings: Readings) -> Array:
    """The largest inequality of each row, which is infinite if it has no objective."""
    worst = np.fmax.reduce(readings.values[:, 1:], axis=1, initial=0.0)
    return np.where(np.isnan(readings.values[:, 0]), np.inf, worst)
