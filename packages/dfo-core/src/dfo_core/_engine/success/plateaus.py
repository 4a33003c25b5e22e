"""Variables that do not change the values: is it a plateau, or are they of no concern?"""

from dataclasses import replace

import numpy as np

from dfo_core._engine.protocol import Point, Steps, together
from dfo_core._engine.success.curvature import CurvatureSurvey
from dfo_core._engine.success.lines import CLEAR, FARTHEST, Line, probe_line
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array, Mask

# A side is a plateau if it stays level for this multiple of the variable's size or probe.
_WIDE = 4.0
# An objective counts as constant after so many points for each variable, out to so many sizes.
_SCATTERED, _SCATTERED_REACH = 30, 16.0


def find_plateau(
    probes: Probes, survey: CurvatureSurvey, sizes: Array, first: Point
) -> Steps[Mask]:
    """Which variables mattered at the `first` point, or do so on one side, but are level here.

    Those that have never mattered are probed far out.
    """
    plateau, unfelt = np.zeros((2, sizes.size), bool)
    for k, line in enumerate(survey.lines):
        i, axis = survey.directions.variables[k], survey.directions.along(k)
        if not (survey.directions.is_axis(k) and line.is_measured):
            continue
        if not (sides := _level_sides(probes, line)):
            continue
        is_felt = len(sides) < len(set(np.sign(line.times)))
        if not is_felt and not (yield from _mattered_at(probes, first, axis * sizes[i])):
            unfelt[i] = True
        else:
            plateau[i] = yield from _stays_level(probes, axis, sides, line, sizes[i])
    if unfelt.sum() > 1 and not probes.has_better:
        yield from _probe_far_out(probes, sizes * unfelt)
    return plateau


def _level_sides(probes: Probes, line: Line) -> list[float]:
    """The sides of `line` on which the Lagrangian is level and no constraint ends the way."""
    problem = probes.problem
    is_level: dict[float, bool] = {}
    for time, change in zip(line.times, line.changes, strict=True):
        is_open = (problem.violations(probes.centre.c + change[1:]) <= problem.tolerances).all()
        is_same = abs(probes.weights @ change) <= probes.margin
        is_level[np.sign(time)] = is_level.get(np.sign(time), True) and bool(is_open and is_same)
    return [float(side) for side, level in is_level.items() if level]


def _stays_level(
    probes: Probes, axis: Array, sides: list[float], line: Line, size: float
) -> Steps[bool]:
    length = abs(line.times[0])
    lengths = 2 * length, _WIDE * max(size, 4 * length)
    ends = yield from together(probe_line(probes, axis, lengths, sides=(side,)) for side in sides)
    return any(
        end.is_measured and abs(end.times[0]) >= size and _level_sides(probes, end) for end in ends
    )


def _mattered_at(probes: Probes, first: Point, step: Array) -> Steps[bool]:
    """Whether moving from the `first` point by about `step` changes the objective."""
    if np.array_equal(first.x, probes.centre.x):
        return False
    there = Probes.around(probes.problem, first, probes.limits, probes.steps)
    there = replace(there, margin=max(probes.margin, 2 * there.noise))
    line = yield from probe_line(there, step, (0.03, 1.0))
    return any(abs(change[0]) > CLEAR * there.margin for change in line.changes)


def _probe_far_out(probes: Probes, sizes: Array) -> Steps[None]:
    """Move the variables far out all at once, since a product of zeros changes with none alone."""
    problem, x = probes.problem, probes.centre.x
    steps = [sizes * problem.roomier_sides(x), sizes * problem.rng.choice([-1, 1], sizes.size)]
    lines = yield from together(probe_line(probes, step, (_WIDE, FARTHEST)) for step in steps)
    for step, line in zip(steps, lines, strict=True):
        sides = _level_sides(probes, line) if line.is_measured else []
        if len(sides) == 1:
            yield from _stays_level(probes, step, sides, line, 1.0)


def has_no_change(probes: Probes, axes: list[Line]) -> bool:
    """Whether no variable has changed the objective."""
    changes = [line.largest_changes(probes.centre.values.size)[0] for line in axes]
    return bool(changes) and max(changes) <= 4 * probes.errors[0]


def is_constant(probes: Probes, sizes: Array) -> Steps[bool]:
    """Whether the objective has had one value all along, and has it at points scattered widely.

    Only then can a level objective be the user's intent, as in a search for a feasible point.
    """
    problem, x = probes.problem, probes.centre.x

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
