"""Probing along a line, at a length that changes the values clearly."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfo_core._engine.protocol import Steps, together
from dfo_core._engine.success.probes import Probes
from dfo_core._numerics.arrays import Array

# A change is clear at this multiple of the least gain that counts.
CLEAR = 4.0
# A first length is too long if it gives this many times a clear change. After a length that was
# too short, the second figure applies.
TOO_CLEAR, _OVERSHOT = 1e5, 50.0
# A variable that has shown no effect may be this many times larger than it was taken for.
FARTHEST = 1e13
# A bend counts so many times as much as a slope, since the cubic terms grow with it.
_BEND_WEIGHT = 3000.0
# A line is shortened to stay inside a constraint, unless less than this share of it is left.
_LEAST_SHARE = 1e-6
# At a variable that is zero, rounding never ends the shortening, and this must.
_SHORTEST = 1e-30
# One side of a line is a cliff if it is so many times as steep as the other.
_CLIFF = 1e10
_MOST_LENGTHS, _FASTEST_GROWTH = 30, 30.0


@dataclass(frozen=True, eq=False)
class Line:
    """The `changes` of all outputs, a row for each of the `times` along a direction.

    There are two, unless points gave no objective. A row has NaN where a value was withheld.
    `is_lost` says that every point on one side failed.
    """

    times: list[float]
    changes: list[Array]
    is_lost: bool = False

    @property
    def is_measured(self) -> bool:
        return bool(self.times) and not math.isnan(self.changes[0][0])

    def largest_changes(self, count: int) -> Array:
        """The largest change of each of the `count` outputs; infinite where there is no value."""
        sizes = np.abs(np.reshape(self.changes, (-1, count)))
        largest: Array = np.fmax.reduce(sizes, initial=np.nan)
        return np.where(np.isnan(largest), np.inf, largest)

    def excess(self, rate: Callable[[Array], float]) -> float:
        """The largest `rate` of a change. A clear bend counts more, since it spoils the slopes."""
        ratio = max(map(rate, self.changes))
        bend = rate(self.derivatives()[1] * self.times[0] ** 2 / 2)
        return max(ratio, _BEND_WEIGHT * bend) if min(ratio, bend) > 1 else ratio

    def derivatives(self) -> tuple[Array, Array]:
        """Each output's first and second derivative; the second is zero if it is not known."""
        near = self.changes[0] / self.times[0]
        if len(self.times) == 1:
            return near, np.zeros(near.size)
        far = self.changes[1] / self.times[1]
        second = 2 * (far - near) / (self.times[1] - self.times[0])
        is_known = ~np.isnan(second)
        first = np.where(is_known, near - self.times[0] * second / 2, np.fmax(near, far))
        # A cliff on one side says nothing of the objective's derivatives at the centre.
        gentle, steep = sorted((near[0], far[0]), key=abs)
        if abs(steep) > _CLIFF * abs(gentle) > 0:
            first[0], second[0] = gentle, 0.0
        return first, np.where(is_known, second, 0.0)


def probe_line(
    probes: Probes,
    direction: Array,
    lengths: tuple[float, float],
    clarity: Callable[[Array], float] | None = None,
    sides: tuple[float, ...] = (1.0, -1.0),
) -> Steps[Line]:
    """Probe from the first of `lengths`, up to the second, until a change has a `clarity` of 1.

    By default that is the Lagrangian's change, over a clear one.
    """
    rooms = {side: _room(probes, side * direction) for side in sides}
    if not any(rooms.values()) and np.count_nonzero(direction) > 1:
        rooms = dict.fromkeys(sides, math.inf)  # The bounds will bend the line.
    longest, lowest = min(lengths[1], max(rooms.values())), -4 * probes.noise
    rate = clarity or partial(_clarity, probes)
    length, short, long, kept = min(lengths[0], longest), 0.0, math.inf, None
    for attempt in range(_MOST_LENGTHS):
        line = yield from _sample(probes, direction, length, rooms)
        if not line.is_measured:
            share = 0.01 if line.is_lost else _share_inside(probes, line) / 2
            if kept is not None or attempt or share < _LEAST_SHARE:
                return kept or line
            length, longest = share * length, longest if line.is_lost else share * length
            kept = None if line.is_lost else line
            continue
        ratio = max(map(rate, line.changes)) if short else line.excess(rate)
        kept = line if ratio >= 1 or (long == math.inf and (kept or line).is_measured) else kept
        if not clarity and (fall := min(probes.weights @ c for c in line.changes)) < lowest:
            # It is too early to stop while the values fall.
            longest, lowest = min(max(longest, 30 * length), max(rooms.values())), 2 * float(fall)
        if ratio < 1 and length < longest:
            short = length
            growth = max(math.sqrt(2 / max(ratio, 1e-9)), 2.0 ** (attempt + 1))
            factor = min(growth, _FASTEST_GROWTH)
        elif (_OVERSHOT if short else TOO_CLEAR) < ratio < math.inf:
            long, factor = length, max(math.sqrt(1e-3 * TOO_CLEAR / ratio), 1e-4)
        else:
            break
        if long < 4 * short or (long < math.inf and _is_rounding(probes, length * direction)):
            break
        length = math.sqrt(short * long) if short and long < math.inf else factor * length
        length = min(length, longest)
    return kept or line


def _clarity(probes: Probes, change: Array) -> float:
    size = abs(float(probes.weights @ change))
    return float(np.divide(size, CLEAR * probes.margin)) if size else 0.0


def _share_inside(probes: Probes, line: Line) -> float:
    """The share of `line` that constraints leave open; zero if the run has closed in on one."""
    c = probes.centre.c
    slacks = -c * (np.abs(c) > 0.01 * np.abs(probes.problem.archive.point(0).c))
    shares = (np.where(c + change[1:] > 0, slacks / change[1:], 1.0) for change in line.changes)
    return max((float(share.min(initial=1.0)) for share in shares), default=0.0)


def _is_rounding(probes: Probes, step: Array) -> bool:
    return bool((np.abs(step) <= 1e-11 * np.abs(probes.centre.x) + _SHORTEST).all())


def _room(probes: Probes, direction: Array) -> float:
    problem, moving = probes.problem, np.flatnonzero(direction)
    ends = np.where(direction[moving] > 0, problem.upper[moving], problem.lower[moving])
    return float(((ends - probes.centre.x[moving]) / direction[moving]).min(initial=np.inf))


def _sample(
    probes: Probes, direction: Array, length: float, rooms: dict[float, float]
) -> Steps[Line]:
    """One point on each side, or two on the only side that gives values."""
    times = [side * min(length, room) for side, room in rooms.items() if room >= length / 4]
    found = yield from together(probes.along(direction, t, rooms[np.sign(t)]) for t in times)
    is_lost = any(point.failed for _, point in found)
    valued = [pair for pair in found if pair[1].f < math.inf]
    if len(valued) == 1 and len(rooms) > 1:
        time = valued[0][0]
        found.append((yield from probes.along(direction, time / 2, abs(time) * 0.8)))
    found = sorted((pair for pair in found if not pair[1].failed), key=lambda p: p[1].f == math.inf)
    changes = [point.values - probes.centre.values for _, point in found[:2]]
    changes = [np.where(np.isinf(change), np.nan, change) for change in changes]
    return Line([time for time, _ in found[:2]], changes, is_lost)
