"""The loop of rSQP (Algorithm 1), which with other rules is that of Burke and Han."""

import numpy as np

from dfo_core import Noise
from dfo_core.engine import Problem, Steps, Stop
from dfo_sqp._deterministic.stopping import StoppingRule
from dfo_sqp._parameters import Parameters
from dfo_sqp._step.line_search import line_search
from dfo_sqp._step.state import SqpState


def iterate(preset: Parameters, noise: Noise | None, problem: Problem) -> Steps[Stop]:
    """Without `noise`, the run looks for it when progress stalls."""
    state = SqpState(preset, problem)
    stopping = StoppingRule(state, estimates_noise=noise is None)
    if noise is not None:
        levels = [problem.per_output(part, "noise") for part in (noise.values, noise.derivatives)]
        state.differentiator.set_noise(np.array(levels))
    point, multipliers = problem.start, np.zeros(problem.start.c.size)
    while True:
        model = yield from state.differentiator.at(point, multipliers)
        if point is problem.start and not preset.paper:
            state.scales.level(model.slopes)
        state.hessian.learn(model, multipliers, state.differentiator.curvatures)
        direction = state.direction(model, point.c)
        multipliers, predicted = direction.multipliers, state.penalty.update(model, direction)
        outcome = yield from stopping.before_step(model, direction, predicted)
        if outcome is None:
            accepted = yield from line_search(state, model, direction, predicted)
            outcome = yield from stopping.after_step(model, direction, accepted)
        if isinstance(outcome, Stop):
            return outcome
        point = outcome
        yield stopping.report(model, direction, point)
