"""Following the large-scale trend, under ripples and steps that trap a local run."""

import math
from collections import deque

import numpy as np

from dfo_core.engine import Array, Point, Problem, Quadratics, Steps, evaluate, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._global.trend_fit import TrendFit, fit_trend
from dfo_directsearch._polytope import Polytope
from dfo_directsearch._search.model_step import Region, model_step


class TrendSearch:
    """Regressions in an ellipsoid, which moves to their minimum and narrows as they locate it.

    Unlike a trust region it never shrinks because of one poor point, so ripples average out.
    """

    def __init__(self, problem: Problem, polytope: Polytope, spans: Array, at_once: int) -> None:
        self._problem, self._polytope, self._spans = problem, polytope, spans[:, None]
        usual = max(2, (polytope.basis.shape[1] + 1) // 2) + 1
        self._count = at_once * math.ceil(usual / at_once)
        # Whole rounds of the workers bring more points, which let the region change faster.
        self._pace = min(self._count / usual, tuning.FASTEST_PACE)
        # The rows of its own samples, since the points of the local runs would bias a regression.
        self._rows: deque[int] = deque(
            maxlen=max(2 * tuning.MANY_POINTS, tuning.MODEL_POINTS * spans.size)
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
        while waited <= tuning.TREND_PATIENCE * unit and spent <= longest * unit:
            if failed > tuning.MOST_FAILED * spent:
                break
            if (fit := self._fit(centre, axes)) is None:
                axes = self._limited(tuning.WIDENING**4 * axes)
            else:
                centre, axes = self._advance(centre, axes, fit, has_gained=not waited)
                if fit.scatter < tuning.SMOOTH * fit.spread or best.f - fit.spread > level:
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
        moves *= (rng.uniform(0.5, 1.0, count) * tuning.WIDENING / np.linalg.norm(moves, axis=1))[
            :, None
        ]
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
        region = Region(centre, axes, tuning.TREND_STEP, None, multipliers > 0)
        step = model_step(self._problem, models, region, multipliers).step
        moves = inverse @ step @ vectors
        # The region must hold the minimum, whose place is as uncertain as the slopes are.
        needed = np.maximum(fit.slope_error / curvatures, np.abs(moves)) * 2
        least = tuning.NARROWING[has_gained]
        most = (
            tuning.WIDENING
            if np.linalg.norm(moves) > tuning.GOOD * tuning.TREND_STEP
            else tuning.NARROWING[1]
        )
        factor = max(min(math.sqrt(np.mean(needed**2)), most), least)
        factor **= self._pace
        logs = np.log(np.maximum(curvatures, tuning.FLATTEST_GUESS * curvatures.max()))
        axes = axes @ vectors * np.exp(-0.25 * (logs - logs.mean())) * factor
        return self._polytope.nearest(centre + step), self._limited(axes)

    def _limited(self, axes: Array) -> Array:
        left, lengths, _ = np.linalg.svd(axes / self._spans, full_matrices=False)
        limited: Array = left * np.clip(
            lengths, lengths[0] / tuning.MOST_STRETCH, tuning.TREND_STEP
        )
        return self._spans * limited
