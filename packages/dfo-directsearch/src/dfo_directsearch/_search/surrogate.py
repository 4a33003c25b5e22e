"""The models of the default search, kept up to date as its centre moves."""

import numpy as np
from numpy.typing import NDArray

from dfo_core.engine import (
    Array,
    FitWeights,
    Point,
    Problem,
    Quadratics,
    SlopeErrors,
    fit_quadratics,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._recent_points import RecentPoints
from dfo_directsearch._search.region_shape import RegionShape
from dfo_directsearch._search.residual_models import ResidualModels


class Surrogate:
    """Quadratic `models` of all outputs, about the centre of the last fit."""

    def __init__(self, problem: Problem, recent: RecentPoints, shape: RegionShape) -> None:
        self._problem, self._recent, self._shape = problem, recent, shape
        size, free = shape.axes.shape
        outputs = 1 + problem.start.c.size
        coefficients = (free + 1) * (free + 2) // 2
        # A fit costs the cube of its points, so beyond many, half as many per variable must do.
        most = max(tuning.MODEL_POINTS * free // 2, tuning.MANY_POINTS)
        self._count = min(tuning.MODEL_POINTS * free, tuning.PER_COEFFICIENT * coefficients, most)
        self._exact = 1 + np.flatnonzero(problem.linear)
        self._exact_rows = rows = problem.linear_jacobian()
        # No step changes a kept equality, or a row that follows from those. What is left of
        # their slopes is rounding, which must not steer the steps.
        felt = np.abs(rows @ shape.axes).max(axis=1) > 1e-11 * np.abs(rows).max(axis=1)
        self._inert = self._exact[~felt]
        self._kept = 1 + np.flatnonzero(problem.keep_feasible & ~problem.linear)
        self.models = Quadratics(
            problem.start.values, np.zeros((outputs, size)), np.zeros((outputs, size, size))
        )
        self._errors: SlopeErrors | None = None
        self._levels = np.inf, np.inf  # The objective at the last two centres.
        self.residuals: ResidualModels | None = None
        # A fit's two models of the objective, and the log of the plain one's lead of late.
        self._rivals: tuple[Quadratics, ResidualModels] | None = None
        self._lead = 0.0
        self._origin, self._seen, self._scale = problem.start.x, 0, 1.0
        self._span, self._far = np.zeros(outputs), 1.0
        # Where to look while there is no fit: along each axis in turn.
        self._fallback = np.eye(free)

    def forget(self) -> None:
        self.models.hessians[:] = 0.0

    def uncertainty(self, radius: float) -> float:
        """The slopes' error, over the error that the curvature causes within `radius`."""
        return np.inf if self._errors is None else self._errors.worst[0] * self._scale / radius

    @property
    def is_degenerate(self) -> bool:
        """Whether the points lie so nearly in a plane that the slopes across it are rounding."""
        return self._errors is not None and self.uncertainty(self._far) > 1

    @property
    def least_known_direction(self) -> Array:
        """The direction in which the slope is least certain."""
        return self._fallback[0] if self._errors is None else self._errors.worst[1]

    def least_known_directions(self, count: int) -> Array:
        """Up to `count` orthogonal directions as rows, that of the least certain slope first."""
        if self._errors is None:
            return self._fallback[:count]
        return np.linalg.eigh(self._errors.covariance)[1].T[::-1][:count]

    def update_uncertainty(self) -> None:
        """Let the points since the last fit count towards the uncertainty, but not the models."""
        for x in self._recent.since(self._seen):
            if self._errors is not None:
                self._errors = self._errors.including(x - self._origin)
        self._seen = self._recent.count

    def refit(self, centre: Point, noise_radius: float) -> None:
        """`noise_radius` is the distance over which the curvature's effect equals the noise."""
        recent, base = self._recent, centre.values
        self._origin, self._seen = centre.x, recent.count
        steps = recent.x - centre.x
        mapped = steps @ self._shape.inverse.T
        squares = np.einsum("pi,pi->p", mapped, mapped)
        order = np.argsort(squares)
        rounding = 1e-14 * (1 + (np.abs(self._shape.inverse) @ np.abs(centre.x)).min())
        order = order[squares[order] > rounding**2]
        near = order[~np.isnan(recent.values[order, 0])][: self._count * (2 if noise_radius else 1)]
        prior = Quadratics(base, np.zeros_like(self.models.gradients), self.models.hessians)
        found = self.residuals = self._rivals = None
        if near.size:
            rank = min(near.size - 1, 2 * mapped.shape[1] - 1)
            self._scale = max(float(np.sqrt(squares[near[rank]])), noise_radius)
            growth = tuning.TAYLOR_GROWTH if centre.residuals is None else tuning.RESIDUAL_GROWTH
            weighting = FitWeights(
                self._shape.inverse / self._scale,
                growth,
                growth**2 / 2,
                growth**3 / 10,
                (noise_radius / self._scale) ** 4,
                rest_degree=5,
            )
            changes = recent.values[near] - base
            self._span, self._far = np.abs(changes).max(axis=0), float(np.sqrt(squares[near[-1]]))
            found = fit_quadratics(steps[near], changes, prior, weighting)
        if found is None:
            self.models, self._errors = prior, None
            self._fallback = np.roll(self._fallback, 1, axis=1)
            self.forget()
        else:
            self.models, self._errors = found
            if centre.residuals is not None:
                self._refit_residuals(centre, near, found[1])
            if self._kept.size:
                self._refit_kept(order[: self._count], steps, weighting)
        if self._exact.size:
            self.models.gradients[self._exact] = self._exact_rows
            self.models.hessians[self._exact] = 0.0
            self.models.gradients[self._inert] = self.models.values[self._inert] = 0.0

    def _refit_residuals(self, centre: Point, near: NDArray[np.intp], fit: SlopeErrors) -> None:
        rows = [self._recent.residuals(k) for k in near]
        if centre.f != self._levels[1]:
            self._levels = self._levels[1], centre.f
        if centre.residuals is not None and all(row is not None for row in rows):
            changes = np.array(rows) - centre.residuals
            is_large = centre.f > tuning.LARGE_RESIDUALS * self._levels[0]
            self._rivals = self.models, ResidualModels(centre.residuals, changes, fit, is_large)
            if self._lead < 1:
                self.residuals = self._rivals[1]
                self.models = self.residuals.expanded(self.models, np.zeros(self._origin.size))

    def compare_models(self, trial: Point) -> None:
        """Let a new value judge between the residuals' models and the plain one of their sum."""
        if self._rivals is not None and trial.f < np.inf:
            (plain, residuals), step = self._rivals, trial.x - self._origin
            values = np.array([np.square(residuals.at(step)).sum(), plain.at(step)[0][0]])
            misses = np.abs(values - trial.f) + np.spacing(trial.f)
            self._lead = (self._lead + float(np.log(misses[0] / misses[1]))) / 2

    def _refit_kept(self, near: NDArray[np.intp], steps: Array, weighting: FitWeights) -> None:
        """Points beyond a kept constraint have no objective, but do show where that one runs."""
        kept, models, values = self._kept, self.models, self._recent.values[near]
        known = ~np.isnan(values[:, kept])
        if not np.isnan(values[known.any(axis=1), 0]).any():
            return
        prior = Quadratics(models.values[kept], models.gradients[kept], models.hessians[kept])
        guesses = np.array([prior.at(step)[0] for step in steps[near]])
        changes = np.where(known, values[:, kept], guesses) - prior.values
        useful = known.any(axis=1)
        found = fit_quadratics(steps[near][useful], changes[useful], prior, weighting)
        if found is not None:
            models.gradients[kept], models.hessians[kept] = found[0].gradients, found[0].hessians

    def is_outlier(self, centre: Point, trial: Point, length: float) -> bool:
        """Whether a value is so much worse than all others that it would ruin the models."""
        worse = trial.values - self.models.values
        worse[1:] = self._problem.violations(trial.c) - self._problem.violations(centre.c)
        span = np.maximum(self._span, 1e-6 * np.abs(self.models.values))
        limit = tuning.WILD * span * max(1.0, length / self._far) ** 2
        varies = self._span > 1e-9 * np.abs(self.models.values)
        return trial.f < np.inf and bool(((worse > limit) & varies).any())

    def without_outliers(self, centre: Point, probes: list[Point]) -> list[Point]:
        """The first points, less those whose objective is a huge stand-in for a failure."""
        changes = np.abs(np.array([probe.f for probe in probes]) - centre.f)
        least = changes[changes > 0].min(initial=np.inf)
        limit = centre.f + tuning.WILD_AT_FIRST * max(min(least, 1e10), abs(centre.f))
        return [probe for probe in probes if not limit < probe.f < np.inf]
