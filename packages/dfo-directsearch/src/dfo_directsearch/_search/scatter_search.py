"""Long random steps in a few variables at a time, chosen by interpolation of all nearby points.

It follows the DYCORS method of Regis and Shoemaker, with a second interpolant for where points
give values. Unlike a quadratic model, it is not misled by jumps.
"""

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.lapack import dgesv
from scipy.spatial.distance import cdist

from dfo_core.engine import Array, Point, Problem, Steps, evaluate_all
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape

# The deviation of a step, in spans. Below the least it begins again at the most.
_MOST_DEVIATION, _LEAST_DEVIATION = 0.2, 0.02
_CANDIDATES, _MOST_POINTS = 300, 120
# The weight of the predicted value against the distance from known points, in turn.
_GREED = (0.95, 0.8, 0.95, 0.5)
# Where the interpolant of -1 for no values and 1 for values is below this, a point loses favour.
_LIKELY = 0.4
# The most variables that a step moves, as a share; the quantile at which high values are cut off.
_MOST_MOVED, _CUT = 0.8, 0.6
_SMOOTHING = 1e-4
# A run ends after so many times its patience, even if it still gains.
_LONGEST_RUN = 5


class ScatterSearch:
    def __init__(self, problem: Problem, polytope: Polytope, landscape: Landscape) -> None:
        self._problem, self._polytope, self._landscape = problem, polytope, landscape
        self._deviation, self._turn, self._misses = _MOST_DEVIATION, 0, 0
        self.evaluated: list[Point] = []

    def run(self, best: Point, patience: int, at_once: int) -> Steps[Point]:
        """Step until `patience` points in a row have gained nothing, and return the best."""
        landscape, waited, self.evaluated = self._landscape, 0, []
        while waited < patience and len(self.evaluated) < _LONGEST_RUN * patience:
            points = yield from evaluate_all(self._choose(best.x, at_once))
            self.evaluated += points
            for point in points:
                landscape.add(point)
            before, best = best, min([best, *points], key=self._problem.rank)
            waited = waited + at_once if best is before else 0
            self._misses = self._misses + at_once if best is before else 0
            if self._misses >= max(best.x.size, 4):
                self._deviation, self._misses = self._deviation / 2, 0
                if self._deviation < _LEAST_DEVIATION:
                    self._deviation = _MOST_DEVIATION
        return best

    def _candidates(self, x: Array) -> Array:
        problem, rng, basis = self._problem, self._problem.rng, self._polytope.basis
        shape = _CANDIDATES, x.size
        moves = rng.random(shape) < rng.uniform(0, _MOST_MOVED, (_CANDIDATES, 1))
        moves[np.arange(_CANDIDATES), rng.integers(x.size, size=_CANDIDATES)] = True
        steps = moves * rng.normal(size=shape) * self._deviation * self._landscape.spans
        return np.clip(x + steps @ basis @ basis.T, problem.lower, problem.upper)

    def _choose(self, x: Array, count: int) -> list[Array]:
        landscape, xs = self._landscape, self._candidates(x)
        near = np.argsort(landscape.distances(x[None])[0])[: max(_MOST_POINTS, 3 * x.size)]
        known, places = (landscape.x[near] - x) / landscape.spans, (xs - x) / landscape.spans
        works, between = landscape.works[near], cdist(places, known)
        values = landscape.values[near][works]
        # The highest values are cut off, or they would bend the interpolant everywhere.
        f = np.minimum(values[:, 0], np.quantile(values[:, 0], _CUT))
        span = np.ptp(f) or 1.0
        data = np.column_stack([f, np.clip(landscape.excesses(values), -span, span)])
        f, excess = _interpolate(known[works], data, places, between[:, works]).T
        scores = _shares(f + np.maximum(excess, 0.0))
        if not works.all():
            chances = _interpolate(known, 2.0 * works[:, None] - 1, places, between, power=1)[:, 0]
            scores += np.clip(_LIKELY - chances, 0.0, None)
        gaps, chosen = between.min(axis=1), []
        for _ in range(count):
            greed, self._turn = _GREED[self._turn % len(_GREED)], self._turn + 1
            total = (
                greed * scores - (1 - greed) * _shares(gaps) + 10 * (gaps < self._deviation / 10)
            )
            chosen.append(self._polytope.nearest(xs[k := total.argmin()]))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[k], axis=1))
        return chosen


def _shares(values: Array) -> Array:
    shares: Array = (values - values.min()) / (np.ptp(values) or 1.0)
    return shares


def _interpolate(
    known: Array, values: Array, places: Array, between: Array, power: int = 3
) -> Array:
    """Interpolate by powers of the distance and a plane. `between` are those of the `places`."""
    count, size = known.shape
    tail = np.column_stack([np.ones(count), known])
    kernel = cdist(known, known) ** power
    kernel.flat[:: count + 1] += _SMOOTHING * np.median(kernel) * (1 if power == 3 else -1)
    matrix = np.block([[kernel, tail], [tail.T, -1e-8 * np.eye(size + 1)]])
    sides = np.vstack([values, np.zeros((size + 1, values.shape[1]))])
    *_, weights, is_singular = dgesv(matrix, sides)
    weights = lstsq(matrix, sides)[0] if is_singular else weights
    predicted: Array = (
        between**power @ weights[:count] + weights[count] + places @ weights[count + 1 :]
    )
    return np.nan_to_num(predicted)
