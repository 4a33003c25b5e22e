"""Returning to the constraints without new derivatives."""

import numpy as np

from dfo_core.engine import LinearModel, Point, Steps, evaluate
from dfo_sqp._step.state import SqpState

_MOST_STEPS = 5


def restore(
    state: SqpState, model: LinearModel, point: Point, target: float | None = None
) -> Steps[Point]:
    """Take the shortest steps onto the linearised constraints while the violation falls.

    Steps that only follow noise leave curved constraints again and again, and where a multiplier
    is small the merit does not mind. It aims at the violation `target`, or else at half of what
    the tolerance and the noise allow.
    """
    for _ in range(_MOST_STEPS):
        if state.is_feasible(point, 0.5) if target is None else point.violation <= target:
            break
        step = state.step_to_constraints(model, point)
        trial = yield from evaluate(state.problem.move(point.x, step))
        if not (trial.f < np.inf and trial.violation < point.violation):
            break
        point = trial
    return point
