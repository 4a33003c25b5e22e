"""The loop of rSQP (Algorithm 1), which with other rules is that of Burke and Han."""

import numpy as np

from dfo_core import Noise
from dfo_core.engine import Problem, Steps, Stop
from dfo_sqp._deterministic.stopping import Supervisor
from dfo_sqp._parameters import Rules
from dfo_sqp._step.line_search import line_search
from dfo_sqp._step.state import Parts


def iterate(rules: Rules, noise: Noise | None, problem: Problem) -> Steps[Stop]:
    """Without `noise`, the run looks for it when progress stalls."""
    parts = Parts(rules, problem)
    supervisor = Supervisor(parts, estimates_noise=noise is None)
    if noise is not None:
        levels = [problem.per_output(part, "noise") for part in (noise.values, noise.derivatives)]
        parts.differentiator.set_noise(np.array(levels))
    point, multipliers = problem.start, np.zeros(problem.start.c.size)
    while True:
        tangent = yield from parts.differentiator.at(point, multipliers)
        if point is problem.start and not rules.paper:
            parts.ruler.level(tangent.slopes)
        parts.hessian.learn(tangent, multipliers, parts.differentiator.bends)
        direction = parts.direction(tangent, point.c)
        multipliers, predicted = direction.multipliers, parts.penalty.update(tangent, direction)
        outcome = yield from supervisor.before_step(tangent, direction, predicted)
        if outcome is None:
            accepted = yield from line_search(parts, tangent, direction, predicted)
            outcome = yield from supervisor.after_step(tangent, direction, accepted)
        if isinstance(outcome, Stop):
            return outcome
        point = outcome
        yield supervisor.report(tangent, direction, point)
