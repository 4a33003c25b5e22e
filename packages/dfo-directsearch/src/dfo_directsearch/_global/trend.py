"""Following the large-scale trend, under ripples and steps that trap a local run."""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Array, Point, Problem, Quadratics, Steps, evaluate, evaluate_all
from dfo_directsearch._global.trend_fit import TrendFit, fit_trend
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.model_step import Region, model_step

_REMEMBERED, _REMEMBERED_PER_VARIABLE = 300, 8
# New points per variable in each round, and the range of their distances in radii.
_POINTS, _DISTANCES = 0.5, (0.6, 1.1)
# In radii. From the second share of it, a step shows that the minimum is not yet inside.
_LONGEST_STEP, _FULL = 0.8, 0.7
# The range of the region's factor in a round; its least after a gain; its most after a full step.
# A region that narrows faster settles in a ripple.
_NARROWING, _AFTER_GAIN, _WIDENING = (0.75, 0.92), 0.95, 1.1
_PLATEAU_WIDENING, _FASTEST_PACE = 1.5, 3.0
# The share of the way to the Hessian's shape in a round, and the least curvature that counts.
_RATE, _FLATTEST = 0.5, 0.01
# The longest axis: in spans, and over the shortest.
_LONGEST_AXIS, _MOST_STRETCH = 0.7, 1e4
# Below this share of their spread, the values' scatter is small enough for a local run.
_SMOOTH = 0.01
# It ends after so many points per variable without a gain, or if the second share of them fails.
_PATIENCE, _MOST_FAILED = 8, 0.3


class TrendSearch:
    """Regressions in an ellipsoid, which moves to their minimum and narrows as they locate it.

    Unlike a trust region it never shrinks because of one poor point, so ripples average out.
    """

    def __init__(self, problem: Problem, polytope: Polytope, spans: Array, at_once: int) -> None:
        self._problem, self._polytope, self._spans = problem, polytope, spans[:, None]
        usual = max(2, int(_POINTS * (polytope.basis.shape[1] + 1))) + 1
        self._count = at_once * math.ceil(usual / at_once)
        # Whole rounds of the workers bring more points, which let the region change faster.
        self._pace = min(self._count / usual, _FASTEST_PACE)
        # The rows of its own samples, since the points of the local runs would bias a regression.
        self._rows: deque[int] = deque(
            maxlen=max(_REMEMBERED, _REMEMBERED_PER_VARIABLE * spans.size)
        )

    def run(
        self, centre: Array, share: float, level: float, longest: int
    ) -> Steps[tuple[Point, float]]:
        """Follow the trend from this `share` of the spans, for `longest` points per variable.

        It gives up once the region cannot reach below `level`, or many points fail. Returns the
        start of a local run, and the region's radius in spans.
        """
        problem, basis = self._problem, self._polytope.basis
        axes, unit = basis @ (basis.T @ (share * self._spans * basis)), basis.shape[1] + 1
        points = yield from self._sample(centre, axes, self._count * (1 if self._pace >= 2 else 2))
        best, spent, waited = min(points, key=problem.rank), len(points), 0
        failed = sum(point.f == math.inf for point in points)
        while waited <= _PATIENCE * unit and spent <= longest * unit:
            if failed > _MOST_FAILED * spent:
                break
            if (fit := self._fit(centre, axes)) is None:
                axes = self._limited(_PLATEAU_WIDENING * axes)
            else:
                centre, axes = self._advance(centre, axes, fit, has_gained=not waited)
                if fit.scatter < _SMOOTH * fit.spread or best.f - fit.spread > level:
                    break
            points = yield from self._sample(centre, axes, self._count)
            old, best = best, min([best, *points], key=problem.rank)
            waited, spent = (waited + len(points)) * (best is old), spent + len(points)
            failed += sum(point.f == math.inf for point in points)
        last = yield from evaluate(centre)
        # The centre approaches a constraint from both sides, so its rank says little.
        is_start = last.c.size and last.f < math.inf
        radius = float(np.linalg.norm(axes / self._spans, 2))
        return last if is_start else min(best, last, key=problem.rank), radius

    def _sample(self, centre: Array, axes: Array, count: int) -> Steps[list[Point]]:
        """The centre and points around it."""
        rng = self._problem.rng
        moves = rng.normal(size=(count, axes.shape[1]))
        moves *= (rng.uniform(*_DISTANCES, count) / np.linalg.norm(moves, axis=1))[:, None]
        moves[0] = 0.0
        points = yield from evaluate_all([self._polytope.nearest(centre + axes @ u) for u in moves])
        self._rows.extend(
            p.row for p in points if p.row is not None and np.isfinite(p.values).all()
        )
        return points

    def _fit(self, centre: Array, axes: Array) -> TrendFit | None:
        xs, values = self._problem.archive.take([*self._rows])
        return fit_trend((xs - centre) @ np.linalg.pinv(axes).T, values)

    def _advance(
        self, centre: Array, axes: Array, fit: TrendFit, has_gained: bool
    ) -> tuple[Array, Array]:
        """The next centre and axes."""
        models, inverse = fit.models, np.linalg.pinv(axes)
        curvatures, vectors = np.linalg.eigh(models.hessians[0])
        # The less a curvature is known, the shorter is the step that it allows.
        curvatures = np.maximum(curvatures, 0.0) + fit.bend_error + 1e-9 * fit.spread
        hessians = np.concatenate([[vectors * curvatures @ vectors.T], models.hessians[1:]])
        models = Quadratics(
            models.values, models.gradients @ inverse, inverse.T @ hessians @ inverse
        )
        multipliers = np.zeros(models.values.size - 1)
        region = Region(centre, axes, _LONGEST_STEP, None, False, multipliers > 0)
        step = model_step(self._problem, models, region, multipliers).step
        moves = inverse @ step @ vectors
        # The region must hold the minimum, whose place is as uncertain as the slopes are.
        needed = np.maximum(2 * fit.slope_error / curvatures, 1.5 * np.abs(moves))
        least = _AFTER_GAIN if has_gained else _NARROWING[0]
        most = _WIDENING if np.linalg.norm(moves) > _FULL * _LONGEST_STEP else _NARROWING[1]
        factor = max(min(math.sqrt(np.mean(needed**2)), most), least)
        factor **= self._pace
        logs = np.log(np.maximum(curvatures, _FLATTEST * curvatures.max()))
        axes = axes @ vectors * np.exp(-0.5 * _RATE * (logs - logs.mean())) * factor
        return self._polytope.nearest(centre + step), self._limited(axes)

    def _limited(self, axes: Array) -> Array:
        left, lengths, _ = np.linalg.svd(axes / self._spans, full_matrices=False)
        limited: Array = left * np.clip(lengths, lengths[0] / _MOST_STRETCH, _LONGEST_AXIS)
        return self._spans * limited
