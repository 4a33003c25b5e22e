"""The paper's trust-region subproblem (P), and its measure of stationarity χ."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dsyev

from dfo_core.engine import Array, Polyhedron, minimize_in_ball, solve_qp

# The QP solver needs some curvature in every variable. Both are relative to the largest slope.
_LEVEL_CURVATURE, _FLATTEST = 1e-4, 1e-9
_MOST_SHIFTS = 30


@dataclass(frozen=True, eq=False)
class Step:
    """A step `d`, the decrease that the models predict for it, and each scenario's multiplier."""

    d: Array
    decrease: float
    weights: Array


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise `max(slopes @ d - gaps) + d @ hessian @ d / 2`, with `below <= d <= above`.

    With constraints, the rows form groups that begin at `starts`, and their maxima are added up.
    """

    gaps: Array
    slopes: Array
    hessian: Array
    below: Array
    above: Array
    starts: tuple[int, ...] = (0,)

    def maxima(self, levels: Array) -> Array:
        """Of each group, from a level for each row."""
        return np.maximum.reduceat(levels, self.starts)

    @property
    def groups(self) -> Array:
        """A column for each group, with ones in its rows."""
        counts = np.diff([*self.starts, self.gaps.size])
        return np.repeat(np.eye(counts.size), counts, axis=0)

    def decrease(self, d: Array) -> float:
        return -float(self.maxima(self.slopes @ d - self.gaps).sum() + 0.5 * d @ self.hessian @ d)

    def solve(self, radius: float, accuracy: float = 0.2) -> Step:
        """The minimiser with `|d| <= radius`, to a relative `accuracy` in its length.

        A shift of the Hessian stands for the ball's multiplier. An indefinite Hessian is shifted
        until it is convex, so the step may then be a poor one.
        """
        top = np.zeros(self.gaps.size)
        top[np.where(self.groups, self.gaps[:, None], np.inf).argmin(axis=0)] = 1.0
        best = Step(np.zeros(self.below.size), 0.0, top)
        slope = float(np.abs(self.slopes[top > 0]).sum())
        if not 0 < slope * radius < math.inf:
            return best
        curvatures, directions, _ = dsyev(self.hessian)
        least = _FLATTEST * max(slope / radius, curvatures[-1] * 1e-3)
        shift = low = max(0.0, least - 1.001 * curvatures[0])
        # Often the highest scenario alone decides, and no QP is needed.
        slopes = top @ self.slopes @ directions
        d = directions @ minimize_in_ball(curvatures + shift, slopes, radius)
        levels = self.slopes @ d - self.gaps
        is_top = (levels[top > 0] >= self.maxima(levels)).all()
        if is_top and ((self.below <= d) & (d <= self.above)).all():
            return Step(d, max(self.decrease(d), 0.0), top)
        high, too_long = math.inf, 0.0
        for attempt in range(_MOST_SHIFTS):
            found = self._shifted(shift, radius, slope * radius)
            if found is None:
                shift = low = max(100 * shift, 1e-7 * slope / radius)
                continue
            d, weights = found
            ratio = math.sqrt(d @ d) / radius
            inside = d / max(ratio, 1.0)
            if (decrease := self.decrease(inside)) >= best.decrease or not attempt:
                best = Step(inside, decrease, weights)
            if abs(ratio - 1) <= accuracy or (ratio < 1 and not too_long):
                break
            low, high, too_long = (shift, high, ratio) if ratio > 1 else (low, shift, too_long)
            # The multiplier that would balance the slope along this step at the boundary.
            pull = -float(weights @ self.slopes @ d) / (radius**2 * ratio or 1.0)
            shift = pull - float(d @ self.hessian @ d) / (d @ d or 1.0)
            if not low * (1 + accuracy / 4) < shift < high or attempt > 3:
                shift = math.sqrt(max(low, 1e-3 * high) * high) if high < math.inf else 4 * low
                shift = shift or least
        return best if best.decrease > 0 else Step(0 * best.d, 0.0, best.weights)

    def _shifted(self, shift: float, radius: float, size: float) -> tuple[Array, Array] | None:
        """The minimiser in a box around the ball. The last variables of the QP are the levels z."""
        n, groups = self.below.size, self.groups
        gradient = np.append(np.zeros(n), np.ones(len(self.starts)))
        hessian = np.diag(np.where(gradient, _LEVEL_CURVATURE, shift * radius**2 / size))
        hessian[:n, :n] += self.hessian * (radius**2 / size)
        rows = np.hstack([self.slopes * (radius / size), -groups])
        below, above = np.full(gradient.size, -3.0), np.full(gradient.size, np.inf)
        below[:n] = np.maximum(self.below / radius, -1.5)
        above[:n] = np.minimum(self.above / radius, 1.5)
        region = Polyhedron(below, above, rows, np.full(len(rows), -np.inf), self.gaps / size)
        if (solution := solve_qp(hessian, gradient, region)) is None:
            return None
        weights = np.maximum(solution[1], 0.0)
        d = np.minimum(np.maximum(radius * solution[0][:n], self.below), self.above)
        sums = groups @ (weights @ groups)
        return (d, weights / sums) if sums.all() else None

    def criticality(self) -> float:
        """χ of (11): the decrease without curvature in the unit ball, here within the bounds."""
        if self.gaps.size == 1 and min(-self.below.max(), self.above.min()) >= 1:
            return float(np.linalg.norm(self.slopes))
        return replace(self, hessian=0 * self.hessian).solve(1.0, accuracy=1e-3).decrease

    def criticality_bound(self, weights: Array) -> float:
        """The objective of (11) at any multipliers, which is at least χ."""
        slope = weights @ self.slopes
        blocked = np.where(slope > 0, self.below, self.above) == 0
        return float(np.linalg.norm(slope[~blocked]) + weights @ self.gaps)
