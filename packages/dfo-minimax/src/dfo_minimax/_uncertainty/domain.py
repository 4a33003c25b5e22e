"""Any uncertainty set, in the one form that the searches use."""

import reprlib
from functools import cached_property
from typing import Any

import numpy as np

from dfo_core.engine import Array, Mask
from dfo_minimax._uncertainty.sets import Ball, Box, Scenarios, UncertaintySet, read_array

# Enough members of a user's set to place its middle and its extent.
_EXTENT_SAMPLES = 200
# A given scenario may miss the set by this share of its extent, as rounding makes it do.
_SLACK = 1e-6
# A projection may miss a curved edge by this share.
_LAST_BITS = 1e-14
# A user's projection may be slow.
_MOST_CHECKS = 30
# Samples are stretched from the middle by these factors: worst cases favour faces and corners.
_STRETCHES = (1.0, 1e3, 1.0, 2.0)
# In a continuous set, active scenarios this close, in its units, are reported as one.
_SAME_SCENARIO = 0.02
# In a corner of a box, at most this share of the entries is off its limits.
_FEW_FREE, _FEW_ENTRIES = 0.4, 4
# A user's set has an inside if it holds the points this many units from its middle.
_INSIDE = 1e-3


class Domain:
    """An uncertainty set, with its members as `rows` if it is finite.

    `half` is half its extent in each entry, and `unit` the same without zeros.
    """

    def __init__(self, given: Any) -> None:
        if isinstance(given, type) or not isinstance(given, UncertaintySet):
            raise TypeError(
                "uncertainty must be a Box, a Ball, Scenarios, or an object with the methods "
                f"sample(rng, size) and project(u), not {reprlib.repr(given)}"
            )
        self._set: Any = given
        self.is_box, self.is_users = type(given) is Box, type(given) not in (Box, Ball, Scenarios)
        self.rows: Array | None = None
        self.size = 0
        if type(given) is Box:
            middle, half = given.lower / 2 + given.upper / 2, given.upper / 2 - given.lower / 2
        elif type(given) is Ball:
            middle, half = given.center, np.full(given.center.size, given.radius)
        else:
            if isinstance(given, Scenarios):
                first = np.unique(given.rows, axis=0, return_index=True)[1]
                members = self.rows = given.rows[np.sort(first)]
            else:
                members = self.sample(np.random.default_rng(0), _EXTENT_SAMPLES)
            middle, half = members.mean(axis=0), np.ptp(members, axis=0) / 2
        self.size = middle.size
        self.half: Array = half
        self.nominal = self.project(middle) if self.rows is None else self.rows[0]
        self.unit: Array = np.where(half > 0, half, half.max() or 1.0)
        self.dimension = int(np.count_nonzero(half))
        if not self.dimension and not self.is_users:
            self.rows = self.nominal[None]

    @cached_property
    def is_solid(self) -> bool:
        """Whether the set has an inside, in which a worst case can move smoothly."""
        steps = _INSIDE * np.diag(self.half)
        around = (self.nominal + step for step in (*steps, *-steps))
        return self.rows is None and (not self.is_users or all(map(self.contains, around)))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        rows = read_array(self._set.sample(rng, size), "the value of uncertainty.sample", 2)
        if len(rows) != size or (self.size and rows.size != size * self.size):
            raise ValueError(
                f"uncertainty.sample must return {size} rows of one length, not shape {rows.shape}"
            )
        return rows.reshape(size, -1)

    def explore(self, rng: np.random.Generator, size: int) -> list[Array]:
        """Random members, about half of them moved out to the boundary."""
        stretches = np.resize(_STRETCHES, size)
        pushed = stretches[stretches > 1]
        members = list(self.sample(rng, size - pushed.size))
        if pushed.size:
            offsets = self.sample(rng, pushed.size) - self.nominal
            members += map(self.project, self.nominal + pushed[:, None] * offsets)
        return members

    def project(self, u: Array) -> Array:
        if not self.is_users:
            nearest: Array = self._set.project(u) + 0.0
            return nearest
        nearest = read_array(self._set.project(u.copy()), "the value of uncertainty.project", 1)
        if nearest.size != self.size:
            raise ValueError(
                f"uncertainty.project must return {self.size} entries, not {nearest.size}"
            )
        return nearest

    def contains(self, u: Array) -> bool:
        """Whether `u` is a member, up to rounding."""
        return bool((np.abs(self.project(u) - u) <= _SLACK * self.unit + 1e-15 * np.abs(u)).all())

    def holds(self, u: Array) -> bool:
        """Whether `u` may be evaluated as it is: a member, or on a curved edge to the last bits."""
        is_curved = self.rows is None and not self.is_box
        slack = is_curved * _LAST_BITS * (self.unit + np.abs(u))
        return bool((np.abs(self.project(u) - u) <= slack).all())

    def select_members(self, us: Array) -> Array:
        """The rows of `us` that lie in the set; for a user's set, of the first few."""
        if self.is_users:
            near = us[self.are_near(us)][:_MOST_CHECKS]
            return near[[self.contains(u) for u in near]]
        return us[self.are_members(us)]

    def are_members(self, us: Array) -> Mask:
        """Which rows lie in the set, with no allowance for rounding."""
        if self.is_box:
            inside: Mask = (self._set.project(us) == us).all(axis=1)
        elif self.rows is not None:
            members = {row.tobytes() for row in self.rows}
            inside = np.array([u.tobytes() in members for u in us], bool)
        elif self.is_users:
            inside = self.are_near(us)
            inside[inside] = [np.array_equal(self.project(u), u) for u in us[inside]]
        else:
            inside = self.distances(us, self.nominal) <= 1
        return inside

    def are_near(self, us: Array) -> Mask:
        """Which rows lie in a box around the set, of twice its extent."""
        near: Mask = (np.abs(us - self.nominal) / self.unit).max(axis=1) <= 2
        return near

    def distinct(self, us: list[Array]) -> Array:
        """The scenarios that are not all but the same as an earlier one."""
        kept, apart = us[:1], _SAME_SCENARIO if self.rows is None else 0.0
        for u in us[1:]:
            if self.distances(np.array(kept), u).min() > apart:
                kept.append(u)
        return np.array(kept)

    def member(self, value: Any, name: str) -> Array:
        """A user's vector, checked and exactly inside."""
        u = read_array(value, name, 1)
        if u.size != self.size:
            raise ValueError(f"{name} has {u.size} entries, but u has {self.size}")
        if not self.contains(u):
            raise ValueError(f"{name} lies outside the uncertainty set: {u}")
        return self.project(u)

    def is_corner(self, u: Array) -> bool:
        """Whether `u` is on most limits of a box, where a worst case stays put as `x` moves."""
        inside = np.abs(u - self.nominal) < (1 - _SLACK) * self.half
        return self.is_box and bool(inside.sum() <= _FEW_FREE * self.dimension)

    def stays_put(self, u: Array) -> bool:
        """Whether `u` is a corner, or so near one that a model in all entries would not pay."""
        is_on_limits = (np.abs(u - self.nominal) >= (1 - _SLACK) * self.half).all()
        return self.is_corner(u) and bool(is_on_limits or self.dimension > _FEW_ENTRIES)

    def distances(self, us: Array, u: Array) -> Array:
        lengths: Array = np.linalg.norm((us - u) / self.unit, axis=-1)
        return lengths
