"""What the algorithm and the test for success have reported so far."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfo_core._engine.fits.covariance import Spread
from dfo_core._engine.protocol import Point, Report
from dfo_core._engine.status import Status
from dfo_core._evaluations.standstill import Standstill
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._stages.comparison import Comparison


class Reports:
    """`last` is the latest report, and `nit` counts the iterations.

    `certified` is the status that a point has earned while the run goes on, with the least value
    that it covers. `slopes` are a point and the Lagrangian's gradient there. The objective's
    gradient `jac` and a fit's fields are in the user's units, as is what `expected_gain` returns.
    """

    def __init__(self, view: View, standstill: Standstill) -> None:
        self._view, self._standstill, self.nit = view, standstill, 0
        self.last: Report | None = None
        self.certified: tuple[Status, float] | None = None
        self.slopes: tuple[Array, Array] | None = None
        self.jac: Array | None = None
        self.residual_jac: Array | None = None
        self.spread: Spread | None = None
        self.residual_noise = 0.0
        self.expected_gain: Callable[[], float | None] | None = None
        self.comparisons: list[Comparison] = []

    def add(self, report: Report) -> None:
        view, self.last, self.nit = self._view, report, self.nit + report.counts
        if report.gradient is not None and np.isfinite(report.gradient).all():
            self.slopes = report.point.x, report.gradient
        jac = report.objective_gradient
        jac = report.gradient if jac is None and not report.point.c.size else jac
        if jac is not None and np.isfinite(jac).all():
            self.jac = jac / view.space.rates(report.point.x) / view.scales.factors[0]
        if report.residual_slopes is not None:
            self._add_residual_jac(report.point.x, report.residual_slopes)

    def add_fit(self, x: Array, slopes: Array, spread: Spread, noise: float) -> None:
        """Take what has been measured at `x`, in the algorithm's units."""
        space, size = self._view.space, math.sqrt(self._view.scales.factors[0])
        to_user = np.eye(space.x0.size)[:, space.free]
        rates = to_user * space.rates(x)
        self._add_residual_jac(x, slopes)
        self.residual_noise = noise / size
        self.spread = replace(
            spread,
            residuals=spread.residuals / size,
            root=rates @ spread.root * size,
            blind=spread.blind @ rates.T,
            **{name: to_user @ getattr(spread, name) > 0 for name in ("rough", "hidden", "held")},
        )

    def add_comparisons(self, comparisons: list[Comparison]) -> None:
        self.comparisons = comparisons

    def contradicted(self) -> list[str]:
        """The sources of reused rows that differ from today's values by more than the noise."""
        last = self.last
        noise = (
            0.0 if last is None or last.noise is None else last.noise[0] / self._view.scales.factors
        )
        return [one.source.name for one in self.comparisons if (one.excess > 2 * noise).any()]

    def certify(self, status: Status, level: float) -> None:
        self.certified = status, level

    def rescale(self, x_factors: Array, factors: Array) -> None:
        """Follow the variables' scales and the outputs' factors, which have grown by these."""
        if self.slopes is not None:
            at, gradient = self.slopes
            self.slopes = at / x_factors, gradient * x_factors * factors[0]
        if (last := self.last) is not None:
            point = last.point
            point = replace(
                point, x=point.x / x_factors, f=point.f * factors[0], c=point.c * factors[1:]
            )
            self.last = last = replace(last, point=point)
            if last.multipliers is not None:
                last.multipliers = last.multipliers * factors[0] / factors[1:]
            last.noise = None if last.noise is None else last.noise * factors
            last.residual_slopes = None

    @property
    def noise(self) -> float:
        """The bound on the objective's noise."""
        return 0.0 if self.last is None or self.last.noise is None else float(self.last.noise[0, 0])

    @property
    def is_chosen(self) -> bool:
        """Whether the algorithm chooses the point to return, as it must if values are uncertain."""
        view, last = self._view, self.last
        if view.table.is_sampled or (last is not None and last.chosen):
            return True
        # Points that were mostly run at other settings scatter without any noise.
        if (
            last is None
            or last.noise is None
            or not last.is_noisy
            or 2 * len(view.table.moved.actual) > len(view.rows)
        ):
            return False
        allowed = view.scales.tolerances + 2 * last.noise[0, 1:]
        is_outside = (view.goals.form.amounts(last.point.c[None]) > allowed).any()
        if is_outside and view.best.violation <= view.goals.tolerance:
            return False
        # Where the noise is only the steps of printed digits, a lower step is no luck.
        is_lower = view.best.f < last.point.f and view.best.violation <= view.goals.tolerance
        return not (self._standstill.is_seen and self.noise > 0 and is_lower)

    @property
    def point(self) -> Point:
        """The algorithm's best point, unless it chooses another."""
        return self.last.point if self.last is not None and self.is_chosen else self._view.best

    def _add_residual_jac(self, x: Array, slopes: Array) -> None:
        space, size = self._view.space, math.sqrt(self._view.scales.factors[0])
        self.residual_jac = np.full((len(slopes), space.x0.size), np.nan)
        self.residual_jac[:, space.free] = slopes / space.rates(x) / size
        self.residual_jac[:, space.is_stepped] = np.nan
