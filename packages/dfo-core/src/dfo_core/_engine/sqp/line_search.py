"""Backtracking on a penalty function, along an arc that follows curved constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfo_core._engine.protocol import Point, Steps, evaluate
from dfo_core._engine.sqp.linear_model import LinearModel
from dfo_core._numerics.arrays import Array, Mask

# Points to try for one step: with interpolation, and with halving.
_TRIES, _HALVINGS = 16, 60
# How many of them may bend the step rather than shorten it; twice as many inside a barrier.
_CORRECTIONS = 3
# A constraint that withholds the objective must be met, so a correction overshoots by this share.
_OVERSHOOT = 0.02


@dataclass(frozen=True, eq=False)
class ArcSearch:
    """The line search of one SQP `step`, which has these `multipliers`, from `model.point`."""

    model: LinearModel
    step: Array
    multipliers: Array
    merit: Callable[[float, Array], float]
    """The penalty function of the objective and the constraints."""
    solve: Callable[[Array], Array | None]
    """Returns the step for other values of the constraints, or `None` if there is none."""
    adapt: Callable[[Array, Array, float], None]
    """Is told of the accepted move, as `StepBox.adapt` is."""
    barrier: Mask | None = None
    """As in `evaluate`."""

    def run(
        self, predicted: float, slope: float | None, share: float = 1e-4, slack: float = 0.0
    ) -> Steps[tuple[Point, float, float] | None]:
        """Find a point that achieves a `share` of the `predicted` decrease, give or take `slack`.

        `slope` is the merit's rate of descent, for interpolation. Without it the step is halved,
        and bent only where it gives no objective. Returns the point, the multiple of the step,
        and the actual over the predicted decrease; or `None` if no length works.
        """
        model, point = self.model, self.model.point
        start = self.merit(point.f, point.c)
        length, bend = 1.0, np.zeros(point.x.size)
        corrections = _CORRECTIONS * (1 if self.barrier is None else 2)
        for _ in range(_HALVINGS if slope is None else _TRIES):
            move = length * self.step + length**2 * bend
            trial = yield from evaluate(model.problem.move(point.x, move), self.barrier)
            decrease, promised = start - self.merit(trial.f, trial.c), length * predicted
            if decrease + slack >= share * promised and decrease + slack > 0:
                self.adapt(point.x, move, length)
                return trial, length, float(np.divide(decrease, promised))
            if model.scales.is_negligible(point.x, move) and length < 1:
                break
            # A correction moves the constraints back to `flat`, and the objective with them.
            flat = point.c + model.slopes[1:] @ (length * self.step)
            corrected = self.merit(trial.f + float(self.multipliers @ (trial.c - flat)), flat)
            helps = slope is not None and start - corrected + slack > promised / 10
            helps = corrections > 0 and not trial.failed and (helps or trial.f == math.inf)
            if helps and (turn := self.correction(trial, length)) is not None:
                bend, corrections = turn, corrections - 1
            elif slope is None or decrease == -math.inf:
                length *= 0.5
            else:
                ideal = np.divide(slope * length, 2 * (slope * length - decrease))
                length *= float(np.fmin(np.fmax(ideal, 0.1), 0.5))
        return None

    def correction(self, trial: Point, length: float) -> Array | None:
        """The second-order bend for a `trial` at `length` times the step, if a short one exists.

        It is the remedy for the Maratos effect: the merit rejects good steps along a curve.
        """
        model, point = self.model, self.model.point
        error = trial.c - point.c - model.slopes[1:] @ (trial.x - point.x)
        error = np.where(np.isfinite(error), error, 0.0)
        extra = _OVERSHOOT * model.problem.firm(self.barrier) * np.maximum(error, 0.0)
        # Between two close limits there is no room to overshoot.
        for aim in (error + extra, error) if error.any() else ():
            if (again := self.solve(point.c + aim / length**2)) is not None:
                turn = again - self.step
                return turn if length * np.linalg.norm(turn) < np.linalg.norm(self.step) else None
        return None
