"""The step that minimises the models' merit, at prices that make it approach feasibility."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from dfo_core.engine import Array, Quadratics
from dfo_minimax._models.nearby_points import Indices
from dfo_minimax._phase_one.model_steps import QuadraticMaximum
from dfo_minimax._phase_one.subproblem import Step, Subproblem
from dfo_minimax._values.merit import Merit

# A step must win this share of the fall in violation that is possible, and the merit must show
# the second share of that fall (after Byrd, Nocedal and Waltz, 2008).
_OF_POSSIBLE, _IN_MERIT = 0.5, 0.1
_RISE, _MOST_RISES = 4.0, 8
# A multiplier within this share of its price is held down by it.
_AT_PRICE = 0.9
# Multipliers cancel if others of this share of their size have the same effect.
_CANCELLED = 0.9


@dataclass(frozen=True, eq=False)
class PenaltyStep:
    """`multipliers` has one for each model. `linear` is the subproblem without curvature."""

    step: Step
    multipliers: Array
    linear: Subproblem


@dataclass(frozen=True, eq=False)
class PenaltyModel:
    """`functions` says what each of the `models` is of: 0 is the objective, and the constraints
    follow in the order of the `merit`. Steps lie from `below` to `above`, and within `radius`.
    """

    models: Quadratics
    functions: Indices
    merit: Merit
    below: Array
    above: Array
    radius: float

    def steered(self, guess: Array) -> PenaltyStep:
        """Raise the prices at which the step would trade too much violation for the objective."""
        merit, found, least = self.merit, self.solve(guess), None
        for _ in range(_MOST_RISES if merit.count else 0):
            totals = np.bincount(self.functions, found.multipliers, 1 + merit.count)[1:]
            is_held = np.abs(totals) >= _AT_PRICE * merit.prices
            if not is_held.any():
                break
            if least is None:
                least = self._excess(self.solve(found.multipliers, objective=0.0).step.d)
            now, left = self._excess(0 * found.step.d), self._excess(found.step.d)
            fall, possible = merit.prices @ (now - left), merit.prices @ (now - least)
            is_enough = fall >= _OF_POSSIBLE * possible and found.step.decrease >= _IN_MERIT * fall
            is_reachable = (least <= 1e-3 * left).all() and left[is_held].any()
            if (is_enough and not is_reachable) or not merit.raise_prices(is_held, _RISE):
                break
            found = self.solve(found.multipliers)
        return found

    def solve(self, guess: Array, objective: float = 1.0) -> PenaltyStep:
        """`guess` has multipliers for the first Hessian, and `objective` is that one's weight."""
        models, merit = self.models, self.merit
        which, factors, starts = self._rows(objective)
        margins = np.append(0.0, np.where(merit.is_equality, 0.0, merit.margins))
        levels = factors * (models.values + margins[self.functions])[which]
        slopes = factors[:, None] * models.gradients[which]
        flat = np.zeros((self.below.size, self.below.size))
        linear = Subproblem(levels, slopes, flat, self.below, self.above, starts)
        linear = replace(linear, gaps=linear.groups @ linear.maxima(levels) - levels)
        maximum = QuadraticMaximum(linear, factors[:, None, None] * models.hessians[which])
        weights = np.clip(np.nan_to_num(guess[which] / factors, posinf=0.0), 0.0, 1.0)
        step = maximum.minimise(weights, self.radius)
        multipliers = np.bincount(which, step.weights * factors, guess.size).astype(float)
        return PenaltyStep(step, self._without_cancellation(multipliers), linear)

    def _without_cancellation(self, multipliers: Array) -> Array:
        """Constraints that repeat each other may get huge multipliers that cancel.

        The prices would follow those without end, so the fewest with the same sum replace them.
        """
        lengths = np.linalg.norm(self.models.gradients, axis=1)
        which = np.flatnonzero((self.functions > 0) & (multipliers * lengths != 0))
        if which.size < 2:
            return multipliers
        merit, rows, old = self.merit, self.functions[which] - 1, multipliers[which]
        slopes, factors = self.models.gradients[which], np.sign(old) / lengths[which]
        new = nnls(slopes.T * factors, old @ slopes)[0] * factors
        # Constraints that contradict each other pull against each other for a reason.
        conflict = (old - new) @ self.models.values[which]
        is_idle = conflict <= np.abs(old - new) @ merit.tolerances[rows]
        if is_idle and np.abs(new) @ lengths[which] < _CANCELLED * np.abs(old) @ lengths[which]:
            multipliers[which] = new
        return multipliers

    def _rows(self, objective: float) -> tuple[Indices, Array, tuple[int, ...]]:
        """Each function's term of the merit is the largest of some multiples of its models.

        For an inequality one of those is zero, and for an equality the negative.
        """
        which: list[int] = []
        factors: list[float] = []
        starts = []
        for function in np.unique(self.functions).tolist():
            own = np.flatnonzero(self.functions == function).tolist()
            price = self.merit.price(function) if function else objective
            starts.append(len(which))
            which, factors = which + own, factors + [price] * len(own)
            if function:
                which.append(own[0])
                factors.append(-price if self.merit.is_equality[function - 1] else 0.0)
        return np.array(which), np.array(factors), tuple(starts)

    def _excess(self, d: Array) -> Array:
        """Of each constraint after the step, by the models; zero for one that has none."""
        values = np.full(1 + self.merit.count, -np.inf)
        np.maximum.at(values, self.functions, self.models.at(d)[0])
        excess = self.merit.excess(values[1:])
        return np.where(values[1:] > -np.inf, excess, 0.0)
