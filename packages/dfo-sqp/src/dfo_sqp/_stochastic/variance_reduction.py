"""Which rows of a data set the steps use, and when their gradient is corrected by more rows.

A stage minimises the mean of a fixed subset, whose gradient is made equal to that of a larger set
where the stage begins. The error that is left is proportional to the distance from there, so it
falls by a constant factor with each pass through the data, as in SVRG.
"""

import math
from dataclasses import dataclass

from dfo_core.engine import Array, Steps
from dfo_sqp._step.state import SqpState
from dfo_sqp._stochastic.direction import Proposal
from dfo_sqp._stochastic.estimator import Estimator, Mean
from dfo_sqp._stochastic.step_test import Estimate
from dfo_sqp._stochastic.subset_mean import SubsetMean

# The first subset has so many rows for each variable, and at least the second figure.
_PER_VARIABLE, _FEWEST = 20, 256
# The larger set grows by this factor with each stage, and the subset up to this share of all rows.
_GROWTH, _SHARE = 4, 1 / 20
# A stage ends after a step that gains this share of what the stage has gained, or so many steps.
_DONE, _MOST_STEPS = 0.01, 30
# The subset is too small if a stage gains this share of what the last one did.
_SLOW = 0.05


def first_size(rows: int, variables: int, batch_size: int | None) -> int:
    return _rounded_up(batch_size or max(_PER_VARIABLE * variables, _FEWEST), rows, batch_size)


def _rounded_up(size: float, rows: int, batch_size: int | None = None) -> int:
    """Half of the rows or more save too little to be worth their error."""
    return rows if size >= (rows if batch_size else rows / 2) else int(size)


@dataclass(frozen=True, eq=False)
class _Anchor:
    """Where a stage began, with the gradient of `rows` rows."""

    estimate: Estimate
    gradient: Array
    rows: int


class VarianceReduction:
    def __init__(self, state: SqpState, estimator: Estimator, subset: SubsetMean) -> None:
        self._state, self._estimator, self._subset = state, estimator, subset
        self._anchor: _Anchor | None = None
        self._gains: list[float] = []
        self._last_gain, self._is_poor = math.inf, False

    @property
    def _rows(self) -> int:
        return self._subset.size if self._anchor is None else self._anchor.rows

    def is_exact(self, proposal: Proposal) -> bool:
        """Whether it rests on the gradient of all rows, at a point within the tolerance."""
        subset, x = self._subset, proposal.model.point.x
        is_near = self._state.scales.is_negligible(x, x + proposal.direction.step - subset.anchor)
        return subset.size == subset.count or (self._rows == subset.count and is_near)

    def is_due(self, proposal: Proposal, passed: bool) -> bool:
        """Whether the stage should end. Call it after each iteration."""
        if self._subset.size == self._subset.count or not passed:
            return False
        gain, before = proposal.direction.curvature, sum(self._gains)
        self._gains.append(gain)
        # Where the subset lacks the rows that give a variable its curvature, the steps run away.
        is_corrected = self._subset.slope.any()
        self._is_poor = bool(is_corrected and len(self._gains) > 2 and gain > before)
        return gain <= _DONE * before or self._is_poor or len(self._gains) >= _MOST_STEPS

    def renew(
        self, current: Estimate, proposal: Proposal, is_stuck: bool
    ) -> Steps[Estimate | None]:
        """Begin a stage, and return its start; or `None` if the gradient there fails."""
        subset, old, gain = self._subset, self._anchor, sum(self._gains)
        is_whole = self._rows == subset.count
        is_poor = is_stuck or self._is_poor or (is_whole and gain > _SLOW * self._last_gain)
        rows = _rounded_up(_GROWTH * self._rows, subset.count)
        usual = max(subset.size, min(rows, _SHARE * subset.count))
        size = min(_rounded_up(max(usual, 2 * subset.size * is_poor), subset.count), rows)
        self._gains, self._last_gain, self._is_poor = [], gain if is_whole else math.inf, False
        # The subset comes first, since its sum is part of the other.
        own = yield from self._gradient(current, size)
        gradient = yield from self._gradient(current, rows)
        new = None if gradient is None else _Anchor(current, gradient, rows)
        if old is not None and is_whole and (new is None or self._is_worse(new, old, proposal)):
            new, size = old, _rounded_up(_GROWTH * size, subset.count)
            own = yield from self._gradient(old.estimate, size)
            self._last_gain = math.inf
        subset.size = size
        if new is None or own is None:
            return None
        self._anchor, subset.anchor = new, new.estimate.point.x
        subset.slope = (new.gradient - own) * (size < rows)
        return new.estimate

    def next_cost(self) -> int:
        """What `renew` adds to `nfev`, unless it must go back."""
        rows = _rounded_up(_GROWTH * self._rows, self._subset.count)
        return self._estimator.gradient_cost // self._subset.size * rows

    def _gradient(self, at: Estimate, rows: int) -> Steps[Array | None]:
        mean, subset = Mean(at.point.x.size), self._subset
        subset.size, subset.slope = rows, 0 * subset.slope
        is_known = yield from self._estimator.add_gradients(mean, at.point.x, 1)
        return mean.value if is_known else None

    def _is_worse(self, new: _Anchor, old: _Anchor, proposal: Proposal) -> bool:
        """Whether the merit rose, by the trapezoid rule, which saves a pass for the values."""
        start, end, merit = old.estimate.point, new.estimate.point, self._state.penalty.merit
        change = float((old.gradient + new.gradient) @ (end.x - start.x)) / 2
        return merit(proposal.model, change, end.c) > merit(proposal.model, 0.0, start.c)
