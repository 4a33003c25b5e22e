"""The steps that the measured slopes and curvatures say are downhill."""

import math

import numpy as np

from dfo_core._engine.protocol import Point, Steps, together
from dfo_core._engine.success.curvature import CurvatureSurvey
from dfo_core._engine.success.kinks import descend_along_edge
from dfo_core._engine.success.lines import Line
from dfo_core._engine.success.probes import Probes

# So many points along a step may give no values without an edge being there.
_BY_CHANCE = 2


def try_products(probes: Probes) -> Steps[None]:
    """Move all variables together that are within a probe of the start, or of zero.

    A product of three or more that are zero has neither slope nor curvature.
    """
    problem, x = probes.problem, probes.centre.x
    is_idle = (np.abs(x - probes.first.x) < probes.steps) | (
        np.abs(x) < probes.steps
    ) & ~probes.held
    if is_idle.sum() < 3:
        return
    step = probes.steps * problem.roomier_sides(x) * is_idle
    flipped = np.where(np.arange(x.size) == is_idle.argmax(), -step, step)
    steps = (share * way for way in (step, flipped) for share in (1.0, 0.3))
    lowest = min((yield from together(map(probes.at, steps))), key=lambda point: point.f)
    # Where all slopes are zero, the multipliers mean nothing, and may hide the fall.
    if lowest.f < probes.centre.f - probes.margin and not probes.has_better:
        yield from probes.pursue_aside(lowest.x - x)


def try_descents(
    probes: Probes, axes: list[Line], curvature: CurvatureSurvey
) -> Steps[tuple[bool, bool]]:
    """Try each step that is lower by the lines along the `axes`, or by the `curvature`.

    Returns whether failures barred one, and whether a lower Lagrangian led to no feasible point.
    """
    problem, centre, tally, has_lead = probes.problem, probes.centre, probes.tally, False
    for i, line in enumerate(axes):
        for time, change in zip(line.times, line.changes, strict=True):
            if change[0] < 0:
                x = centre.x.copy()
                x[i] += time
                probes.note(Point(x, centre.f + change[0], centre.c + change[1:], math.nan))
    slope = probes.weights @ probes.slopes
    ends = np.where(slope > 0, problem.lower, problem.upper) - centre.x
    # Onto the bounds and the constraints that hold the point back.
    onto = np.where(probes.held, ends, 0.0)
    slack = -np.minimum(probes.weights[1:] * centre.c, 0.0)[probes.active].sum()
    if slack - slope @ onto > probes.margin:
        yield from probes.pursue(onto)
    yield from curvature.run()
    failures, refusals = tally.failures, tally.refusals
    if probes.has_lower_lagrangian:
        step = tally.lowest.x - centre.x
        has_lead = not (yield from probes.pursue(step))
        # From a saddle, the side that is lower at first need not lead further.
        if probes.change((yield from probes.at(-step))) < -probes.margin:
            yield from probes.pursue(-step)
    downhill = -slope * probes.steps**2 * ~probes.held
    fall, bend = -float(slope @ downhill), np.abs(probes.weights @ probes.bends) @ downhill**2
    if not probes.has_better and fall * fall > 4 * probes.margin * bend and fall > 0:
        downhill *= 2 * probes.margin / fall
        if (np.abs(downhill) <= 10 * probes.steps).all():
            yield from probes.pursue(downhill)
            failures, refusals = tally.failures - failures, tally.refusals - refusals
            if not probes.has_better and failures + refusals > _BY_CHANCE:
                yield from descend_along_edge(probes, downhill)
                return failures > _BY_CHANCE, has_lead
    return any(_ends_in_failures(probes, line) for line in axes + curvature.lines), has_lead


def _ends_in_failures(probes: Probes, line: Line) -> bool:
    """Whether failures bar the way down. A level line may have gone far out to meet them."""
    if not (line.is_lost and line.is_measured):
        return line.is_lost
    return bool(probes.weights @ line.changes[0] > probes.margin)
