"""The uncertainty sets."""

import reprlib
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dfo_core.engine import Array, check_number


@runtime_checkable
class UncertaintySet(Protocol):
    """What a set of your own must provide. Only what these methods return is evaluated."""

    def sample(self, rng: np.random.Generator, size: int) -> ArrayLike:
        """`size` random members, a row each. Every part of the set must have a chance."""

    def project(self, u: Array) -> ArrayLike:
        """The member nearest to the vector `u`, which may lie far outside; a member stays."""


class Box:
    """The vectors with `lower <= u <= upper`.

    Parameters
    ----------
    lower, upper
        Finite limits. One number stands for all entries, and equal limits fix an entry.
    """

    __module__ = "dfo_minimax"

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = read_array(lower, "lower", 1), read_array(upper, "upper", 1)
        if low.size != high.size and 1 not in (low.size, high.size):
            raise ValueError(f"lower has {low.size} entries, but upper has {high.size}")
        self.lower, self.upper = (np.array(side) for side in np.broadcast_arrays(low, high))
        if (self.lower > self.upper).any():
            i = int((self.lower > self.upper).argmax())
            raise ValueError(f"lower[{i}] is {self.lower[i]}, above upper[{i}], {self.upper[i]}")

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """`size` uniform members, as a Latin hypercube."""
        strata = rng.permuted(np.tile(np.arange(size), (self.lower.size, 1)), axis=1).T
        shares = (strata + rng.random(strata.shape)) / size
        return self.project((1 - shares) * self.lower + shares * self.upper)

    def project(self, u: Array) -> Array:
        """The member nearest to `u`, or to each row of it."""
        nearest: Array = np.minimum(np.maximum(u, self.lower), self.upper)
        return nearest


class Ball:
    """The vectors within a Euclidean distance of a centre.

    Parameters
    ----------
    center
        A vector, whose length is that of `u`.
    radius
        A number, zero or more.
    """

    __module__ = "dfo_minimax"

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center = read_array(center, "center", 1)
        self.radius = check_number("radius", radius, ends="[)")

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius})"

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """`size` uniform members."""
        # Two coordinates of a point on a larger sphere are dropped (Voelker et al., 2017).
        normal = rng.normal(size=(size, self.center.size + 2))
        inside = normal[:, 2:] / np.linalg.norm(normal, axis=1, keepdims=True)
        return self.project(self.center + self.radius * inside)

    def project(self, u: Array) -> Array:
        """The member nearest to `u`, or to each row of it."""
        u = np.asarray(u, float)
        if u.ndim > 1:
            return np.array([self.project(row) for row in u]).reshape(u.shape)
        offset, margin = u - self.center, 1e-15
        length = distance = float(np.hypot.reduce(offset, initial=0.0))
        # Adding the centre rounds, and the sum must still be inside.
        while distance > self.radius:
            u = self.center + offset * (self.radius / length * max(1 - margin, 0.0))
            distance = float(np.hypot.reduce(u - self.center, initial=0.0)) * (1 + 5e-16)
            margin *= 4
        return u


class Scenarios:
    """A finite set. Its worst case is found exactly.

    Parameters
    ----------
    rows
        One `u` in each row. A flat sequence lists scenarios of one entry each, so with
        `Scenarios(range(5))` the function can choose a case by `int(u[0])`.
    """

    __module__ = "dfo_minimax"

    def __init__(self, rows: ArrayLike) -> None:
        table = read_array(rows, "rows", 2)
        self.rows = table.reshape(len(table), -1)

    def __repr__(self) -> str:
        return f"Scenarios({reprlib.repr(self.rows.tolist())})"

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """`size` rows, drawn with replacement."""
        return self.rows[rng.integers(len(self.rows), size=size)]

    def project(self, u: Array) -> Array:
        """The row nearest to `u`."""
        return np.array(self.rows[np.hypot.reduce(self.rows - u, axis=1, initial=0.0).argmin()])


def read_array(value: Any, name: str, most_axes: int) -> Array:
    """A copy of `value` as finite floats, with at least one axis and one entry."""
    try:
        array = np.atleast_1d(np.array(value))
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind == "O" and all(isinstance(v, int | float | np.number) for v in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must consist of real numbers, not {reprlib.repr(value)}")
    if array.ndim > most_axes or not array.size:
        kind = "a vector" if most_axes == 1 else "a table"
        raise ValueError(f"{name} must be {kind} with entries, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {reprlib.repr(value)}")
    # Adding zero turns -0.0 into 0.0, the same point.
    floats: Array = array.astype(float) + 0.0
    return floats
