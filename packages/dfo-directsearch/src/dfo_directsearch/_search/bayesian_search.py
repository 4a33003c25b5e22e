"""Long steps on a rough problem: to where a gain is likely, and a refusal is not.

This is Bayesian optimisation by the expected improvement, times the chance that a point works and
meets each inequality (Gardner and others, 2014; Gelbart, Snoek and Adams, 2014). Unlike a quadratic
model it is not misled by jumps, and it can cross a region in which points are refused.
"""

from collections import defaultdict
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from dfo_core.engine import Array, GaussianProcess, Point, Problem, Steps, evaluate_all
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape, seen_values

# These bound the time of a step.
_MOST_POINTS, _MOST_CONSTRAINTS = 150, 6
# The random steps, and the range of their deviations in spans.
_CANDIDATES, _DEVIATIONS = 300, (0.01, 0.4)
# So many of the best are each varied so often, with these deviations in turn.
_PARENTS, _CHILDREN, _REFINEMENTS = 5, 20, (0.08, 0.03)
# The share of the steps that start from a lower point which violates a constraint.
_BEYOND = 0.5
# The power of the chances: above 1, since a regression is too hopeful about refused places.
# That of the chance of an objective doubles with each point that gives none, and else halves.
_CAUTIONS = 1.5, 100.0
# If constraints withhold the objective, this share of the steps leap over them: they follow its
# trend, and shun only the refused points themselves, by this power of the distance.
_LEAPS, _NOVELTY = 0.25, 3.0
# The objective is cut off half as far again above this quantile as its least value is below.
_CUT = 0.7
# In spans: within the first distance of the anchor no points are preferred, and within the second
# of a known point none is new.
_CORE, GRAIN = 0.05, 1e-3
# A step aims beyond the best by one of these shares of the run's gain. Else the steps would creep.
_AIMS = (0.0, 0.01, 0.05)
# What a known point, or one beyond a kept linear constraint, loses of its score.
_BARRED = 1e6
_OBJECTIVE, _FAILURES = 0, -1


def suits_random_steps(problem: Problem) -> bool:
    """Whether there are no equalities but kept linear ones. No random step meets another."""
    return not (problem.is_equality & ~problem.pinned).any()


class BayesianSearch:
    """Steps by the expected improvement. The caller enters the points into `landscape`."""

    def __init__(self, problem: Problem, polytope: Polytope, landscape: Landscape) -> None:
        self._problem, self._polytope, self._landscape = problem, polytope, landscape
        self._models: dict[int, GaussianProcess] = defaultdict(
            partial(GaussianProcess, landscape.spans.size)
        )
        # The models of where points are refused; and of constraints that withhold the objective.
        self._limits: list[int] = []
        self._veils: list[int] = []
        self._caution = _CAUTIONS[0]

    def step(self, best: Point, count: int) -> Steps[list[Point]]:
        """Evaluate `count` points that may beat the `best`."""
        spans, (anchor, aim) = self._landscape.spans, self._anchor(best)
        known = (self._landscape.x - anchor) / spans
        rows = _spread(known)
        self._fit(known[rows], self._landscape.values[rows], aim)
        is_leap = bool(self._veils) and self._problem.rng.random() < _LEAPS
        xs, scores = self._candidates(anchor, best, is_leap)
        chosen = []
        for _ in range(count):
            chosen.append(self._polytope.nearest(x := xs[scores.argmax()]))
            alike = self._models[_OBJECTIVE].correlations(xs / spans, x[None] / spans)
            scores += np.log(np.maximum(1 - alike[:, 0], 1e-300))
        points = yield from evaluate_all(chosen)
        for point in [] if is_leap else points:
            is_blank = np.isnan(seen_values(point)[0])
            self._caution = np.clip(self._caution * (2 if is_blank else 0.5), *_CAUTIONS)
        return points

    def _candidates(self, anchor: Array, best: Point, is_leap: bool) -> tuple[Array, Array]:
        """Random points and variations of the best of them, with their scores."""
        rng, (least, most) = self._problem.rng, np.log(_DEVIATIONS)
        deviations = np.exp(rng.uniform(most if is_leap else least, most, (_CANDIDATES, 1)))
        shares = rng.random((_CANDIDATES, 1))
        xs = self._vary(np.tile(anchor, (_CANDIDATES, 1)), deviations, shares)
        scores = self._score(xs, anchor, best, is_leap)
        for deviation in _REFINEMENTS:
            parents = np.repeat(xs[np.argsort(-scores)[:_PARENTS]], _CHILDREN, axis=0)
            children = self._vary(parents, deviation, 0.3)
            xs = np.vstack([xs, children])
            scores = np.append(scores, self._score(children, anchor, best, is_leap))
        return xs, scores

    def _anchor(self, best: Point) -> tuple[Array, float]:
        """Where the steps start, and the objective that they are to beat."""
        landscape, rng = self._landscape, self._problem.rng
        leads = np.nan_to_num(np.maximum(best.f - landscape.values[:, 0], 0.0)) ** 2
        aim = best.f - rng.choice(_AIMS) * abs(self._problem.start.f - best.f)
        if self._is_feasible(best) and leads.any() and rng.random() < _BEYOND:
            return landscape.x[rng.choice(leads.size, p=leads / leads.sum())].copy(), aim
        return best.x, aim

    def _is_feasible(self, point: Point) -> bool:
        return point.violation <= self._problem.feasibility_tol

    def _vary(self, xs: Array, deviations: Array | float, shares: Array | float) -> Array:
        """Normal steps in one variable and a share of the others."""
        problem, rng, basis = self._problem, self._problem.rng, self._polytope.basis
        moves = rng.random(xs.shape) < shares
        moves[np.arange(len(xs)), rng.integers(xs.shape[1], size=len(xs))] = True
        lengths = deviations * self._landscape.spans
        if problem.grid is not None:
            lengths = np.maximum(lengths, problem.grid.spacing(xs))
        steps = moves * rng.normal(size=xs.shape) * lengths
        xs = np.clip(xs + steps @ basis @ basis.T, problem.lower, problem.upper)
        return xs if problem.grid is None else problem.grid.nearest(xs)

    def _fit(self, places: Array, values: Array, aim: float) -> None:
        works, c = ~np.isnan(values[:, 0]), values[:, 1:] - self._problem.tolerances
        failed, counts = np.isnan(values).all(axis=1), (c > 0).sum(axis=0)
        self._limits, self._veils = [], []
        if failed.any():
            self._limits.append(_FAILURES)
            self._models[_FAILURES].fit(places, np.where(failed, 1.0, -1.0))
        for k in np.argsort(-counts, kind="stable")[:_MOST_CONSTRAINTS].tolist():
            if counts[k]:
                self._limits.append(1 + k)
                is_known = np.isfinite(c[:, k])
                self._models[1 + k].fit(places[is_known], _evened(c[is_known, k]))
                if not works[c[:, k] > 0].any():
                    self._veils.append(1 + k)
        f = values[works, 0] - aim
        high = np.quantile(f, _CUT)
        f = np.minimum(f, high + (high - f.min()) / 2) if high > f.min() else f
        self._models[_OBJECTIVE].fit(
            places[works], f / (f.std() or 1.0), has_spikes=True, has_trend=bool(self._veils)
        )

    def _score(self, xs: Array, anchor: Array, best: Point, is_leap: bool) -> Array:
        """The logarithm of the expected gain; without a feasible point, of the chance of one."""
        landscape, polytope = self._landscape, self._polytope
        places, distances = (xs - anchor) / landscape.spans, landscape.distances(xs)
        scores = np.zeros(len(xs))
        if self._is_feasible(best):
            means, deviations = self._models[_OBJECTIVE].predict(places)
            z = -means / deviations
            gains = deviations * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
            scores += np.log(np.maximum(gains, 1e-300))
        for key in self._limits:
            if not (is_leap and key in self._veils):
                means, deviations = self._models[key].predict(places, with_scatter=True)
                power = self._caution if key in (_FAILURES, *self._veils) else _CAUTIONS[0]
                scores += power * log_ndtr(-means / deviations)
        if is_leap:
            scores += _NOVELTY * np.log(distances[:, ~landscape.works].min(axis=1) + GRAIN)
        is_known = distances.min(axis=1) < GRAIN
        is_outside = (xs @ polytope.normals.T > polytope.limits + 1e-9).any(axis=1)
        ranked: Array = scores - _BARRED * (10 * is_known + is_outside)
        return ranked


def _spread(places: Array) -> NDArray[np.intp]:
    """Rows that cover all places, more densely near the origin."""
    if len(places) <= _MOST_POINTS:
        return np.arange(len(places))
    squares = np.einsum("pi,pi->p", places, places)
    weights, gaps = (np.sqrt(squares) + _CORE) ** -2, np.full(len(places), np.inf)
    rows = [int(squares.argmin())]
    for _ in range(_MOST_POINTS - 1):
        gaps = np.minimum(gaps, squares + squares[rows[-1]] - 2 * places @ places[rows[-1]])
        rows.append(int((gaps * weights).argmax()))
    return np.array(rows)


def _evened(c: Array) -> Array:
    """A constraint's values with their signs, and of sizes that one regression can follow."""
    held = c[c <= 0]
    if held.size > 1 and held.min() == held.max():  # It says nothing of the margin.
        return np.where(c > 0, 1.0, -1.0)
    evened: Array = np.arcsinh(c / (np.quantile(np.abs(c), 0.3) or np.abs(c).max()))
    return evened
