"""The test of a step in stochastic SQP, condition (23), on estimates of the objective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfo_core.engine import Point, Steps, evaluate
from dfo_sqp._step.state import SqpState
from dfo_sqp._stochastic.direction import Proposal
from dfo_sqp._stochastic.estimator import Estimator, Mean
from dfo_sqp._stochastic.sample_sizes import SampleSizes

_CORRECTIONS = 3


@dataclass(frozen=True)
class Estimate:
    """An iterate whose `f` is a mean of samples."""

    point: Point
    standard_error: float

    @classmethod
    def of(cls, point: Point, mean: Mean, column: int = 0) -> "Estimate":
        value, error = mean.value[column], mean.standard_error[column]
        return cls(replace(point, f=float(value)), float(error))


@dataclass(frozen=True)
class StepTest:
    state: SqpState
    estimator: Estimator
    sizes: SampleSizes

    def run(
        self, current: Estimate, proposal: Proposal, length: float
    ) -> Steps[tuple[Estimate, bool]]:
        """Returns the next iterate, and whether that is the trial point."""
        penalty, model, point = self.state.penalty, proposal.model, current.point
        predicted = length * penalty.update(model, proposal.direction)
        if (trial := (yield from self._trial(proposal, length, predicted))) is None:
            return current, False
        gain = penalty.merit(model, 0.0, point.c) - penalty.merit(model, 0.0, trial.c)
        needed = self.state.preset.sufficient_decrease * predicted - gain
        if self.state.preset.paper:
            old, new = Mean(2), Mean(2)
            for mean, x in ((old, point.x), (new, trial.x)):
                if not (yield from self.estimator.add_values(mean, [x], proposal.count)):
                    return current, False
            passed = bool(old.value[0] - new.value[0] >= needed)
            return Estimate.of(trial, new) if passed else Estimate.of(point, old), passed
        is_fixed, jump = self.sizes.fixed, self.estimator.steps.jump
        both, most = Mean(3), proposal.count * (1 if is_fixed else 2)
        more = most if is_fixed else max(most // 8, self.sizes.floor)
        while (more := min(more, max(self.state.problem.remaining() // 2, not both.count))) > 0:
            if not (yield from self.estimator.add_values(both, [point.x, trial.x], int(more))):
                return current, False
            # More samples are drawn only while they could still change the verdict.
            is_open = both.standard_error[2] > max(abs(both.value[2] - needed), predicted / 4)
            more = min(both.count, most - both.count) if is_open and not jump else 0
        # With no samples left for another try, the gradient's word stands unless refuted.
        is_last = not is_fixed and self.state.problem.remaining() < proposal.count / 2
        # So it does across jumps, since its differences are longer than most steps.
        doubt = 2 * np.nan_to_num(both.standard_error[2]) * (is_last or jump > 0)
        passed = bool(both.value[2] + doubt >= needed)
        return Estimate.of(trial if passed else point, both, int(passed)), passed

    def _trial(self, proposal: Proposal, length: float, predicted: float) -> Steps[Point | None]:
        """The constraints cost no samples, so the default settles what it can from them alone."""
        state, model, step = self.state, proposal.model, length * proposal.direction.step
        point, bend = model.point, np.zeros(step.size)
        search = state.line_search(model, proposal.direction)
        start = search.merit(0.0, point.c)
        for _ in range(1 + _CORRECTIONS):
            trial = yield from evaluate(state.problem.move(point.x, step + length**2 * bend))
            if state.preset.paper and trial.f < math.inf:
                return trial
            modelled = trial.f + float(model.slopes[0] @ (trial.x - point.x))
            gain = start - search.merit(modelled, trial.c)
            if gain > predicted / 2 or trial.failed:
                break
            if (turn := search.correction(trial, length)) is None:
                break
            bend = turn
        return trial if gain > 0 else None
