"""A line search in safe moves of one sample, each of which extends what can be proved."""

import math

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_qcqp._gradients import needed_slack
from dfo_qcqp._safety.proven_bounds import ProvenBound
from dfo_qcqp._safety.safe_sampler import RESERVE, SafeSampler
from dfo_qcqp._stopping import StoppingRule

_SUFFICIENT_DECREASE = 1e-4
# The first move with untested constants is cut to this share, to use little of the slack.
_FIRST_SHARE = 0.1
# Beyond the planned step, a move must multiply the way so far by a factor in this range.
_EXPANSION = (2.0, 5.0)
# The share of a failed move that is tried next: a lone failure is likelier than a whole region.
_AFTER_FAILURE = (0.8, 0.7, 0.3, 0.2, 0.1, 0.1, 0.03, 0.01)
_ALMOST = 1 - 1e-12


class SafeLineSearch:
    """Distances are multiples of the planned step, and costs are in moves."""

    def __init__(self, sampler: SafeSampler, gradient_cost: float) -> None:
        self._sampler, self._gradient_cost, self._tried_at = sampler, gradient_cost, -1

    def along(
        self, start: ProvenBound, step: Array, stopping: StoppingRule, multipliers: Array
    ) -> Steps[ProvenBound]:
        """Go toward `step`, or beyond, while a move goes further than the mean sample did."""
        slope = float(start.gradients.matrix[0] @ step)
        below, above = self._sampler.box(start.point)
        to_bounds = np.where(step == 0, np.inf, np.where(step > 0, above, below) / step)
        kept = np.minimum(needed_slack(start, math.sqrt(step @ step)), start.slack / 2)
        here, done, aim, spent, setbacks = start, 0.0, 1.0, self._gradient_cost, 0
        while slope < 0 and setbacks < len(_AFTER_FAILURE):
            allowed = (1 - RESERVE) * np.maximum(here.slack - kept, 0.0)
            move = min(aim - done, float(here.reach(step[None], allowed)[0]))
            if not move > done / spent:
                break
            move *= self._allowed_share()
            way = np.where(done + move >= _ALMOST * to_bounds, np.inf * step, move * step)
            there, spent = (yield from self._sampler.move(here, way)), spent + 1
            if there is None:
                aim, setbacks = done + _AFTER_FAILURE[setbacks] * move, setbacks + 1
                continue
            lowest = _lowest(start, there, slope, done + move)
            value_error = there.value_error[0] + start.value_error[0]
            wanted = _SUFFICIENT_DECREASE * move * slope + value_error
            if there.values[0] > min(here.values[0], start.values[0]) + wanted:
                if done and lowest < 1.5 * done:
                    break
                aim, setbacks = done + min(max(lowest - done, move / 10), move / 2), setbacks + 1
                continue
            here, done = there, done + move
            stopping.reached(here, multipliers)
            yield stopping.report(counts=False)
            if not setbacks:
                aim = _next_aim(start, here, done, min(lowest, float(to_bounds.min())))
        return here

    def _allowed_share(self) -> float:
        changes = self._sampler.constants.changes
        is_untried, self._tried_at = self._tried_at != changes, changes
        return _FIRST_SHARE if is_untried and self._sampler.unknown.any() else 1.0


def _lowest(start: ProvenBound, there: ProvenBound, slope: float, distance: float) -> float:
    """The minimiser of the parabola that has `slope` at the start and meets both values."""
    excess = float(there.values[0] - start.values[0]) - slope * distance
    return -slope * distance * distance / (2 * excess) if excess > 0 else math.inf


def _next_aim(start: ProvenBound, here: ProvenBound, done: float, lowest: float) -> float:
    changes = here.values - start.values
    if -changes[0] <= 10 * (here.value_error[0] + start.value_error[0]):
        return 1.0
    if done < _ALMOST:
        return min(1.0, lowest)
    # Until a constraint, at its mean rate so far, has lost half its slack.
    clear = np.min(here.slack[1:] / (2 * changes[1:]), where=changes[1:] > 0, initial=np.inf)
    aim = min(lowest, done * min(_EXPANSION[1], 1 + float(clear)))
    return aim if aim >= _EXPANSION[0] * done else done
