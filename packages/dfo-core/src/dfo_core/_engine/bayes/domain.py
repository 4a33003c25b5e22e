"""Where a Bayesian search may put its points, and how it draws and compares them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfo_core._engine.grid.grid import Grid
from dfo_core._engine.grid.steps import solve_grid_qp
from dfo_core._engine.problem import Problem
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._numerics.qp import Polyhedron, solve_qp

# Points stay this far inside a linear limit, in spans, so that it holds in the user's arithmetic.
_MARGIN = 1e-12
# Rounds of moving onto the linear limits and back into the bounds.
_PROJECTIONS = 8


@dataclass(frozen=True, eq=False)
class Domain:
    """The points of `region` on the `grid`. Each variable is worth searching over its span."""

    region: Polyhedron
    spans: Array
    grid: Grid | None

    @classmethod
    def of(cls, problem: Problem, spans: Array) -> "Domain":
        """Within the bounds and the linear constraints."""
        rows, linear = problem.linear_jacobian(), problem.linear
        high = rows @ problem.start.x - problem.start.c[linear]
        low = np.where((problem.is_equality | problem.pinned)[linear], high, -np.inf)
        return cls(Polyhedron(problem.lower, problem.upper, rows, low, high), spans, problem.grid)

    @cached_property
    def nominal(self) -> Mask:
        """The variables whose values stand for options."""
        return np.zeros(self.spans.size, bool) if self.grid is None else self.grid.nominal

    @cached_property
    def options(self) -> dict[int, Array]:
        """The values of each of those."""
        if self.grid is None:
            return {}
        below, above = self.region.below, self.region.above
        counts = np.rint((above - below) / self.grid.spacing(np.where(self.nominal, below, 1.0)))
        which = np.flatnonzero(self.nominal).tolist()
        return {i: np.linspace(below[i], above[i], int(counts[i]) + 1) for i in which}

    @cached_property
    def groups(self) -> np.ndarray:
        """The variable of each column of `places`."""
        of_options = [i for i, values in self.options.items() for _ in values]
        return np.array([*np.flatnonzero(~self.nominal), *of_options], int)

    def places(self, xs: Array) -> Array:
        """Coordinates in spans, in which any two options are 1 apart."""
        marks = [(xs[:, [i]] == values) / np.sqrt(2) for i, values in self.options.items()]
        return np.hstack([(xs / self.spans)[:, ~self.nominal], *marks])

    def vary(
        self, xs: Array, deviations: Array | float, shares: Array | float, rng: np.random.Generator
    ) -> Array:
        """Normal steps in one variable and a share of the others, with `deviations` in spans."""
        moves = rng.random(xs.shape) < shares
        moves[np.arange(len(xs)), rng.integers(xs.shape[1], size=len(xs))] = True
        lengths = deviations * self.spans
        lengths = lengths if self.grid is None else np.maximum(lengths, self.grid.spacing(xs))
        return self._settled(xs + moves * rng.normal(size=xs.shape) * lengths, xs, rng)

    def draw(self, centre: Array, count: int, share: float, rng: np.random.Generator) -> Array:
        """Uniform points in this `share` of the spans: of the box, or else around `centre`."""
        below, above = self.region.below, self.region.above
        low = np.clip(centre - self.spans / 2, below, np.maximum(above - self.spans, below))
        xs = low + self.spans * (0.5 + share * rng.uniform(-0.5, 0.5, (count, centre.size)))
        return self._settled(xs, np.full(xs.shape, np.nan), rng)

    def excesses(self, xs: Array) -> Array:
        """How far each point lies beyond the linear limits, in spans."""
        return np.asarray(np.abs(self._beyond(xs)).max(axis=1, initial=0.0))

    def nearest(self, x: Array) -> Array:
        """The nearest point that meets the linear limits, or `x` if none is found."""
        rows, low, high = self._limits
        if not rows.size:
            return x
        inward, values = _MARGIN * (low < high), rows @ (x / self.spans)
        steps = Polyhedron(
            self.region.below - x,
            self.region.above - x,
            rows / self.spans,
            low + inward - values,
            high - inward - values,
        )
        metric = np.diag(self.spans**-2.0)
        if self.grid is not None:
            found = solve_grid_qp(metric, 0 * x, steps, self.grid, x)
            return x if found is None else found
        return x if (solution := solve_qp(metric, 0 * x, steps)) is None else x + solution[0]

    @cached_property
    def _limits(self) -> tuple[Array, Array, Array]:
        """The linear limits on `x / spans`, with rows of unit length."""
        rows = self.region.matrix * self.spans
        lengths = np.linalg.norm(rows, axis=1)
        parts = rows.T, self.region.low, self.region.high
        rows, low, high = (part[..., lengths > 0] / lengths[lengths > 0] for part in parts)
        return rows.T, low, high

    def _beyond(self, xs: Array) -> Array:
        rows, low, high = self._limits
        values = xs / self.spans @ rows.T
        return np.asarray(values - np.clip(values, low, high))

    def _settled(self, xs: Array, before: Array, rng: np.random.Generator) -> Array:
        """Points near `xs` in the domain. An option that has been moved at all is drawn anew."""
        rows, below, above = self._limits[0], self.region.below, self.region.above
        for i, values in self.options.items():
            xs[:, i] = np.where(xs[:, i] == before[:, i], xs[:, i], rng.choice(values, len(xs)))
        xs = np.clip(xs, below, above)
        for _ in range(_PROJECTIONS * bool(rows.size)):
            beyond = self._beyond(xs)
            shares = beyond / np.maximum(np.count_nonzero(beyond, axis=1, keepdims=True), 1)
            xs = np.clip(xs - shares @ rows * self.spans, below, above)
        return xs if self.grid is None else self.grid.nearest(xs)
