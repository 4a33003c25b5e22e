"""The variables: start, bounds, and the map between the user's units and an algorithm's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from dfo_core._checks.arrays import as_limits, as_vector
from dfo_core._checks.warn import is_called_by, warn_caller
from dfo_core._engine.scales.scale_search import DOUBTFUL_SCALE
from dfo_core._numerics.arrays import Array

# No quantity is measured in units that make it this small.
_ZERO = 1e-40
_ROUNDING = 1e-14


class SearchSpace:
    """An algorithm sees only the free variables, each divided by its scale.

    Scales are powers of two, so the map is exact in both directions: the start and the bounds
    come back to the last bit.
    """

    def __init__(self, x0: Any, bounds: Any, x_scale: Any, may_move: bool = True) -> None:
        given = as_vector(x0, "x0")
        if given.size == 0:
            raise ValueError("x0 is empty")
        if not np.isfinite(given).all():
            i = int(np.isfinite(given).argmin())
            raise ValueError(f"x0 must be finite, but x0[{i}] is {given[i]}")
        self.user_lower, self.user_upper = read_bounds(bounds, given.size)
        self.x0 = np.clip(given, self.user_lower, self.user_upper) + 0.0
        self.moved_by = float(np.abs(self.x0 - given).max())
        if not may_move and (np.abs(self.x0 - given) > _ROUNDING * np.abs(given)).any():
            raise ValueError(
                "x0 lies outside the bounds, and the nearest point inside is not known to be "
                "safe. Start from a safe point within them."
            )
        # Hops know nothing of the bounds, and count on the local method to bring them back.
        if self.moved_by and not is_called_by("scipy.optimize._basinhopping"):
            warn_caller("x0 lies outside the bounds and was moved to the nearest point inside")
        self.free = self.user_lower < self.user_upper
        self._is_bounded = bool(np.isfinite([self.user_lower, self.user_upper]).any())
        self._all_free, self.is_guess = bool(self.free.all()), x_scale is None
        self._fit_scale(x_scale)

    def move_start(self, x: Array) -> None:
        """Begin at the user's `x`, within the bounds, as if it had been given as `x0`."""
        self.x0 = x.copy()
        if self.is_guess:
            self._fit_scale(None)
        else:
            self.set_scale(self.scale)

    def _fit_scale(self, x_scale: Any) -> None:
        with np.errstate(all="ignore"):
            sizes = self._typical_sizes() if x_scale is None else self._given_sizes(x_scale)
            exponents = np.clip(np.round(np.log2(sizes[self.free])), -1000, 1000)
            self.set_scale(np.ldexp(1.0, exponents.astype(int)))

    def set_scale(self, scale: Array) -> None:
        self.scale = scale
        self.start = self.to_scaled(self.x0)
        self.lower = self._scaled_bound(self.user_lower, inward=np.inf)
        self.upper = self._scaled_bound(self.user_upper, inward=-np.inf)

    def clip(self, x: Array) -> Array:
        """A new array within the scaled bounds. Adding zero turns -0.0 into 0.0, the same point."""
        return (np.minimum(np.maximum(x, self.lower), self.upper) if self._is_bounded else x) + 0.0

    def to_user(self, x: Array) -> Array:
        if self._all_free:
            return x * self.scale
        full = np.broadcast_to(self.x0, (*x.shape[:-1], self.x0.size)).copy()
        full[..., self.free] = x * self.scale
        return full

    def to_scaled(self, x: Array) -> Array:
        return x[self.free] / self.scale

    def contains(self, x: Array) -> bool:
        """Whether a point in the user's variables is within the bounds."""
        return bool(((x >= self.user_lower) & (x <= self.user_upper)).all())

    def active_bounds(self, x: Array) -> NDArray[np.int64]:
        return np.where(x <= self.user_lower, -1, x >= self.user_upper)

    def _scaled_bound(self, bound: Array, inward: float) -> Array:
        scaled = self.to_scaled(bound)
        underflowed = np.isfinite(scaled) & (scaled * self.scale != bound[self.free])
        return np.where(underflowed, np.nextafter(scaled, inward), scaled)

    def _given_sizes(self, x_scale: Any) -> Array:
        sizes = as_vector(x_scale, "x_scale", self.x0.size)
        if not np.all((sizes > 0) & (sizes < np.inf)):
            raise ValueError(f"x_scale must be positive and finite, not {x_scale!r}")
        return sizes

    def _typical_sizes(self) -> Array:
        """`|x0|`, within what the bounds allow; a start near zero says nothing, and gives 1."""
        width = self.user_upper - self.user_lower
        size = np.where(np.abs(self.x0) < _ZERO, 1.0, np.abs(self.x0))
        floor = np.where(
            np.isfinite(width) & (size >= DOUBTFUL_SCALE), np.minimum(1.0, 0.1 * width), 0.0
        )
        sizes: Array = np.minimum(np.maximum(size, floor), width)
        return sizes


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    if isinstance(bounds, Bounds):
        return as_limits(bounds.lb, bounds.ub, "bounds", size)
    try:
        entries = list(bounds)
        is_one_pair = size == 1 and not any(map(np.iterable, entries))
        pairs = [(_bare(low), _bare(high)) for low, high in ([entries] if is_one_pair else entries)]
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or one (lower, upper) pair per variable"
        ) from None
    return as_limits([pair[0] for pair in pairs], [pair[1] for pair in pairs], "bounds", size)


def _bare(limit: Any) -> Any:
    return limit.item() if isinstance(limit, np.ndarray) else limit
