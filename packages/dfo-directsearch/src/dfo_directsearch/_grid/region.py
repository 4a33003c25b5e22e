"""The trust region over all variables, whose steps and probes end on the grid."""

from collections import defaultdict

import numpy as np

from dfo_core.engine import Array, Mask, Point, Quadratics, Steps, evaluate_all
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._grid.step import GridStep
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.model_step import ModelStep, Region
from dfo_directsearch._search.trust_region import TrustRegion


class GridRegion(TrustRegion):
    """A trust region whose radius does not fall below a step of the `coarse` variables."""

    def __init__(self, state: RunState) -> None:
        super().__init__(state)
        assert state.problem.grid is not None
        self._grid = state.problem.grid
        # The ends of the latest steps, some of which the models leave out.
        self._planned: list[Array] = []
        self._known: dict[bytes, list[Array]] = {}
        self._known_at: tuple[object, ...] = ()
        self.radius = max(self.radius, self.least_radius)

    def _gaps(self) -> Array:
        gaps: Array = self._grid.spacing(self.centre.x) * np.linalg.norm(self.shape.inverse, axis=0)
        return gaps

    @property
    def coarse(self) -> Mask:
        gaps = self._gaps()
        coarse: Mask = self._grid.mask & (tuning.ALIKE_STEPS * gaps >= gaps.max())
        return coarse

    @property
    def least_radius(self) -> float:
        return float(self._gaps()[self.coarse].min())

    def advance(self) -> Steps[None]:
        yield from super().advance()
        self.radius = max(self.radius, self.least_radius)

    def begin_anew(self, centre: Point) -> Steps[None]:
        self._known_at = ()
        yield from super().begin_anew(centre)
        self.radius = max(self.radius, self.least_radius)

    def _takes_short_steps(self) -> bool:
        return self.least_radius < tuning.HANDOVER / 2

    def poll(self, at_once: int) -> Steps[bool]:
        """Try the neighbours, the most promising first, until one is better."""
        grid, centre, size = self._grid, self.centre, int(self._grid.mask.sum())
        xs = grid.moved(centre.x, np.vstack([np.eye(size), -np.eye(size)]))
        xs = xs[((xs >= self._problem.lower) & (xs <= self._problem.upper)).all(axis=1)]
        xs = xs[self._is_new(xs)]
        expected = self.refit().values_at(xs - centre.x)
        xs = xs[np.argsort([self.penalized(y[0], y[1:]) for y in expected])]
        for first in range(0, len(xs), at_once):
            points = yield from evaluate_all(xs[first : first + at_once])
            for point in points:
                if not self.surrogate.is_outlier(centre, point, self.radius):
                    self._recent.add(point)
            self.centre = min([centre, *points], key=self._problem.rank)
            if self.centre is not centre:
                return True
        return False

    def _plan(self, models: Quadratics, region: Region) -> ModelStep:
        relaxed = super()._plan(models, region)
        found = GridStep(self._problem, models, region, relaxed, self._is_new).solve()
        self._steer(self.centre, models.at(found.step)[0])
        return found

    def _evaluate_step(self, step: Array, length: float) -> Steps[Point]:
        trial = yield from super()._evaluate_step(step, length)
        self._planned, self._known_at = [*self._planned[-tuning.MANY_POINTS :], trial.x], ()
        return trial

    def _steer(self, centre: Point, expected: Array) -> None:
        """Raise the prices, since a step on the grid may cost more than the multipliers say."""
        violations = self._problem.violations
        falls, rise = violations(centre.c) - violations(expected[1:]), expected[0] - centre.f
        is_eased = falls > self._problem.tolerances
        if rise >= 0 and is_eased.any():
            prices = np.where(is_eased, 2 * max(rise, 1e-3) / falls[is_eased].sum(), 0.0)
            self._least_prices = np.maximum(self._least_prices, prices)

    def _is_new(self, xs: Array) -> Mask:
        """Which rows are new. Off the centre's place on the grid, a slight change is not."""
        mask, recent = self._grid.mask, self._recent
        if self._known_at != (state := (recent.count, len(recent.refused))):
            refused = [x for x, _ in recent.refused]
            known = np.vstack([recent.x[recent.is_own], *refused, *self._planned]) + 0.0
            self._known_at, self._known = state, defaultdict(list)
            for x in known:
                self._known[x[mask].tobytes()].append(x)
        slight = tuning.NEAR * self.radius * np.linalg.norm(self.shape.axes, axis=1)
        is_away = (xs != self.centre.x)[:, mask].any(axis=1)
        is_new = np.ones(len(xs), bool)
        for k, place in enumerate(xs[:, mask] + 0.0):
            if alike := self._known.get(place.tobytes()):
                is_new[k] = (np.abs(alike - xs[k]) > slight * is_away[k]).any(axis=1).all()
        return is_new

    def _towards(self, x: Array, offset: Array) -> list[Array]:
        """The points at ±`offset`, with the variable that matters most moved by at least a step."""
        i = int((np.abs(offset) * np.linalg.norm(self.shape.inverse, axis=0)).argmax())
        offset = offset * max(1.0, self._grid.spacing(x)[i] / (abs(offset[i]) or 1.0))
        ends = [end for k in (1, 2) for end in TrustRegion._towards(self, x, k * offset)]
        if self._recent.count > 1:
            ends = [ends[k] for k in np.argsort(~self._is_new(np.array(ends)), kind="stable")]
        return ends[:2]
