"""What a search under limits on means reports, and whether fresh samples bear it out."""

import math
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space

from dfo_core import Status
from dfo_core.engine import Array, Point, Problem, Report, Steps, Stop
from dfo_sqp._means.model_step import ModelStep
from dfo_sqp._means.surface import Surface
from dfo_sqp._means.tally import Tallies

# A limit is borne out by an estimate that exceeds it by no more than so many standard errors.
_ERRORS = 2.0
# A limit is out of reach beyond so many.
_HOPELESS = 6.0
# A success needs a loss that is expected to be below this share of the objective, or of its fall.
_LOSS = 0.01
# A share of the samples is told only from so many of the rarer kind that its limit allows.
_LEAST_EVENTS = 10


class Verdict:
    """`point` is the last centre around which the samples have worked."""

    def __init__(self, problem: Problem, tallies: Tallies, surface: Surface) -> None:
        self._problem, self._tallies, self._surface = problem, tallies, surface
        self.point, self._first = problem.start, math.nan

    def interim(self, centre: Point, step: ModelStep) -> Report:
        """The `centre` of the models, with their estimates."""
        surface, here, self.point = self._surface, np.zeros((1, centre.x.size)), centre
        means, errors = np.zeros((2, len(surface.models)))
        for k, model in enumerate(surface.models):
            error = float(model.errors(here, np.ones((1, 1)))[0])
            means[k] = surface.mean_of(k, model.value)
            errors[k] = surface.mean_of(k, model.value + error) - means[k]
        self._first = means[0] if math.isnan(self._first) else self._first
        return self._report(centre, step, means, errors)

    def conclude(self, point: Point, step: ModelStep | None, units: Array) -> Steps[Stop]:
        """Spend what is left on samples that have had no say in the choice of `point`."""
        problem, tallies = self._problem, self._tallies
        if (count := problem.remaining()) < 2:
            return Stop(Status.MAXFEV)
        if (tally := (yield from tallies.take([point.x], count))) is None:
            return Stop(Status.STALLED, "Fresh samples failed at the last point.")
        means, errors = tally.means[:, 0], tally.errors[:, 0]
        shares = np.flatnonzero([self._surface.is_share(k) for k in range(means.size)])
        # At its limit a share has a known variance, which a few samples might all miss.
        variances = -tallies.low[shares] * tallies.high[shares]
        errors[shares] = np.where(errors[shares] > 0, errors[shares], np.sqrt(variances / count))
        yield self._report(point, step, means, errors)
        excess = means[1:] - problem.feasibility_tol
        if point.violation > problem.feasibility_tol or (excess > _HOPELESS * errors[1:]).any():
            is_on_its_way = step is not None and norm((point.x - self.point.x) / units) > 0.5
            return Stop(Status.MAXFEV if is_on_its_way or step is None else Status.INFEASIBLE)
        if (excess > _ERRORS * errors[1:]).any():
            return Stop(Status.MAXFEV, "Fresh samples exceed a limit by over two standard errors.")
        rarer = (
            np.minimum(-tallies.low, tallies.high)[shares] / (tallies.high - tallies.low)[shares]
        )
        is_unseen = (tallies.low == tallies.high)[1:] & (-means[1:] * count < _LEAST_EVENTS)
        if (rarer * count < _LEAST_EVENTS).any() or is_unseen.any():
            return Stop(Status.MAXFEV, "The samples are too few to bear out a limit so rare.")
        if not point.x.size:
            return Stop(Status.CONVERGED, "The bounds fix every variable.")
        if step is None:
            return Stop(Status.MAXFEV)
        loss = self._expected_loss(step, units)
        detail = f"Models of the samples expect a loss of about {loss:.2g} against the minimum."
        is_small = loss <= _LOSS * max(abs(means[0]), self._first - means[0])
        return Stop(Status.NOISE_FLOOR if is_small else Status.MAXFEV, detail)

    def _expected_loss(self, step: ModelStep, units: Array) -> float:
        """From the slopes that are left along the active constraints, and from their errors."""
        problem, models, x = self._problem, self._surface.models, step.point.x
        at, exact = (x - self.point.x) / units, step.point.c.size
        weights = np.append(1.0, step.multipliers[exact:])
        gradient = models[0].gradient + models[0].hessian @ at + step.multipliers @ step.normals
        is_held = np.where(gradient > 0, x <= problem.lower, x >= problem.upper)
        walls = np.vstack([step.normals[step.multipliers != 0], np.eye(x.size)[is_held]])
        open_ = (
            null_space(walls / norm(walls, axis=1, keepdims=True)) if walls.size else np.eye(x.size)
        )
        curvatures, turn = np.linalg.eigh(open_.T @ step.hessian @ open_)
        ways, count = (open_ @ turn).T, curvatures.size
        ends, halves = (
            np.vstack([at + ways, at - ways]),
            np.hstack([np.eye(count), -np.eye(count)]) / 2,
        )
        doubts = sum(
            (w * m.errors(ends, halves)) ** 2 for w, m in zip(weights, models, strict=True)
        )
        return float((((ways @ gradient) ** 2 + doubts) / curvatures).sum() / 2)

    def _multipliers(self, step: ModelStep) -> Array:
        """A model's multiplier is for its quantile, and the user's for the mean."""
        surface, exact = self._surface, step.point.c.size
        limits = range(1, len(surface.models))
        rates = [(surface.mean_of(k, 1e-4) - surface.mean_of(k, -1e-4)) / 2e-4 for k in limits]
        own = step.multipliers[exact:] * self._problem.value_scale / rates
        return np.append(step.multipliers[:exact], own)

    def _report(self, point: Point, step: ModelStep | None, means: Array, errors: Array) -> Report:
        scale, beyond = self._problem.value_scale, float((means - _ERRORS * errors)[1:].max())
        violation = max(point.violation, beyond)
        extras = {
            "fun_stderr": float(errors[0] * scale),
            "ineq": means[1:],
            "ineq_stderr": errors[1:],
            "maxcv": violation,
        }
        multipliers = None if step is None else self._multipliers(step)
        estimate = replace(point, f=float(means[0]), violation=violation)
        return Report(estimate, multipliers, extras=extras, objective_error=4 * float(errors[0]))
