"""The values of `g(x + u)`, each of which belongs to every pair with that sum."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from dfo_core.engine import Array, Problem, Steps
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design, Pair
from dfo_minimax._values.design_pool import DesignPool

# Models look back over this many points per variable, for all designs and scenarios together.
_RECENT = 100
# A value this close to a failure, in units of the set, shows that it was one by chance.
_BESIDE = 1e-9


class SharedDesignPool(DesignPool):
    """The pool for `implementation_error=True`, in which designs share their evaluations.

    Rows are looked up by `x + u`. The latest that worked are kept in a ring, with those sums.
    """

    def __init__(self, problem: Problem, domain: Domain, is_tolerance_given: bool) -> None:
        super().__init__(problem, domain, is_tolerance_given)
        self._origin = problem.to_user(np.zeros(self.unit.size))
        self._free = problem.free
        self._by_sum: dict[bytes, int] = {}
        self._ring_rows = np.empty(_RECENT * (domain.size + 1), int)
        self._ring_sums = np.empty((self._ring_rows.size, domain.size))
        self._count = 0
        self._failed = np.empty((0, domain.size))

    def _set_outputs(self, count: int) -> None:
        super()._set_outputs(count)
        self.varies[:] = True

    def along_x(self, output: int, u: Array | None) -> tuple[Array, Array]:
        assert u is not None
        sums, values = self._sums(output)
        fits = (sums == self._origin + u)[:, ~self._free].all(axis=1)
        return (sums[fits] - u)[:, self._free] / self.problem.scale, values[fits]

    def along_u(self, design: Design) -> tuple[Array, Array]:
        sums, values = self._sums(design.output)
        return sums - self.problem.to_user(design.x), values

    def _sums(self, output: int) -> tuple[Array, Array]:
        rows = cast(Sequence[int], self._ring_rows[: self._count])
        return self._ring_sums[: self._count], self.archive.outputs(rows, output)

    def equivalent_steps(self) -> Array | None:
        return self.domain.unit / (self.problem.scale * self.unit) if self._free.all() else None

    def check_shared(self, design: Design, above: float) -> Steps[None]:
        domain = self.domain
        if domain.rows is not None:
            return
        us, values = self.along_u(design)
        order = np.argsort(-values)[: np.count_nonzero(values > above)]
        members = domain.select_members(us[order])
        yield from self.values_at(design, [domain.project(u) for u in members[:1]])
        for u in self._failures_in_reach(design):
            if not design.unsafe and (yield from self.values_at(design, [u]))[0] < math.inf:
                self._dismiss_failures(self._sum(design, u))

    def unresolved_failures(self, design: Design) -> list[Array]:
        return super().unresolved_failures(design) + self._failures_in_reach(design)

    def _failures_in_reach(self, design: Design) -> list[Array]:
        domain, us = self.domain, self._failed - self.problem.to_user(design.x)
        return [domain.project(u) for u in domain.select_members(us)] if domain.rows is None else []

    def _dismiss_failures(self, total: Array) -> None:
        if self._failed.size:
            beside = _BESIDE * self.domain.unit + 4 * np.spacing(np.abs(total))
            self._failed = self._failed[(np.abs(self._failed - total) > beside).any(axis=1)]

    def least_units(self) -> Array:
        """The extent of the errors, since a step of that length is not too long."""
        units: Array = self.domain.half[self._free] / self.problem.scale
        return units

    def _sum(self, design: Design, u: Array) -> Array:
        return self.problem.to_user(design.x) + u

    def _unrecorded(self, pairs: Sequence[Pair]) -> list[Pair]:
        by_sum = {self._sum(*pair).tobytes(): pair for pair in pairs}
        return [pair for key, pair in by_sum.items() if key not in self._by_sum]

    def _share(self, pairs: Sequence[Pair]) -> None:
        for design, u in pairs:
            if (key := self._sum(design, u).tobytes()) in self._by_sum:
                design.record(u, self._by_sum[key])

    def _record(self, design: Design, u: Array, row: int) -> None:
        total, size = self._sum(design, u), self._ring_rows.size
        self._by_sum[total.tobytes()] = row
        if self.archive.output(row, 0) < math.inf:
            self._ring_rows[self._count % size], self._ring_sums[self._count % size] = row, total
            self._count += 1
            self._dismiss_failures(total)
        else:
            self._failed = np.vstack([total, self._failed[:size]])
