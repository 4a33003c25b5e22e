"""Gauss-Newton steps in a trust region, which measure the Jacobian only when its estimate fails."""

import math
from collections.abc import Callable
from copy import copy

import numpy as np
from numpy.linalg import norm

from dfo_core._engine.fits.damped_steps import DampedSteps, Plan
from dfo_core._engine.fits.measured_slopes import MeasuredSlopes
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Report, Steps
from dfo_core._numerics.arrays import Array, Mask

# The first step is so many units long at most, and later ones too unless the model proves linear.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1.0
# Along a valley the units are too short, so a step may also move this share of each variable.
_MODEST = 0.3
# Shares of its promise that a step must keep: to be taken, to keep the radius, and to raise it.
_TAKEN, _POOR, _GOOD = 1e-4, 0.25, 0.7
# One that is right to this share raises it far more.
_EXACT = 0.01
# A step from an estimated Jacobian is worth its point if it promises this share of the objective.
_WORTH = 0.01
# The residuals stay large once a step leaves this share of the objective (Fletcher and Xu).
_LARGE = 0.8
# The Jacobian needs this share of the relative accuracy that the fit has reached.
_ACCURACY = 0.1
# A variable's digits are settled once its step is this multiple of `tol`, as a share of its value.
_DIGITS = 300.0
# A minimum is near within this share of the units, and of a standard error.
_NEAR, _NEAR_ERRORS = 2e-3, 0.5
# So many steps that fail in a row end the descent.
_MOST_FAILURES = 7
# A step is corrected so many times, over this share of its length, for this share of its promise.
_MOST_BENDS, _BACK, _HOPE = 5, 0.2, 0.3


class FitDescent:
    """`plan` is the whole Gauss-Newton step from the `slopes`' centre, and `promise` its gain."""

    def __init__(self, problem: Problem, barrier: Mask | None, start: Point, first: Point) -> None:
        self._problem, self._first, self._firm = problem, first, problem.firm(barrier)
        self.slopes = MeasuredSlopes(problem, barrier, start, first)
        self.plan: Plan | None = None
        self.promise, self._radius, self._fall = math.inf, _FIRST_RADIUS, 1.0
        self._prices, self._rest = np.zeros(start.c.size), np.zeros((start.x.size,) * 2)
        self._anchor: tuple[Point, Array] | None = None
        self._uses_rest = False

    @property
    def deviation(self) -> float:
        """About the deviation of one residual. A change this long is one standard error."""
        slopes = self.slopes
        return math.sqrt(slopes.centre.f / max(slopes.count - slopes.basis.shape[1], 1))

    @property
    def noise(self) -> float:
        """What the residuals' noise does to the objective."""
        slopes = self.slopes
        return slopes.noise * (4 * math.sqrt(slopes.centre.f / slopes.count) + 4 * slopes.noise)

    @property
    def margin(self) -> float:
        """The least gain that counts. Residuals that nothing moves do not raise it."""
        slopes, centre = self.slopes, self.slopes.centre
        moving = np.asarray(centre.residuals)[slopes.matrix[: slopes.count].any(axis=1)]
        size = np.clip(abs(self._first.f - centre.f), 1e-4 * moving @ moving, moving @ moving)
        return float(min(self._problem.tol, 1e-2) * size + self.noise)

    @property
    def is_at_rest(self) -> bool:
        is_feasible = self.slopes.centre.violation <= self._problem.feasibility_tol
        return is_feasible and self.slopes.is_fresh and self.promise <= self.margin

    def measure(self) -> Steps[bool]:
        """Measure the Jacobian at the centre. Returns whether there is a `plan`."""
        slopes, f = self.slopes, self.slopes.centre.f
        if not slopes.is_fresh:
            left = max(min(self.promise, self._fall * f), self.margin) / f if f else 1.0
            if not (yield from slopes.measure(_ACCURACY * math.sqrt(min(left, 1.0)))):
                self.plan, self.promise = None, math.inf
                return False
            self._learn_rest()
        self._plan_whole_step()
        return self.plan is not None

    @property
    def is_near(self) -> bool:
        """Whether the minimum is so near that its covariance can be measured from here."""
        if self.plan is None or not self.slopes.is_fresh:
            return False
        is_short = (
            self.plan.length <= _NEAR and self.promise <= (_NEAR_ERRORS * self.deviation) ** 2
        )
        return is_short or self.is_at_rest

    @property
    def has_collapsed(self) -> bool:
        """Whether a direction has all but lost its effect, as where two terms of a model merge."""
        is_far = self.plan is not None and self.plan.length > 1 and self.promise > self.deviation**2
        return self.slopes.is_fresh and (is_far or self.slopes.is_singular)

    def is_settled(self, rate: float = 1.0) -> bool:
        """Whether gain and digits are within `tol`, once the distance has shrunk by this `rate`."""
        if self.plan is None or not (self.is_near and rate**2 * self.promise <= self.margin):
            return False
        digits = _DIGITS * self._problem.tol * np.abs(self.slopes.centre.x)
        is_lost = rate**2 * self.promise <= 1e-6 * self.margin + self.noise
        return bool(is_lost or (rate * np.abs(self.plan.step) <= digits).all())

    def run(self, is_done: Callable[[], bool], reserve: int = 0) -> Steps[None]:
        """Step until it `is_done` or stuck, or nearly done with `reserve` evaluations left."""
        slopes, size = self.slopes, self.slopes.basis.shape[1]
        while True:
            if not slopes.is_fresh and slopes.matrix.any():
                self._plan_whole_step()
                is_worth = self.promise > self.margin and not self._is_due(reserve + size)
                if is_worth and (yield from self._try_step())[0] > _POOR and self._fall > _WORTH:
                    continue
            if not (yield from self.measure()) or self._is_due(reserve) or is_done():
                return
            if not (yield from self._advance()):
                return

    def last_step(self) -> Steps[bool]:
        """Take the whole step. Returns whether the fit is at rest, or that keeps its promise."""
        if self.plan is None or self.promise <= self.noise / 4:
            return self.is_at_rest
        point = yield from self.slopes.sampler.at(self.plan.step)
        is_kept = abs(self._gain(point) - self.promise) < self.promise / 2
        return self.is_at_rest or (is_kept and point.violation <= self._problem.feasibility_tol)

    @property
    def _used_rest(self) -> Array | None:
        return self._rest if self._uses_rest else None

    def _is_due(self, reserve: int) -> bool:
        return self._problem.remaining() <= reserve and self.promise <= self.deviation**2

    def _plan_whole_step(self) -> None:
        self.plan = DampedSteps(self._problem, self.slopes, self._firm).solve(0.0)
        self.promise = math.inf
        if self.plan is not None:
            self._set_prices(self.plan)
            self.promise = self._promise(self.slopes, self.plan)

    def _set_prices(self, plan: Plan) -> None:
        """A violation costs twice its multiplier, and something even where it has none."""
        problem, centre = self._problem, self.slopes.centre
        amounts = problem.violations(centre.c)
        least = np.where(amounts > problem.tolerances, _WORTH * centre.f / amounts, 0.0)
        self._prices = 2 * np.abs(plan.multipliers) + least

    def _promise(self, slopes: MeasuredSlopes, plan: Plan, rest: Array | None = None) -> float:
        centre, violations = slopes.centre, self._problem.violations
        change, moves = np.split(slopes.matrix @ plan.step, [slopes.count])
        bend = 0.0 if rest is None else max(plan.step @ rest @ plan.step, -change @ change)
        mended = self._prices @ (violations(centre.c) - violations(centre.c + moves))
        return float(mended - change @ (2 * np.asarray(centre.residuals) + change) - bend)

    def _gain(self, point: Point) -> float:
        if point.residuals is None:
            return -math.inf
        centre, violations = self.slopes.centre, self._problem.violations
        return float(
            centre.f - point.f + self._prices @ (violations(centre.c) - violations(point.c))
        )

    def _advance(self) -> Steps[bool]:
        """Shorten the step until one is taken. A miss that does not shrink with it is noise."""
        slopes, last, radius = self.slopes, math.inf, self._radius
        for _ in range(_MOST_FAILURES):
            ratio, miss = yield from self._try_step()
            if ratio > _TAKEN:
                return True
            if max(0.7 * last, 3 * slopes.noise) < miss < min(2 * last, self.deviation):
                slopes.measured_noise, self._radius = miss, radius
                slopes.move_to(slopes.centre)
                return True
            if math.isnan(ratio) or self.is_at_rest:
                break
            last = miss
        return False

    def _try_step(self) -> Steps[tuple[float, float]]:
        """Returns the share of its promise that a step kept, and how far its residuals were off."""
        slopes, rest = self.slopes, self._used_rest
        steps = DampedSteps(self._problem, slopes, self._firm, rest)
        plan, sampler, count = steps.within(self._radius), slopes.sampler, slopes.count
        least = self.noise / 4 if slopes.is_fresh else _WORTH * slopes.centre.f
        if plan is not None:
            self._set_prices(plan)
        if plan is None or not (promise := self._promise(slopes, plan, rest)) > least:
            return math.nan, math.inf
        point = yield from sampler.at(plan.step)
        if point.failed:  # It may be chance.
            point = yield from sampler.at(0.9 * plan.step)
        miss = (
            math.inf if point.residuals is None else float(norm(sampler.remainder(point)[:count]))
        )
        if miss < math.inf and self._gain(point) < _GOOD * promise:
            point = yield from self._follow_bend(plan, point, promise)
        ratio = self._gain(point) / promise
        if miss < _EXACT * norm(slopes.matrix[:count] @ plan.step):
            self._radius = max(self._radius, 8 * plan.length)
        elif ratio > _GOOD:
            share = np.abs(plan.step / np.fmax(np.abs(slopes.centre.x), slopes.units)).max()
            largest = max(_LARGEST_RADIUS, plan.length * _MODEST / share)
            self._radius = min(max(self._radius, 2 * plan.length), largest)
        elif ratio < _POOR and slopes.is_fresh:
            self._radius = plan.length / (2 if ratio > 0 else 4)
        if ratio > _TAKEN:
            self._fall = min(self._gain(point) / slopes.centre.f, 1.0) if slopes.centre.f else 1.0
            slopes.learn(slopes.centre, point, is_tangent=slopes.is_fresh)
            slopes.move_to(point)
            yield Report(point, plan.multipliers, residual_slopes=slopes.matrix[:count])
        return ratio, miss

    def _follow_bend(self, plan: Plan, point: Point, promise: float) -> Steps[Point]:
        """Return to the floor of a curved valley by short steps, from the point of a long one."""
        slopes = copy(self.slopes)
        for _ in range(_MOST_BENDS):
            slopes.centre = point
            back = DampedSteps(self._problem, slopes, self._firm).within(_BACK * plan.length)
            gain = self._gain(point)
            if back is None or gain + self._promise(slopes, back) < max(gain, 0) + _HOPE * promise:
                break
            other = yield from slopes.sampler.at(back.step)
            if self._gain(other) <= gain:
                break
            slopes.learn(point, other)
            point = other
        return point

    def _learn_rest(self) -> None:
        """The secant update of Dennis, Gay and Welsch, between two measured Jacobians."""
        slopes, new = self.slopes, self.slopes.centre
        anchor, self._anchor = self._anchor, (new, slopes.matrix)
        if anchor is None or anchor[0] is new or self.plan is None:
            return
        (old, before), rest = anchor, self._rest
        step, residuals = new.x - old.x, slopes.matrix[: slopes.count]
        weights = np.append(np.asarray(new.residuals), self.plan.multipliers / 2)
        seen = weights @ (slopes.matrix - before)
        whole = seen + residuals @ step @ residuals
        self._uses_rest = new.f > _LARGE * old.f and not slopes.measured_noise
        if (along := float(step @ whole)) > 0:
            rest = rest * np.fmin(abs(step @ seen) / abs(step @ rest @ step), 1.0)
            miss, whole = seen - rest @ step, whole / along
            rest += (
                np.outer(miss, whole) + np.outer(whole, miss) - miss @ step * np.outer(whole, whole)
            )
            self._rest = rest if np.isfinite(rest).all() else 0 * self._rest
