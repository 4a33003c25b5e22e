"""Makes models accurate to first order ("fully linear") by evaluating missing directions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dfo_core.engine import Array, Steps
from dfo_minimax._models.nearby_points import NearbyPoints
from dfo_minimax._values.design import Design, Pair
from dfo_minimax._values.design_pool import DesignPool

# Multiples of the radius for the first round of points, and for those that replace failed ones.
_ROUNDS = (1.0, -1.0, 0.6, -0.35, 0.2)
# Points within this share of their own size differ by rounding alone.
_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class AlongX:
    """`fun(x, u)` as a function of `x` near `design`. Steps are in the variables' units.

    `turn` makes steps keep the constraints that must not be violated.
    """

    pool: DesignPool
    design: Design
    u: Array
    turn: Callable[[Array], Array]

    def nearby(self) -> NearbyPoints:
        pool, design = self.pool, self.design
        xs, values = pool.along_x(design.output, self.u if pool.varies[design.output] else None)
        steps, least = (xs - design.x) / pool.unit, resolution(design.x, pool.unit)
        value, is_copy = design.value(self.u), self.u.tobytes() in design.substitutes
        return NearbyPoints(steps, values, value, least, is_copy, pool.value_sizes[design.output])

    def moves(self, steps: Array) -> tuple[Array, Callable[[int], Pair]]:
        """The nearest allowed steps, and the pair that each leads to."""
        pool, x, output = self.pool, self.design.x, self.design.output
        xs = pool.clip(x + self.turn(steps) * pool.unit)
        return (xs - x) / pool.unit, lambda i: (pool.design(xs[i]).outputs[output], self.u)


@dataclass(frozen=True, eq=False)
class AlongU:
    """`fun(x, u)` as a function of `u`, with the same methods. Steps are in the set's units."""

    pool: DesignPool
    design: Design
    u: Array

    def nearby(self) -> NearbyPoints:
        (us, values), unit = self.pool.along_u(self.design), self.pool.domain.unit
        value, size = self.design.value(self.u), self.pool.value_sizes[self.design.output]
        least = resolution(self.u, unit)
        return NearbyPoints((us - self.u) / unit, values, value, least, size=size)

    def moves(self, steps: Array) -> tuple[Array, Callable[[int], Pair]]:
        domain, us = self.pool.domain, self.u + steps * self.pool.domain.unit
        us = domain.project(us) if domain.is_box else np.array([domain.project(u) for u in us])
        return (us - self.u) / domain.unit, lambda i: (self.design, us[i].copy())


@dataclass(frozen=True, eq=False)
class AlongBoth:
    """`fun(x, u)` as a function of `x` and `u` together.

    A step is one in `x`, then one in the entries of `u` that the set lets vary, in units of the
    output's peak width.
    """

    in_x: AlongX

    @property
    def _width(self) -> Array:
        widths: Array = self.in_x.pool.peak_widths[self.in_x.design.output]
        return widths

    def nearby(self) -> NearbyPoints:
        pool, design, u = self.in_x.pool, self.in_x.design, self.in_x.u
        pairs, values = pool.along_both(design.output)
        centre, unit = np.append(design.x, u), np.append(pool.unit, self._width * pool.domain.unit)
        steps = ((pairs - centre) / unit)[:, np.append(pool.unit, pool.domain.half) > 0]
        value, is_copy = design.value(u), u.tobytes() in design.substitutes
        size = pool.value_sizes[design.output]
        return NearbyPoints(steps, values, value, resolution(centre, unit), is_copy, size)

    def moves(self, steps: Array) -> tuple[Array, Callable[[int], Pair]]:
        in_x, size, varies = self.in_x, self.in_x.design.x.size, self.in_x.pool.domain.half > 0
        wanted = np.zeros((len(steps), varies.size))
        wanted[:, varies] = self._width[varies] * steps[:, size:]
        x_steps, x_pair = in_x.moves(steps[:, :size])
        u_steps, u_pair = AlongU(in_x.pool, in_x.design, in_x.u).moves(wanted)
        allowed = np.hstack([x_steps, (u_steps / self._width)[:, varies]])
        return allowed, lambda i: u_pair(i) if wanted[i].any() else x_pair(i)


Slice: TypeAlias = AlongX | AlongU | AlongBoth


def resolution(centre: Array, unit: Array) -> float:
    """The shortest step from `centre`, in units, that is more than rounding."""
    return _ROUNDING * max(float(np.abs(centre / unit).max(initial=0.0)), 1.0)


def add_points(
    pool: DesignPool, slices: Sequence[Slice], radius: float, window: float
) -> Steps[list[NearbyPoints]]:
    """Each slice's points, which span all directions within `window * radius` if there is room.

    The new points, at most one for each variable and slice, are one batch.
    """
    near_sets = [piece.nearby() for piece in slices]
    unsettled = list(range(len(slices)))
    for multiple in _ROUNDS:
        wanted = {i: _missing(slices[i], near_sets[i], radius, window, multiple) for i in unsettled}
        batch = [pair for pairs in wanted.values() for pair in pairs]
        pool.recall(batch)
        yield from pool.evaluate(batch)
        for i, pairs in wanted.items():
            near_sets[i] = slices[i].nearby() if pairs else near_sets[i]
        unsettled = [
            i for i in unsettled if not all(near_sets[i].admits(s.value(u)) for s, u in wanted[i])
        ]
    return near_sets


def _missing(
    piece: Slice, nearby: NearbyPoints, radius: float, window: float, side: float
) -> list[Pair]:
    size = nearby.steps.shape[1]
    spanning = nearby.spanning(radius, window)
    if spanning.size == size:
        return []
    axes = side * radius * np.eye(size)
    steps, pair = piece.moves(np.vstack([axes, -axes]))
    # The far side serves only where the near one has too little room.
    steps[size:] *= 0.5
    return [pair(i) for i in np.sort(nearby.complete(spanning, steps))]
