"""Confirms a smooth minimum from the table's rows, and pays only for what those leave open."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dfo_core._engine.protocol import Point, Steps, together
from dfo_core._engine.success.local_model import LocalModel, fit_rows
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array

_MOST_ROUNDS = 20
# The models may be wrong so many times, about a step or about a new point.
_MOST_SURPRISES = 3
# A new point lies at this share of the axes, and bears the models out to this share of their rise.
_CHECKED_AT, _CHECKED_TO = 0.8, 0.06
# There is one more for each such factor between the longest axis and the shortest.
_STRETCH = 5.0
# Places for such a point, of which some may fail.
_TRIES = 4
# A last step is worth one evaluation from this share of the margin.
_WORTH_A_STEP, _MOST_LAST_STEPS = 1e-3, 3


def confirm(probes: Probes, is_due: bool, settle: Callable[[Probes], None]) -> Steps[Probes | None]:
    """Step to the minimum that the rows show, and prove it. Returns its probes, or `None`.

    Unless the test `is_due`, it goes on only where the rows promise no gain, for a few points.
    `settle` is shown the final slopes before feasibility is judged.
    """
    rows: list[int] = []
    size, surprises = probes.sizes.size, 0
    # More points than a whole quadratic takes, or than the survey does, would be spent in vain.
    budget = size + (min(size * (size + 3) // 2, 8 * size) + 6 if is_due else 1)
    for _ in range(_MOST_ROUNDS):
        if surprises >= _MOST_SURPRISES or (model := fit_rows(probes, rows)) is None:
            break
        probes, has_slopes = model.probes, model.knows(model.on_slopes())
        step, promise = model.newton_step()
        if not (is_due or (has_slopes and promise <= probes.margin)):
            break
        steps = model.answers(model.on_minimum() if has_slopes else model.on_slopes(), budget)
        if steps is None or (has_slopes and promise > model.reach):
            break
        # Slopes that no point has borne out yet must not excuse a violation.
        if not len(steps) and probes.is_feasible(probes.centre):
            settle(probes)
        is_short = promise > probes.margin or not probes.is_feasible(probes.centre)
        if has_slopes and is_short and not (surprises and len(steps)):
            point = yield from probes.at(step * model.units)
            if _is_progress(probes, point, promise):
                probes = probes.moved_to(point)
            else:  # The next try would be much the same, which a loose `tol` forbids.
                surprises += _MOST_SURPRISES if probes.problem.finest_step and not len(steps) else 1
        elif len(steps):
            points = yield from together(map(probes.at, steps * model.units))
            rows, budget = rows + [p.row for p in points if p.row is not None], budget - len(steps)
            surprises += 2 * sum(point.f == math.inf for point in points) > max(len(points), 2)
        elif not model.rises:
            break
        elif not (yield from _is_borne_out(model, 1 + surprises)):
            surprises += 1
        else:
            if has_walls := (yield from _rises_beyond(model)):
                yield from _polish(model, rows)
            probes.note(probes.problem.archive.best)
            if not probes.has_better:
                return probes if has_walls else None
            probes = probes.moved_to(probes.tally.best)
    return None


def _polish(model: LocalModel | None, rows: list[int]) -> Steps[None]:
    """Take the last steps, each of which costs one evaluation and gains several digits."""
    for _ in range(_MOST_LAST_STEPS):
        if model is None:
            return
        (step, promise), probes = model.newton_step(), model.probes
        if not promise > _WORTH_A_STEP * probes.margin + 2 * probes.noise:
            return
        point = yield from probes.at(step * model.units)
        model = fit_rows(probes.moved_to(point), rows) if probes.gain(point) > promise / 2 else None


def _is_progress(probes: Probes, point: Point, promise: float) -> bool:
    """Whether a step has kept a good part of its `promise`, or else has mended a violation."""
    problem, centre = probes.problem, probes.centre
    if promise <= probes.margin:
        return point.f < math.inf and point.violation < centre.violation / 2
    prices = 2 * np.abs(probes.weights[1:])
    old, new = (one.f + prices @ problem.violations(one.c) for one in (centre, point))
    return bool(old - new > promise / 4)


def _is_borne_out(model: LocalModel, count: int) -> Steps[bool]:
    """Whether random new points have the models' values, unlike those in noise or at a kink.

    `count` lie along the open directions, and as many inside all that holds the point back.
    """
    probes, fit, rng = model.probes, model.fit, model.probes.problem.rng
    for mixtures in _mixtures(np.linalg.norm(model.axes, axis=1), count, rng):
        steps = model.tangential(_CHECKED_AT * mixtures @ model.axes)
        misses = model.misses((yield from probes.first_valued(steps * model.units)))
        if not abs(probes.weights @ misses) <= _CHECKED_TO * model.rise + 2 * probes.noise:
            return False
    for _ in range(count if len(model.releases) else 0):
        shares = rng.uniform(0.25, 0.5, len(model.releases))
        steps = np.outer(np.linspace(1, 0.7, _TRIES), shares @ model.releases)
        misses = model.misses((yield from probes.first_valued(steps * model.units)))
        spread = np.linalg.norm(shares * model.allowed)
        is_off = (np.abs(misses) > spread * fit.amplitudes + 10 * probes.errors)[1:] & probes.active
        most = spread * fit.amplitude + 2 * probes.noise
        if is_off.any() or not abs(probes.weights @ misses) <= most:
            return False
    return True


def _mixtures(lengths: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each point, a few unit rows that mix axes of these `lengths`, the longest first.

    Errors most easily hide that the longest axis is level, so half of each row lies along it.
    """
    if not (size := lengths.size):
        return
    for k in range(count + min(int(math.log(lengths.max() / lengths.min(), _STRETCH)), size - 1)):
        if k % 2 == 0:
            rows = rng.uniform(0.5, 1, (_TRIES, size))
            rows[:, 0] *= math.sqrt(max(size - 1, 1))
            rows *= rng.choice([-1, 1], rows.shape) / np.linalg.norm(rows, axis=1)[:, None]
        rows[:, 0] *= -1  # Errors do not cancel on both sides.
        yield rows


def _rises_beyond(model: LocalModel) -> Steps[bool]:
    """Whether the `open_ends` bend up by at least half of what the models expect."""
    probes, weights = model.probes, model.probes.weights
    for point in (yield from together(map(probes.at, model.open_ends() * model.units))):
        bend = probes.change(point) - weights @ probes.slopes @ (point.x - probes.centre.x)
        if point.f < math.inf and not bend >= -weights @ model.misses(point):
            return False
    return True
