"""From the state of a run to its `Result`."""

from dataclasses import dataclass

import numpy as np

from dfo_core._engine.protocol import Point, Report, Stop
from dfo_core._engine.status import Status
from dfo_core._measures.criticality import box_decrease
from dfo_core._numerics.arrays import Array
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.history import History
from dfo_core._results.messages import MESSAGES
from dfo_core._results.noise import Noise
from dfo_core._results.result import Result
from dfo_core._run.evaluation_log import EvaluationLog


@dataclass(eq=False)
class ResultBuilder:
    """What the algorithm has reported so far."""

    space: SearchSpace
    log: EvaluationLog
    feasibility_tol: float
    successes: tuple[Status, ...]
    nit: int = 0
    last: Report | None = None
    _estimate: tuple[Array, Array] | None = None

    def add(self, report: Report) -> None:
        self.last, self.nit = report, self.nit + report.counts
        if report.gradient is not None and np.isfinite(report.gradient).all():
            self._estimate = report.point.x, report.gradient

    @property
    def is_chosen(self) -> bool:
        """Whether the algorithm chooses the point to return, as it must if values are uncertain."""
        last = self.last
        return self.log.is_sampled or (last is not None and (last.chosen or last.is_noisy))

    @property
    def point(self) -> Point:
        """The one to return: the best, unless the algorithm chooses."""
        return self.last.point if self.last is not None and self.is_chosen else self.log.best

    def result(self, stop: Stop) -> Result:
        point, space, log, last = self.point, self.space, self.log, self.last
        feasible = point.violation <= self.feasibility_tol
        message = f"{MESSAGES[stop.status]} {stop.detail}".strip()
        if not feasible and stop.status == Status.NOISE_FLOOR:
            message += " The point x is feasible only within the noise: raise feasibility_tol."
        elif not feasible and stop.status != Status.INFEASIBLE:
            message += " The point x is not feasible."
        x = space.to_user(point.x)
        result = Result(
            x=x,
            fun=np.nan if log.is_sampled and last is None else point.f,
            maxcv=point.violation,
            success=feasible and stop.status in self.successes,
            status=stop.status,
            message=message,
            nfev=log.history.spent,
            njev=log.derivative_count,
            nit=self.nit,
            history=History(log.history),
            active_bounds=space.active_bounds(x),
            multipliers=None,
            stationarity=None,
            noise=None,
        )
        if self._estimate is not None:
            at, gradient = self._estimate
            below, above = (space.lower - at) * space.scale, (space.upper - at) * space.scale
            result.stationarity = box_decrease(gradient / space.scale, below, above)
        if last is not None:
            result.update(last.extras or {})
            if last.multipliers is not None:
                result.multipliers = log.form.user_multipliers(last.multipliers)
            if last.noise is not None:
                result.noise = Noise(*map(log.form.to_outputs, last.noise))
        return result
