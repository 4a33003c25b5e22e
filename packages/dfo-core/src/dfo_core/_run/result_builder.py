"""From the state of a run to its `Result`."""

from dataclasses import dataclass, field, replace

import numpy as np

from dfo_core._engine.fits.covariance import Fit
from dfo_core._engine.protocol import Point, Report, Stop
from dfo_core._engine.status import Status
from dfo_core._measures.criticality import box_decrease
from dfo_core._numerics.arrays import Array
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.failure_summary import FailureSummary
from dfo_core._results.history import History
from dfo_core._results.messages import MESSAGES
from dfo_core._results.noise import Noise
from dfo_core._results.result import Result
from dfo_core._run.evaluation_log import EvaluationLog
from dfo_core._run.fit_result import add_fit, in_users_units


@dataclass(eq=False)
class ResultBuilder:
    """What the algorithm has reported so far."""

    space: SearchSpace
    log: EvaluationLog
    feasibility_tol: float
    successes: tuple[Status, ...]
    nit: int = 0
    last: Report | None = None
    # The status that a point has earned while the run goes on, and the least value that it covers.
    certified: tuple[Status, float] | None = None
    _estimate: tuple[Array, Array] | None = None
    # In the user's units.
    _jac: Array | None = None
    _estimated_fit: Fit | None = None
    _measured_fit: Fit | None = None
    _failures: FailureSummary = field(default_factory=lambda: FailureSummary("evaluations"))
    _constraint_failures: FailureSummary = field(
        default_factory=lambda: FailureSummary("evaluations of the constraints")
    )

    def add(self, report: Report) -> None:
        self.last, self.nit = report, self.nit + report.counts
        if report.gradient is not None and np.isfinite(report.gradient).all():
            self._estimate = report.point.x, report.gradient
        jac = report.objective_gradient
        jac = report.gradient if jac is None and not report.point.c.size else jac
        if jac is not None and np.isfinite(jac).all():
            self._jac = jac / self.space.rates(report.point.x) / self.log.scales.factors[0]

        if report.residual_slopes is not None:
            fit = Fit(report.point.x, report.residual_slopes, None)
            self._estimated_fit = in_users_units(fit, self.space, self.log.scales.factors[0])

    def add_measured(self, fit: Fit) -> None:
        """From a point that the test for success has found nothing to beat."""
        self._measured_fit = in_users_units(fit, self.space, self.log.scales.factors[0])
        self._estimated_fit = replace(self._measured_fit, inverse=None)

    def rescale(self, x_factors: Array, factors: Array) -> None:
        """The scales of the variables and the `factors` of the outputs have grown by these."""
        if self._estimate is not None:
            at, gradient = self._estimate
            self._estimate = at / x_factors, gradient * x_factors * factors[0]
        if (last := self.last) is not None:
            point = last.point
            point = replace(
                point, x=point.x / x_factors, f=point.f * factors[0], c=point.c * factors[1:]
            )
            self.last = last = replace(last, point=point)
            if last.multipliers is not None:
                last.multipliers = last.multipliers * factors[0] / factors[1:]
            last.noise = None if last.noise is None else last.noise * factors

    def users_values(self, point: Point) -> tuple[float, float]:
        """The objective and the largest violation, in the user's units."""
        log = self.log
        row = log.row_at(self.space.to_user(point.x)) if log.is_rescaled else None
        if row is None:
            return point.f, point.violation
        return float(point.f / log.scales.factors[0] if log.is_sampled else row[0]), float(row[1])

    @property
    def is_chosen(self) -> bool:
        """Whether the algorithm chooses the point to return, as it must if values are uncertain."""
        last = self.last
        if self.log.is_sampled or (last is not None and last.chosen):
            return True
        return last is not None and last.is_noisy and not self._is_surely_beaten(last)

    def _is_surely_beaten(self, last: Report) -> bool:
        """Whether the objective's noise is only its steps, and a lower one has been reached."""
        best = self.log.best
        is_stepped = self.log.standstill.is_seen and last.noise is not None and last.noise[0, 0] > 0
        return is_stepped and best.f < last.point.f and best.violation <= self.feasibility_tol

    @property
    def point(self) -> Point:
        """The one to return: the best, unless the algorithm chooses."""
        return self.last.point if self.last is not None and self.is_chosen else self.log.best

    def describe_failures(self) -> str:
        """The end of the message. With samples, the history leaves out the constraints."""
        log = self.log
        text = self._failures.describe(log.history, log.discarded_in_history())
        return text + (
            self._constraint_failures.describe(log.records, {}) if log.is_sampled else ""
        )

    def result(self, stop: Stop) -> Result:
        point, space, log, last = self.point, self.space, self.log, self.last
        feasible = point.violation <= self.feasibility_tol
        is_spent = stop.status in (Status.MAXFEV, Status.MAXTIME)
        if is_spent and feasible and self.certified is not None and point.f >= self.certified[1]:
            stop = Stop(self.certified[0], "No better minimum was found within the budget.")
        is_violated = point.violation > self.feasibility_tol  # neither, before any point works
        message = f"{MESSAGES[stop.status]} {stop.detail}".strip()
        if not feasible and stop.status == Status.NOISE_FLOOR:
            message += " The point x is feasible only within the noise: raise feasibility_tol."
        elif is_violated and stop.status != Status.INFEASIBLE:
            message += " The point x is not feasible."
        x, (fun, maxcv) = space.to_user(point.x), self.users_values(point)
        result = Result(
            x=x,
            fun=np.nan if log.is_sampled and last is None else fun,
            maxcv=maxcv,
            success=feasible and stop.status in self.successes,
            status=stop.status,
            message=message + self.describe_failures(),
            nfev=log.history.spent,
            njev=log.derivative_count,
            nit=self.nit,
            history=History(log.history),
            active_bounds=space.active_bounds(x),
            multipliers=None,
            stationarity=None,
            noise=None,
            jac=None,
        )
        factors = log.scales.factors if log.is_rescaled else np.ones(1 + point.c.size)
        if self._jac is not None:
            result.jac = np.full(x.size, np.nan)
            result.jac[space.free] = np.where(space.is_stepped[space.free], np.nan, self._jac)
        if self._estimate is not None:
            at, gradient = self._estimate
            gradient = gradient * ~space.is_stepped[space.free] / space.rates(at) / factors[0]
            room = (np.array([space.user_lower, space.user_upper]) - space.to_user(at))[
                :, space.free
            ]
            result.stationarity = box_decrease(gradient, *room)
        if last is not None:
            result.update(last.extras or {})
            if last.multipliers is not None:
                own, more = np.split(last.multipliers, [point.c.size])
                result.multipliers = log.form.user_multipliers(own * factors[1:] / factors[0])
                result.multipliers += [more, np.empty(0)] if more.size else []
            if last.noise is not None:
                result.noise = Noise(*map(log.form.to_outputs, last.noise / factors))
        if log.is_fit:
            is_minimum = stop.status in (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED)
            fit = (is_minimum and self._measured_fit) or self._estimated_fit
            add_fit(result, log.residuals_at(x), fit, space)
        return result
