"""The values of `g(x + u)`, each of which belongs to every pair with that sum."""

import math
from collections.abc import Sequence

import numpy as np

from dfo_core.engine import Array, Problem, Steps
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design, Pair
from dfo_minimax._values.value_table import ValueTable

# Models look back over this many points per variable, for all designs and scenarios together.
_RECENT = 100
# A value this close to a failure, in units of the set, shows that it was one by chance.
_BESIDE = 1e-9


class SharedValueTable(ValueTable):
    """The table for `implementation_error=True`, in which designs share their evaluations."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        super().__init__(problem, domain)
        self._origin = problem.to_user(np.zeros(self.unit.size))
        self._free = problem.free
        self._known: dict[bytes, float] = {}
        self._ring = np.empty((_RECENT * (domain.size + 1), domain.size + 1))
        self._count = 0
        self._failed = np.empty((0, domain.size))

    def along_x(self, u: Array) -> tuple[Array, Array]:
        rows = self._ring[: self._count]
        rows = rows[(rows[:, :-1] == self._origin + u)[:, ~self._free].all(axis=1)]
        return (rows[:, :-1] - u)[:, self._free] / self.problem.scale, rows[:, -1]

    def along_u(self, design: Design) -> tuple[Array, Array]:
        rows = self._ring[: self._count]
        return rows[:, :-1] - self.problem.to_user(design.x), rows[:, -1]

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
        """A step as long as the errors is not too long."""
        units: Array = self.domain.half[self._free] / self.problem.scale
        return units

    def _sum(self, design: Design, u: Array) -> Array:
        return self.problem.to_user(design.x) + u

    def _unevaluated(self, pairs: Sequence[Pair]) -> list[Pair]:
        by_sum = {self._sum(*pair).tobytes(): pair for pair in pairs}
        return [pair for key, pair in by_sum.items() if key not in self._known]

    def _share(self, pairs: Sequence[Pair]) -> None:
        for design, u in pairs:
            if (value := self._known.get(self._sum(design, u).tobytes())) is not None:
                design.record(u, value)

    def _record(self, design: Design, u: Array, value: float) -> None:
        total = self._sum(design, u)
        self._known[total.tobytes()] = value
        if value < math.inf:
            self._ring[self._count % len(self._ring)] = np.append(total, value)
            self._count += 1
            self._dismiss_failures(total)
        else:
            self._failed = np.vstack([total, self._failed[: len(self._ring)]])
