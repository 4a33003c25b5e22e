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
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.landscape import Landscape

# What a known point, or one beyond a kept linear constraint, loses of its score.
_BARRED = 1e6
_OBJECTIVE, _FAILURES = 0, -1


def suits_random_steps(problem: Problem) -> bool:
    """Whether there are no equalities but kept linear ones. No random step meets another."""
    return not (problem.is_equality & ~problem.pinned).any()


class BayesianSearch:
    """Steps by the expected improvement. The caller enters the points into `landscape`."""

    def __init__(self, problem: Problem, polytope: Polytope, landscape: Landscape) -> None:
        self._problem, self._polytope, self.landscape = problem, polytope, landscape
        self._models: dict[int, GaussianProcess] = defaultdict(
            partial(GaussianProcess, landscape.spans.size)
        )
        # The models of where points are refused; and of constraints that withhold the objective.
        self._limits: list[int] = []
        self._veils: list[int] = []

    def step(self, best: Point, count: int) -> Steps[list[Point]]:
        """Evaluate `count` points that may beat the `best`."""
        spans, (anchor, aim) = self.landscape.spans, self._anchor(best)
        known = (self.landscape.x - anchor) / spans
        rows = _spread(known)
        self._fit(known[rows], self.landscape.values[rows], aim)
        is_leap = bool(self._veils) and self._problem.rng.random() < tuning.LEAPS
        xs, scores = self._candidates(anchor, best, is_leap)
        chosen = []
        for _ in range(count):
            chosen.append(self._polytope.nearest(x := xs[scores.argmax()]))
            alike = self._models[_OBJECTIVE].correlations(xs / spans, x[None] / spans)
            scores += np.log(np.maximum(1 - alike[:, 0], 1e-300))
        return (yield from evaluate_all(chosen))

    def _candidates(self, anchor: Array, best: Point, is_leap: bool) -> tuple[Array, Array]:
        """Random points and variations of the best of them, with their scores."""
        rng, (least, most) = self._problem.rng, np.log(tuning.DEVIATIONS)
        deviations = np.exp(rng.uniform(most if is_leap else least, most, (tuning.CANDIDATES, 1)))
        shares = rng.random((tuning.CANDIDATES, 1))
        xs = self._vary(np.tile(anchor, (tuning.CANDIDATES, 1)), deviations, shares)
        scores = self._score(xs, anchor, best, is_leap)
        for deviation in (2 * tuning.NEAR, tuning.NEAR / 2):
            parents = xs[np.argsort(-scores)[: tuning.PARENTS]]
            children = self._vary(
                np.repeat(parents, tuning.CANDIDATES // (3 * tuning.PARENTS), 0), deviation, 0.3
            )
            xs = np.vstack([xs, children])
            scores = np.append(scores, self._score(children, anchor, best, is_leap))
        return xs, scores

    def _anchor(self, best: Point) -> tuple[Array, float]:
        """Where the steps start, and the objective that they are to beat."""
        landscape, rng = self.landscape, self._problem.rng
        leads = np.nan_to_num(np.maximum(best.f - landscape.values[:, 0], 0.0)) ** 2
        aim = best.f - rng.random() ** 2 * tuning.AIM * abs(self._problem.start.f - best.f)
        if self._is_feasible(best) and leads.any() and rng.random() < 0.5:
            return landscape.x[rng.choice(leads.size, p=leads / leads.sum())].copy(), aim
        return best.x, aim

    def _is_feasible(self, point: Point) -> bool:
        return point.violation <= self._problem.feasibility_tol

    def _vary(self, xs: Array, deviations: Array | float, shares: Array | float) -> Array:
        """Normal steps in one variable and a share of the others."""
        problem, rng, basis = self._problem, self._problem.rng, self._polytope.basis
        moves = rng.random(xs.shape) < shares
        moves[np.arange(len(xs)), rng.integers(xs.shape[1], size=len(xs))] = True
        lengths = deviations * self.landscape.spans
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
        for k in np.argsort(-counts, kind="stable")[: tuning.MODELLED_CONSTRAINTS].tolist():
            if counts[k]:
                self._limits.append(1 + k)
                is_known = np.isfinite(c[:, k])
                self._models[1 + k].fit(places[is_known], _evened(c[is_known, k]))
                if not works[c[:, k] > 0].any():
                    self._veils.append(1 + k)
        f = values[works, 0] - aim
        high = np.quantile(f, tuning.CUT)
        f = np.minimum(f, high + (high - f.min()) / 2) if high > f.min() else f
        self._models[_OBJECTIVE].fit(
            places[works], f / (f.std() or 1.0), has_spikes=True, has_trend=bool(self._veils)
        )

    def _score(self, xs: Array, anchor: Array, best: Point, is_leap: bool) -> Array:
        """The logarithm of the expected gain; without a feasible point, of the chance of one."""
        landscape, polytope = self.landscape, self._polytope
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
                scores += tuning.CAUTION * log_ndtr(-means / deviations)
        if is_leap:
            scores += (
                2
                * tuning.CAUTION
                * np.log(distances[:, ~landscape.works].min(axis=1) + tuning.GRAIN)
            )
        is_known = distances.min(axis=1) < tuning.GRAIN
        is_outside = (xs @ polytope.normals.T > polytope.limits + 1e-9).any(axis=1)
        ranked: Array = scores - _BARRED * (10 * is_known + is_outside)
        return ranked


def _spread(places: Array) -> NDArray[np.intp]:
    """Rows that cover all places, more densely near the origin."""
    if len(places) <= tuning.MANY_POINTS:
        return np.arange(len(places))
    squares = np.einsum("pi,pi->p", places, places)
    weights, gaps = (np.sqrt(squares) + tuning.NEAR) ** -2, np.full(len(places), np.inf)
    rows = [int(squares.argmin())]
    for _ in range(tuning.MANY_POINTS - 1):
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
