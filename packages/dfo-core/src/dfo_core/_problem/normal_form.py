"""All constraints as one vector: inequalities `<= 0`, then equalities `== 0`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_vector
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.derivatives import stack
from dfo_core._problem.oracle import Cutoffs, Reading

_OUTPUTS = (
    Constraint("Outputs.ineq", np.array([-np.inf]), np.zeros(1), np.zeros(1, bool)),
    Constraint("Outputs.eq", np.zeros(1), np.zeros(1), np.zeros(1, bool)),
)


class NormalForm:
    """Row `i` is `sign[i] * (values[source[i]] - limit[i])`, with all blocks' values end to end.

    There is a block for each constraint, and two for `Outputs`. The start fixes their `sizes`,
    whose sum is `width`.
    """

    def __init__(self, constraints: Sequence[Constraint], sizes: Sequence[int]) -> None:
        self.constraints, self.sizes = [*constraints, *_OUTPUTS][: len(sizes)], [*sizes]
        self.width, self._given = sum(sizes), constraints
        # Whether the values are known only with their limits subtracted, as in `plain_form`.
        self.is_plain = constraints is _OUTPUTS
        self.are_linear = [one.matrix is not None for one in constraints]
        self.given_count = 0 if self.is_plain else min(len(constraints), len(sizes))
        self._wider: NormalForm | None = None
        self._starts = np.cumsum([0, *self.sizes])
        ineq: list[tuple[int, float, float, bool, bool]] = []
        eq: list[tuple[int, float, float, bool, bool]] = []
        for constraint, start, size in zip(self.constraints, self._starts, self.sizes):  # noqa: B905
            check_length(constraint, size)
            lower, upper = np.resize(constraint.lower, size), np.resize(constraint.upper, size)
            kept, linear = np.resize(constraint.keep_feasible, size), constraint.matrix is not None
            for rows, chosen, sign, limit in (
                (ineq, (lower < upper) & (upper < np.inf), 1.0, upper),
                (ineq, (lower < upper) & (lower > -np.inf), -1.0, lower),
                (eq, lower == upper, 1.0, upper),
            ):
                rows += [(start + j, sign, limit[j], kept[j], linear) for j in chosen.nonzero()[0]]
        self.n_ineq, self.n_eq = len(ineq), len(eq)
        table = np.array(ineq + eq, dtype=float).reshape(-1, 5).T
        self._source, self._sign = table[0].astype(int), table[1]
        self._limit: Array = table[2]
        self.keep_feasible: Mask = table[3] != 0
        self.linear: Mask = table[4] != 0

    def values(self, blocks: Sequence[Array | None], complete: bool) -> Array:
        """The blocks end to end, NaN where unread. `complete` says that `fun` gave a value."""
        if complete and len(blocks) != len(self.sizes):
            raise ValueError("fun must return Outputs at every point, or at none")
        if not self.sizes:
            return self._limit
        parts = []
        for i, size in enumerate(self.sizes):
            block = blocks[i] if i < len(blocks) else None
            if block is not None and block.size != size and (complete or block.size):
                name = self.constraints[i].name
                raise ValueError(f"the length of {name} changed from {size} to {block.size}")
            parts.append(block if block is not None and block.size else np.full(size, np.nan))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def padded(self, blocks: Sequence[Array | None]) -> Array:
        """The blocks end to end, as `values` gives them, with NaN for any that does not fit."""
        pairs = zip(blocks, self.sizes, strict=False)
        return self.values([b if b is not None and b.size == n else None for b, n in pairs], False)

    def rows(self, values: Array) -> Array:
        """The constraints in this form, for the values of one point or for rows of them."""
        if values.ndim > 1:
            with np.errstate(all="ignore"):
                return np.asarray(self._sign * (values[:, self._source] - self._limit))
        return self._sign * (values[self._source] - self._limit) if self.width else self._limit

    def widened(self, width: int) -> "NormalForm":
        """The form for `width` values. The further ones are a scenario's `Outputs.ineq`."""
        if width > self.width and (self._wider is None or self._wider.width != width):
            self._wider = NormalForm(self._given, [*self.sizes, width - self.width])
        return self._wider if self._wider is not None and width > self.width else self

    def violation(self, c: Array) -> float:
        """The largest known violation. `max` passes over a NaN that is not its first argument."""
        values = c.tolist()
        return float(max(0.0, 0.0, *values, *map(abs, values[self.n_ineq :])))

    def violation_of(self, values: Array) -> float:
        return self.violation(self.rows(values))

    def amounts(self, c: Array) -> Array:
        """Rows of `c`, with the equalities' absolute values."""
        return np.hstack([c[:, : self.n_ineq], np.abs(c[:, self.n_ineq :])])

    def violations(self, c: Array) -> Array:
        """The `violation` of each row of `c`."""
        return np.asarray(np.fmax.reduce(self.amounts(c), axis=1, initial=0.0) + 0.0)

    def cutoffs(self, rows: Mask) -> Cutoffs:
        """The limits of the chosen inequalities, block by block."""
        lower, upper = np.full(self._starts[-1], -np.inf), np.full(self._starts[-1], np.inf)
        chosen = np.flatnonzero(rows)
        for side, sign in ((upper, 1), (lower, -1)):
            on_side = chosen[self._sign[chosen] == sign]
            side[self._source[on_side]] = self._limit[on_side]
        pairs = zip(self.split(lower), self.split(upper), strict=True)
        return {i: pair for i, pair in enumerate(pairs) if np.isfinite(pair).any()}

    def rows_of(self, marks: dict[int, Mask]) -> Mask:
        """Which rows come from the marked values of the constraints with these positions."""
        raw = np.zeros(self._starts[-1], bool)
        for i, mark in marks.items():
            raw[self._starts[i] : self._starts[i + 1]] = mark
        rows: Mask = raw[self._source]
        return rows

    def user_multipliers(self, multipliers: Array) -> list[Array]:
        raw = np.zeros(self._starts[-1])
        np.add.at(raw, self._source, self._sign * multipliers)
        return self.split(raw)

    def from_outputs(self, given: Any, name: str) -> Array:
        is_linear = [c.matrix is not None for c in self.constraints]
        wanted = ~np.repeat([False, *is_linear], [1, *self.sizes])
        entries, raw = as_vector(given, name), np.zeros(wanted.size)
        if entries.size == wanted.sum():
            raw[wanted] = entries
        elif entries.size in (1, raw.size):
            raw[:] = entries
        else:
            raise ValueError(
                f"{name} has {entries.size} entries, but {wanted.sum()} are needed: one for the "
                "objective, then one for each value of each constraint"
            )
        return np.append(raw[0], np.where(self.linear, 0.0, raw[1:][self._source]))

    def to_outputs(self, rows: Array) -> Array:
        raw = np.zeros(1 + self._starts[-1])
        raw[0] = rows[0]
        # A value with two limits has two rows, and gets the larger entry.
        np.maximum.at(raw, 1 + self._source, rows[1:])
        return raw

    def slopes(self, reading: Reading, size: int) -> Array:
        """The gradients of the objective and of the rows, NaN where the reading has none."""
        gradient, *of_outputs = [*(reading.gradients or ()), None, None, None][:3]
        given = [*reading.blocks, *of_outputs][: len(self.sizes)]
        names = ["jac", *(f"the Jacobian of {constraint.name}" for constraint in self.constraints)]
        raw = stack([gradient, *given], [1, *self.sizes], names, size)
        return np.concatenate([raw[:1], self._sign[:, None] * raw[1 + self._source]])

    def linear_jacobian(self, size: int) -> Array:
        """The gradients of the rows in `linear`, in the user's variables."""
        jacobian = np.zeros((self._source.size, size))
        for constraint, start, stop in zip(self.constraints, self._starts, self._starts[1:]):  # noqa: B905
            if (matrix := constraint.matrix) is not None:
                rows = (self._source >= start) & (self._source < stop)
                dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
                jacobian[rows] = self._sign[rows, None] * dense[self._source[rows] - start]
        return jacobian[self.linear]

    def origins(self) -> list[tuple[int, int, float]]:
        """Each row's place among the values, its side and its limit. An equality's side is 0."""
        sides = np.where(np.arange(self._sign.size) < self.n_ineq, self._sign, 0).astype(int)
        return [*zip(self._source.tolist(), sides.tolist(), self._limit.tolist(), strict=True)]

    def split(self, raw: Array) -> list[Array]:
        return [raw[start:stop] for start, stop in pairwise(self._starts.tolist())]


def plain_form(n_ineq: int, n_eq: int) -> NormalForm:
    """The form of values that are in it already: inequalities, then equalities."""
    return NormalForm(_OUTPUTS, [n_ineq, n_eq])


def check_length(constraint: Constraint, size: int) -> None:
    if constraint.lower.size not in (1, size):
        raise ValueError(
            f"{constraint.name} gave {size} values, but has {constraint.lower.size} limits"
        )
