"""Variables that do not change the values: is it a plateau, or are they of no concern?"""

from dataclasses import replace

import numpy as np

from dfo_core._engine.protocol import Steps, evaluate, together
from dfo_core._engine.success.curvature import CurvatureSurvey
from dfo_core._engine.success.lines import CLEAR, FARTHEST, Line, probe_line
from dfo_core._engine.success.probes import Probes
from dfo_core._engine.success.valleys import Sides, follow_valley
from dfo_core._numerics.arrays import Array, Mask

# An objective counts as constant after so many points for each variable, out to so many sizes.
_SCATTERED, _SCATTERED_REACH = 30, 16.0


def find_plateau(probes: Probes, survey: CurvatureSurvey) -> Steps[Mask]:
    """Which variables mattered at the start, or do so on one side, but are level here.

    Those that have never mattered are probed far out.
    """
    problem, sizes = probes.problem, probes.sizes
    plateau, unfelt = np.zeros((2, sizes.size), bool)
    for k, line in enumerate(survey.lines):
        i, axis = survey.directions.variables[k], survey.directions.along(k)
        if survey.directions.is_axis(k) and line.is_measured and _has_level_side(probes, line):
            sides = yield from _follow_line(probes, axis * abs(line.times[0]))
            is_felt = sides.has_rise or (yield from _mattered_at_first(probes, axis * sizes[i]))
            plateau[i], unfelt[i] = sides.is_endless and is_felt, not is_felt
    # A product of zeros changes with none of its variables alone.
    ways = [problem.roomier_sides(probes.centre.x), problem.rng.choice([-1, 1], sizes.size)]
    for way in ways if unfelt.sum() > 1 and not probes.has_better else ():
        line = yield from probe_line(probes, way * sizes * unfelt, (1.0, FARTHEST))
        if line.is_measured and line.largest_changes(probes.errors.size)[0] > probes.margin:
            yield from _follow_line(probes, way * sizes * unfelt)
    return plateau


def _has_level_side(probes: Probes, line: Line) -> bool:
    return any(abs(probes.weights @ change) <= probes.margin for change in line.changes)


def _follow_line(probes: Probes, step: Array) -> Steps[Sides]:
    return follow_valley(probes, step, np.empty((0, step.size)), np.empty(0))


def _mattered_at_first(probes: Probes, step: Array) -> Steps[bool]:
    """Whether moving from the start by about `step` changes the objective."""
    if np.array_equal(probes.first.x, probes.centre.x):
        return False
    # Variables on a grid are held where they are now, which may have switched this one off.
    there = probes.moved_to((yield from evaluate(probes.first.x, probes.limits.barrier)))
    if there.centre.f == np.inf:
        return False
    there = replace(there, margin=max(probes.margin, 2 * there.noise))
    line = yield from probe_line(there, step, (0.03, 1.0))
    return any(abs(change[0]) > CLEAR * there.margin for change in line.changes)


def has_no_change(probes: Probes, axes: list[Line]) -> bool:
    """Whether no variable has changed the objective."""
    changes = [line.largest_changes(probes.centre.values.size)[0] for line in axes]
    return bool(changes) and max(changes) <= 4 * probes.errors[0]


def is_constant(probes: Probes) -> Steps[bool]:
    """Whether the objective has had one value all along, and has it at points scattered widely.

    Only then can a level objective be the user's intent, as in a search for a feasible point.
    """
    problem, x, sizes = probes.problem, probes.centre.x, probes.sizes

    def has_one_value() -> bool:
        f = problem.archive.values()[0]
        return bool((np.abs(f[f < np.inf] - probes.centre.f) <= probes.errors[0]).all())

    # With constraints that is likely, and is not doubted at length.
    is_likely = probes.centre.c.size and has_one_value()
    count = min(_SCATTERED * x.size // (4 if is_likely else 1), problem.remaining() // 2)
    # Half of them lie around the origin, since a size that comes from the start says no more.
    centres = x * (np.arange(count) % 2)[:, None]
    radii = _SCATTERED_REACH ** problem.rng.uniform(-0.3, 1, (count, 1))
    radii[::2] /= _SCATTERED_REACH
    spans = np.minimum(np.maximum(sizes, 1 / problem.scale), np.maximum(sizes, problem.widths / 4))
    spans = np.where(problem.rng.random((count, 1)) < 0.5, sizes, spans)
    moves = radii * spans * problem.rng.uniform(-1, 1, (count, x.size))
    yield from together(probes.at(step) for step in centres + moves - x)
    return has_one_value()
