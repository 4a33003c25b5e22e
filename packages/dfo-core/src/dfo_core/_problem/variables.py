"""The variables: start, bounds, and the map between the user's units and an algorithm's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from dfo_core._checks.arrays import as_limits, as_vector
from dfo_core._checks.warn import is_called_by, warn_caller
from dfo_core._engine.grid.grid import Grid
from dfo_core._engine.scales.scale_search import DOUBTFUL_SCALE
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.logarithms import to_logarithms
from dfo_core._problem.options import Options
from dfo_core._problem.variable_kinds.log_scale import LogScale
from dfo_core._problem.variable_kinds.multiples import ROUNDING, Multiples

# No quantity is measured in units that make it this small.
_ZERO = 1e-40
# A variable on a grid has a size of at least so many steps, or of up to the second number if its
# range is four times that.
_FEWEST_STEPS, _USUAL_STEPS = 2, 16


@dataclass(frozen=True, eq=False)
class Region:
    """The points that the variables may take: within the bounds, and on the grid."""

    lower: Array
    upper: Array
    multiples: Multiples

    def contains(self, xs: Array) -> Mask:
        """Whether each row, in the user's variables, lies in the region."""
        is_inside = (xs >= self.lower) & (xs <= self.upper) & (self.multiples.nearest(xs) == xs)
        return np.asarray(is_inside.all(axis=-1))


class SearchSpace:
    """An algorithm sees only the free variables, each divided by its scale.

    Scales are powers of two, so the map is exact in both directions: the start and the bounds
    come back to the last bit. With `log_scale` it is the logarithm that is scaled. If there is a
    `grid`, the bounds are its outermost points, and `clip` moves every point onto it.
    """

    def __init__(self, x0: Any, options: Options) -> None:
        given = as_vector(x0, "x0")
        if given.size == 0:
            raise ValueError("x0 is empty")
        if not np.isfinite(given).all():
            i = int(np.isfinite(given).argmin())
            raise ValueError(f"x0 must be finite, but x0[{i}] is {given[i]}")
        lower, upper = read_bounds(options.get("bounds"), given.size)
        inside = np.clip(given, lower, upper)
        self._given, self._inside = given, inside
        self.is_start_outside = bool((np.abs(inside - given) > ROUNDING * np.abs(given)).any())
        steps = options.get("integrality"), options.get("granularity")
        multiples = Multiples(
            *steps, given.size, options.get("choices"), options.get("categorical")
        )
        multiples.refuse_unlisted(given)
        multiples.refuse_too_fine(inside)
        self._multiples, self.is_stepped = multiples, multiples.steps > 0
        self.user_lower, self.user_upper = multiples.tighten(lower, upper)
        self.x0 = np.clip(multiples.nearest(inside), self.user_lower, self.user_upper) + 0.0
        self.logs = LogScale(options.get("log_scale"), self.x0, self.user_lower, self.user_upper)
        if (is_both := multiples.nominal & self.is_logarithmic).any():
            raise ValueError(
                f"categorical and log_scale are both set for variable {is_both.argmax()}"
            )
        self.moved_by = float(np.abs(self.x0 - given).max())
        self.region = Region(self.user_lower, self.user_upper, multiples)
        self.free = self.user_lower < self.user_upper
        self._is_bounded = bool(np.isfinite([self.user_lower, self.user_upper]).any())
        self._all_free, self.is_guess = bool(self.free.all()), options.get("x_scale") is None
        self.is_plain = not (self.logs.is_used or self.is_stepped[self.free].any())
        self._fit_scale(options.get("x_scale"))

    @property
    def is_logarithmic(self) -> Mask:
        """Which of the user's variables are searched by their logarithm."""
        which: Mask = self.logs.anchors != 0
        return which

    def warn_if_moved(self) -> None:
        _warn_if_moved(self._given, self._inside, self.x0)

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
        self.scale, steps = scale, self._multiples.steps[self.free]
        choices = np.fromiter(map(self._multiples.choices.get, range(self.x0.size)), object)
        kinds: list[Any] = [
            part[self.free] for part in (self.logs.anchors, choices, self._multiples.nominal)
        ]
        self.grid = Grid(steps, scale, *kinds) if steps.any() else None
        self.start = self.to_scaled(self.x0)
        self.lower = self._scaled_bound(self.user_lower, inward=np.inf)
        self.upper = self._scaled_bound(self.user_upper, inward=-np.inf)

    def clip(self, x: Array) -> Array:
        """A new array within the scaled bounds. Adding zero turns -0.0 into 0.0, the same point."""
        if self._is_bounded:
            x = np.minimum(np.maximum(x, self.lower), self.upper)
        return (x if self.grid is None else self.grid.nearest(x)) + 0.0

    def to_user(self, x: Array) -> Array:
        if self._all_free:
            full = x * self.scale
        else:
            full = np.broadcast_to(self.x0, (*x.shape[:-1], self.x0.size)).copy()
            full[..., self.free] = x * self.scale
        if self.is_plain:
            return full
        full = self.logs.to_user(full) if self.logs.is_used else full
        return full if self.grid is None else self._multiples.nearest(full)

    def to_scaled(self, x: Array) -> Array:
        scaled = (self.logs.from_user(x) if self.logs.is_used else x)[..., self.free] / self.scale
        return scaled if self.grid is None else self.grid.nearest(scaled)

    def rates(self, x: Array) -> Array:
        """The derivative of each free variable of the user's by its scaled one, at `x`."""
        if not self.logs.is_used:
            return self.scale
        return self.scale * np.where(self.is_logarithmic, np.abs(self.to_user(x)), 1.0)[self.free]

    def active_bounds(self, x: Array) -> NDArray[np.int64]:
        return np.where(x <= self.user_lower, -1, x >= self.user_upper)

    def _scaled_bound(self, bound: Array, inward: float) -> Array:
        scaled = self.to_scaled(bound)
        if self.logs.is_used:
            exact = to_logarithms(bound, self.logs.anchors)[self.free] / self.scale
            scaled = np.where(self.is_stepped[self.free], scaled, exact)
        underflowed = np.isfinite(scaled) & (scaled * self.scale != bound[self.free])
        underflowed &= ~(self.is_stepped | self.is_logarithmic)[self.free]
        return np.where(underflowed, np.nextafter(scaled, inward), scaled)

    def _given_sizes(self, x_scale: Any) -> Array:
        sizes = as_vector(x_scale, "x_scale", self.x0.size)
        if not np.all((sizes > 0) & (sizes < np.inf)):
            raise ValueError(f"x_scale must be positive and finite, not {x_scale!r}")
        return np.where(self.is_logarithmic, np.log1p(sizes / np.abs(self.x0)), sizes)

    def _typical_sizes(self) -> Array:
        """`|x0|`, within what the bounds allow; a start near zero says nothing, and gives 1."""
        lower, upper = self.user_lower, self.user_upper
        width = to_logarithms(upper, self.logs.anchors) - to_logarithms(lower, self.logs.anchors)
        size = np.where((np.abs(self.x0) < _ZERO) | self.is_logarithmic, 1.0, np.abs(self.x0))
        floor = np.where(
            np.isfinite(width) & (size >= DOUBTFUL_SCALE), np.minimum(1.0, 0.1 * width), 0.0
        )
        steps = self._multiples.steps / np.where(self.is_logarithmic, np.abs(self.x0), 1.0)
        usual = np.minimum(np.where(width < np.inf, width / 4, 0.0), _USUAL_STEPS * steps)
        floor = np.maximum(floor, np.maximum(_FEWEST_STEPS * steps, usual))
        return np.where(self._multiples.nominal, 1.0, np.minimum(np.maximum(size, floor), width))


def _warn_if_moved(given: Array, inside: Array, start: Array) -> None:
    # Hops know nothing of the bounds or a grid, and count on the local method to bring them back.
    if (start == given).all() or is_called_by("scipy.optimize._basinhopping"):
        return
    if (inside != given).any():
        warn_caller("x0 lies outside the bounds and was moved to the nearest point inside")
    elif (moved := np.flatnonzero(np.abs(start - given) > ROUNDING * np.abs(given))).size:
        warn_caller(
            f"x0 is off the grid of integrality or granularity, and x0[{moved[0]}] was moved from "
            f"{given[moved[0]]} to {start[moved[0]]}"
            + (f", with {moved.size - 1} more" if moved.size > 1 else "")
        )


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
