"""Gaussian processes of the objective, of the constraints and of where points fail."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from dfo_core._engine.bayes.domain import Domain
from dfo_core._numerics.arrays import Array
from dfo_core._numerics.gaussian_process import GaussianProcess

# These bound the time of a fit. Within this distance of the anchor, in spans, no row is preferred.
_MOST_ROWS, _MOST_CONSTRAINTS, _CORE = 150, 6, 0.05
# The objective is compressed from this quantile on, or high values would bend it everywhere; but
# not within so many deviations of the noise from its least value.
_CUT, _LINEAR = 0.7, 30.0
_OBJECTIVE, _FAILURES = 0, -1


@dataclass(frozen=True, eq=False)
class Readings:
    """Points `x` with a row of `values` each: the objective, then inequalities `<= 0`.

    Values that were not obtained are NaN. `noise` has the deviation of each output's.
    """

    x: Array
    values: Array
    noise: Array | None = None


class Surrogate:
    """Tells how much a point is expected to gain, and how likely it is to be feasible.

    If the functions are `is_rough`, it allows for corners and for single high values. `veils` are
    the constraints beyond which no point has had an objective. A constraint is compressed beyond
    the quantile `even` of its sizes.
    """

    def __init__(self, domain: Domain, is_rough: bool, even: float = 0.3) -> None:
        self._domain, self._is_rough, self._even = domain, is_rough, even
        self._models: dict[int, GaussianProcess] = defaultdict(
            lambda: GaussianProcess(domain.spans.size, domain.groups, not is_rough)
        )
        self._limits: list[int] = []
        self.veils: list[int] = []

    def fit(self, readings: Readings, anchor: Array) -> None:
        """Many rows are thinned out, the less the nearer they are to `anchor`."""
        self._origin = self._domain.places(anchor[None])
        places = self._places(readings.x)
        rows = _thinned(places)
        places, values = places[rows], readings.values[rows]
        noise = np.zeros(values.shape[1]) if readings.noise is None else readings.noise
        works, failed = ~np.isnan(values[:, 0]), np.isnan(values).all(axis=1)
        counts, self._limits, self.veils = (values[:, 1:] > -2 * noise[1:]).sum(axis=0), [], []
        if failed.any():
            self._limits.append(_FAILURES)
            self._models[_FAILURES].fit(places, np.where(failed, 1.0, -1.0))
        for k in (1 + np.argsort(-counts, kind="stable")[:_MOST_CONSTRAINTS]).tolist():
            if counts[k - 1]:
                is_known = np.isfinite(c := values[:, k])
                evened, slopes = _evened(c[is_known], noise[k], self._even)
                self._models[k].fit(places[is_known], evened, noise=noise[k] * slopes)
                self._limits.append(k)
                self.veils += [k] * (not works[c > 0].any() and bool((c > 0).any()))
        f = values[works, 0]
        self._least, self._knee = f.min(), np.quantile(f, _CUT) - f.min()
        self._knee = max(self._knee, _LINEAR * noise[0]) or np.ptp(f) or 1.0
        levels, slopes = self.level(f), 1 / np.hypot(self._knee, f - self._least)
        self._noise = noise[0] / self._knee
        self._models[_OBJECTIVE].fit(
            places[works], levels, self._is_rough, bool(self.veils), noise[0] * slopes
        )

    def level(self, f: Array | float) -> Array:
        """The objective as it is modelled."""
        return np.asarray(np.arcsinh((f - self._least) / self._knee))

    def estimates(self, xs: Array) -> tuple[Array, Array]:
        """The objective's means and their standard errors."""
        means, deviations = self._models[_OBJECTIVE].predict(self._places(xs))
        return self._least + self._knee * np.sinh(means), self._knee * np.cosh(means) * deviations

    def log_gains(self, xs: Array, aim: float, boldness: float) -> Array:
        """Of the expected improvement on `aim`, with the deviations times `boldness`.

        In noise, a value tells the less, the better it is known already (Huang and others, 2006).
        """
        means, deviations = self._models[_OBJECTIVE].predict(self._places(xs))
        worth = 1 - self._noise / np.hypot(self._noise, deviations)
        deviations = boldness * deviations
        z = np.maximum((self.level(aim) - means) / deviations, -1e4)
        near = np.log(np.maximum(z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), 1e-300))
        far = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * (z**2 + 3))
        return np.asarray(np.log(deviations * worth + 1e-300) + np.where(z > -6, near, far))

    def log_chances(self, xs: Array, skips_veils: bool = False) -> Array:
        """That the points work and are feasible."""
        places, logs = self._places(xs), np.zeros(len(xs))
        for key in self._limits:
            if not (skips_veils and key in self.veils):
                with_scatter = self._is_rough or key == _FAILURES
                means, deviations = self._models[key].predict(places, with_scatter)
                logs += log_ndtr(-means / deviations)
        return logs

    def expect(self, xs: Array) -> None:
        """Count on values at `xs`, which are taken to come out as predicted."""
        self._models[_OBJECTIVE].expect(self._places(xs))

    def _places(self, xs: Array) -> Array:
        return np.asarray(self._domain.places(xs) - self._origin)


def _thinned(places: Array) -> NDArray[np.intp]:
    """Rows that cover all places, more densely near the origin."""
    if len(places) <= _MOST_ROWS:
        return np.arange(len(places))
    squares = np.einsum("pi,pi->p", places, places)
    weights, gaps = (np.sqrt(squares) + _CORE) ** -2, np.full(len(places), np.inf)
    rows = [int(squares.argmin())]
    for _ in range(_MOST_ROWS - 1):
        gaps = np.minimum(gaps, squares + squares[rows[-1]] - 2 * places @ places[rows[-1]])
        gaps[rows[-1]] = -np.inf
        rows.append(int((gaps * weights).argmax()))
    return np.array(rows)


def _evened(c: Array, noise: float, even: float) -> tuple[Array, Array]:
    """A constraint's values in sizes that one regression can follow, and that map's slopes."""
    held = c[c <= 0]
    if held.size > 1 and held.min() == held.max():  # It says nothing of the margin.
        return np.where(c > 0, 1.0, -1.0), 0 * c
    knee = max(np.quantile(np.abs(c), even), noise) or np.abs(c).max() or 1.0
    return np.arcsinh(c / knee), 1 / np.hypot(knee, c)
