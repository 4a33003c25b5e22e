"""Backtracking on the merit function, relaxed by the noise."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_core.engine import Array, Point, Steps, evaluate
from dfo_sqp._step.derivatives import LinearModel
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import Direction

# Points to try for one step, and how many of them may bend it rather than shorten it.
_TRIES, _PAPER_TRIES, _CORRECTIONS = 16, 60, 3
# A predicted decrease below this multiple of the noise may be noise itself.
_FAINT = 10.0


@dataclass(frozen=True)
class Accepted:
    """`agreement` is the actual decrease over the predicted one, and `is_noise` that is small."""

    point: Point
    length: float
    agreement: float
    is_noise: bool


def line_search(
    state: SqpState, model: LinearModel, direction: Direction, predicted: float
) -> Steps[Accepted | None]:
    """Condition (2.11) of rSQP, which without noise is (14) of Burke and Han."""
    preset, penalty, point = state.preset, state.penalty, model.point
    start = penalty.merit(model, point.f, point.c)
    slack = 2 * penalty.noise(state.differentiator.noise[0])
    length, bend, corrections = 1.0, np.zeros(point.x.size), _CORRECTIONS
    for _ in range(_PAPER_TRIES if preset.paper else _TRIES):
        move = length * direction.step + length**2 * bend
        trial = yield from evaluate(state.problem.move(point.x, move))
        decrease = start - penalty.merit(model, trial.f, trial.c)
        promised = length * predicted
        if decrease + slack >= preset.sufficient_decrease * promised and decrease + slack > 0:
            state.subproblem.adapt(point.x, move, length)
            return Accepted(
                trial, length, float(np.divide(decrease, promised)), promised < _FAINT * slack
            )
        if state.scales.is_negligible(point.x, move) and length < 1:
            break
        # A correction moves the constraints back to `flat`, and the objective with them.
        flat = point.c + model.slopes[1:] @ (length * direction.step)
        corrected = penalty.merit(
            model, trial.f + float(direction.multipliers @ (trial.c - flat)), flat
        )
        helps = not preset.paper and start - corrected + slack > promised / 10
        helps = corrections > 0 and not trial.failed and (helps or trial.f == math.inf)
        if helps and (turn := correction(state, model, direction, trial, length)) is not None:
            bend, corrections = turn, corrections - 1
            continue
        if preset.paper or decrease == -math.inf:
            length *= 0.5
        else:
            slope = predicted + (direction.curvature / 2 if preset.penalty_share else 0.0)
            ideal = np.divide(slope * length, 2 * (slope * length - decrease))
            length *= float(np.fmin(np.fmax(ideal, 0.1), 0.5))
    return None


def correction(
    state: SqpState, model: LinearModel, direction: Direction, trial: Point, length: float
) -> Array | None:
    """A second-order correction: the bend that makes the step follow curved constraints.

    It is the remedy for the Maratos effect, by which the merit rejects good steps along them.
    """
    point = model.point
    error = trial.c - point.c - model.slopes[1:] @ (trial.x - point.x)
    error = np.where(np.isfinite(error), error, 0.0)
    if not error.any():
        return None
    # A kept constraint must be met, not just approached.
    error += 0.02 * state.problem.keep_feasible * np.maximum(error, 0.0)
    again = state.direction(model, point.c + error / length**2)
    turn = again.step - direction.step
    return turn if length * np.linalg.norm(turn) < np.linalg.norm(direction.step) else None
