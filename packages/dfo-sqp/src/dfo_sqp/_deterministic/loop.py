"""The loop of rSQP (Algorithm 1), which with other rules is that of Burke and Han."""

import numpy as np

from dfo_core import Noise
from dfo_core.engine import LinearModel, Point, Problem, Steps, Stop
from dfo_sqp._deterministic.stopping import StoppingRule
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.state import SqpState
from dfo_sqp._step.subproblem import Direction


def iterate(preset: Parameters, noise: Noise | None, problem: Problem) -> Steps[Stop]:
    """Take SQP steps. Without `noise`, the run looks for it when progress stalls."""
    state = SqpState(preset, problem)
    stopping = StoppingRule(state, estimates_noise=noise is None)
    if noise is not None:
        levels = [problem.per_output(part, "noise") for part in (noise.values, noise.derivatives)]
        state.differentiator.set_noise(np.array(levels))
    point, multipliers = problem.start, np.zeros(problem.start.c.size)
    while True:
        model = yield from state.differentiator.at(point, multipliers)
        state.hessian.learn(model, multipliers)
        direction = state.direction(model, point.c)
        multipliers, predicted = direction.multipliers, state.penalty.update(model, direction)
        outcome = yield from stopping.before_step(model, direction, predicted)
        if outcome is None:
            accepted = yield from _search(state, model, direction, predicted)
            outcome = yield from stopping.after_step(model, direction, accepted)
        if isinstance(outcome, Stop):
            return outcome
        point = outcome
        yield stopping.report(model, direction, point)


def _search(
    state: SqpState, model: LinearModel, direction: Direction, predicted: float
) -> Steps[tuple[Point, float, float] | None]:
    """Condition (2.11) of rSQP, which without noise is (14) of Burke and Han."""
    preset, slack = state.preset, 2 * state.penalty.noise(state.differentiator.noise[0])
    slope = predicted + (direction.curvature / 2 if preset.penalty_share else 0.0)
    return state.line_search(model, direction).run(
        predicted, None if preset.paper else slope, preset.sufficient_decrease, slack
    )
