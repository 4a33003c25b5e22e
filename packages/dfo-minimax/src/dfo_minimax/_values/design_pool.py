"""The designs that a run has tried. Finds their evaluations, or requests them within the budget."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeAlias, cast

import numpy as np

from dfo_core.engine import (
    Array,
    PairArchive,
    Problem,
    Report,
    Sample,
    Steps,
    evaluate_all,
    evaluate_samples,
)
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design, Pair
from dfo_minimax._values.design_report import report_design
from dfo_minimax._values.merit import Merit

# Scattered failures seldom strike this many neighbours as well; a region of failures does.
_RETRIES = 5
# After this many failures without a neighbour that works, one retry is enough.
_SYSTEMATIC = 2
# A neighbour is this close, in units of the variables, so that its value can replace a failed one.
_NEIGHBOUR = 1e-10
# Models look back over this many points per variable, which keeps the time per evaluation flat.
_RECENT = 12
# And over this many if all scenarios serve them.
_RECENT_OF_ALL = 40

# The bytes of `x` and then `u`, and their row. The archive's own `x` is in the user's variables,
# from which logarithms do not come back exactly.
_Entry: TypeAlias = tuple[bytes, int]


class OutOfBudgetError(Exception):
    """The evaluations that this stage of the run may spend are used up."""


class DesignPool:
    """The designs of a run. It pays for no known pair, and leaves `reserve` evaluations unspent.

    `unit` is a typical step in each variable, and `value_sizes` are plausible sizes of the outputs.
    `varies` marks the outputs that have been seen to depend on `u`, and `peak_widths` are the
    shares of the set's unit over which they change. `best` is the design of least merit, and
    `feasible` the lowest that has been searched and found feasible.
    """

    def __init__(self, problem: Problem, domain: Domain, is_tolerance_given: bool) -> None:
        self.problem, self.domain, self._is_tolerance_given = problem, domain, is_tolerance_given
        self.archive = cast(PairArchive, problem.archive)
        self.unit = np.ones(problem.start.x.size)
        self.reserve = self._regions = 0
        self.has_failures = self._is_scattered = False
        self._designs: dict[bytes, Design] = {}
        self._by_design: dict[Design, list[_Entry]] = defaultdict(list)
        self._by_scenario: dict[bytes, list[_Entry]] = defaultdict(list)
        self._latest_designs: list[_Entry] = []
        self._latest_pairs: list[_Entry] = []
        self._set_outputs(1)
        self.best = self.start = self.design(problem.start.x)
        self.best.point = problem.start
        self.feasible: Design | None = None
        self.active: list[Array] = []

    def _set_outputs(self, count: int) -> None:
        self.merit = Merit(self.problem, count - 1, self._is_tolerance_given)
        self.value_sizes, self.varies = np.full(count, math.inf), np.zeros(count, bool)
        self.peak_widths = np.ones((count, self.domain.size))
        for design in self._designs.values():
            design.add_outputs(count)

    def design(self, x: Array) -> Design:
        x = self.clip(x)
        if (key := x.tobytes()) not in self._designs:
            self._designs[key] = Design(x, self.archive)
            self._designs[key].add_outputs(self.varies.size)
        return self._designs[key]

    @property
    def returned(self) -> Design:
        """The result so far: `best`, unless that is not feasible and another design is."""
        other = self.feasible
        is_preferred = other is not None and not other.unsafe and self.merit.is_feasible(other)
        return (
            other if other and is_preferred and not self.merit.is_feasible(self.best) else self.best
        )

    def note_searched(self, design: Design) -> None:
        """Keep a design that has had its search, if it is the lowest feasible one."""
        other, is_feasible = self.feasible, self.merit.is_feasible
        if self.merit.count and is_feasible(design) and not design.unsafe:
            is_lower = other is None or design.worst < other.worst or not is_feasible(other)
            self.feasible = design if is_lower else other

    def clip(self, x: Array) -> Array:
        inside: Array = np.minimum(np.maximum(x, self.problem.lower), self.problem.upper) + 0.0
        return inside

    @contextmanager
    def reserving(self, reserve: int) -> Iterator[None]:
        """A stage that ends quietly when only `reserve` evaluations are left."""
        self.reserve = reserve
        with suppress(OutOfBudgetError):
            yield

    def read_constraints(self, designs: Sequence[Design]) -> Steps[None]:
        """Evaluate the constraints on `x`, which costs nothing."""
        if self.problem.start.c.size:
            unread = [*dict.fromkeys(d.outputs[0] for d in designs if d.outputs[0].point is None)]
            points = (yield from evaluate_all([design.x for design in unread])) if unread else []
            for design, point in zip(unread, points, strict=True):
                design.point = point

    def evaluate(self, pairs: Sequence[Pair]) -> Steps[None]:
        """Obtain the missing values in one batch, as far as the budget goes."""
        missing = [(d.outputs[0], u) for d, u in pairs if u.tobytes() not in d.rows]
        if not missing:
            return
        yield from self.read_constraints([design for design, _ in missing])
        for design, u in missing:
            if design.is_barred:
                design.record(u, None)
        missing = [(design, u) for design, u in missing if not design.is_barred]
        new, archive = self._unrecorded(missing), self.archive
        wanted = [Sample(d.x, u, 1) for d, u in new if archive.pair(d.x, u) is None]
        batch = wanted[: max(self.problem.remaining() - self.reserve, 0)]
        before = self._shown()
        if batch:
            yield from evaluate_samples(batch)
        if archive.output_count > self.varies.size:
            self._set_outputs(archive.output_count)
        for design, u in new:
            if (row := archive.pair(design.x, u)) is not None:
                self.has_failures |= archive.output(row, 0) == math.inf
                self._record(design, u, row)
        self._share(missing)
        self._compare([*dict.fromkeys(design for design, _ in missing)])
        if self._shown() != before and self.returned.worst > -math.inf:
            yield self.report()
        if len(batch) < len(wanted):
            raise OutOfBudgetError

    def _compare(self, designs: list[Design]) -> None:
        """Note which outputs vary, and adopt a better design that a whole finite set has tried."""
        merit = self.merit
        for design in designs:
            self.varies |= [other.spread > 0 for other in design.outputs]
            if self.is_exact(design):
                self.note_searched(design)
                # Until the constraints have prices, only feasible designs can be compared.
                is_comparable = merit.prices.all() or design is self.feasible
                if is_comparable and (merit(design) < merit(self.best) or self.best.unsafe):
                    self.best = design

    def _shown(self) -> tuple[object, ...]:
        design = self.returned
        return design, *(other.worst for other in design.outputs)

    def is_exact(self, design: Design) -> bool:
        """Whether every member of a finite set gave a value at `design`."""
        rows = self.domain.rows
        return rows is not None and len(design.rows) == len(rows) and not design.failed

    def values_at(self, design: Design, us: Sequence[Array]) -> Steps[Array]:
        """The values at `design`. One is infinite only if its neighbours fail as well."""
        yield from self.evaluate([(design, u) for u in us])
        unresolved = [
            u for u in us if design.value(u) == math.inf and u.tobytes() not in design.unsafe
        ]
        # One at a time, since after a region is found the rest are likely to lie in it.
        while unresolved and (yield from self._replace(design, unresolved[0])):
            unresolved.pop(0)
        design.unsafe.update((u.tobytes(), u) for u in unresolved)
        if unresolved and design.outputs[0] is self.returned:
            yield self.report()
        return np.array([design.value(u) for u in us])

    def _replace(self, design: Design, u: Array) -> Steps[bool]:
        """Look for a value right next to a failed one: in `u` if the set allows, or else in `x`."""
        domain, rng = self.domain, self.problem.rng
        if u.tobytes() in design.substitutes:
            return True
        if design.worst == -math.inf:
            return False
        failed = [u]
        for _ in range(self.retries):
            near, other = design, u
            if domain.rows is None:
                other = domain.project(u + _NEIGHBOUR * (domain.sample(rng, 1)[0] - u))
            if np.array_equal(other, u):
                near = self.neighbour(design)
            yield from self.evaluate([(near, other)])
            if near.value(other) < math.inf:
                design.replace(failed, near, other)
                self.note_retry(worked=True)
                if design.outputs[0] is self.returned:
                    yield self.report()
                return True
            failed.append(other)
        self.note_retry(worked=False)
        return False

    @property
    def retries(self) -> int:
        """How many neighbours of a failed point to try: fewer once failures prove systematic."""
        return 1 if self._regions >= _SYSTEMATIC and not self._is_scattered else _RETRIES

    def note_retry(self, *, worked: bool) -> None:
        self._is_scattered, self._regions = self._is_scattered or worked, self._regions + 1

    def neighbour(self, design: Design) -> Design:
        """A random design so near that its values can replace those of `design`."""
        distance = np.maximum(_NEIGHBOUR * self.unit, 1e-14 * np.abs(design.x))
        return self.design(design.x + distance * self.problem.rng.uniform(-1, 1, distance.size))

    def report(self) -> Report:
        """Describe the result so far, without ending an iteration."""
        design = self.returned
        report = report_design(design, self.active, self.domain, self.merit, self.problem)
        report.objective_error = 0.0 if self.is_exact(design) else None
        return report

    def along_x(self, output: int, u: Array | None) -> tuple[Array, Array]:
        """The recent designs at which `u`, or any scenario, gave a value; and those values."""
        entries = self._latest_designs if u is None else self._by_scenario[u.tobytes()]
        count = (_RECENT_OF_ALL if u is None else _RECENT) * (self.unit.size + 1)
        pairs, values = self._read(entries[-count:], output)
        return pairs[:, : self.unit.size], values

    def along_u(self, design: Design) -> tuple[Array, Array]:
        """The recent `u` that gave a value at `design`, and those values."""
        entries, count = self._by_design[design.outputs[0]], _RECENT * (self.domain.size + 1)
        pairs, values = self._read(entries[-count:], design.output)
        return pairs[:, self.unit.size :], values

    def along_both(self, output: int) -> tuple[Array, Array]:
        """The recent pairs that gave a value, each as `x` followed by `u`; and those values."""
        count = _RECENT_OF_ALL * (self.unit.size + self.domain.size + 1)
        return self._read(self._latest_pairs[-count:], output)

    def _read(self, entries: list[_Entry], output: int) -> tuple[Array, Array]:
        pairs = np.frombuffer(b"".join([pair for pair, _ in entries]))
        values = self.archive.outputs([row for _, row in entries], output)
        return pairs.reshape(-1, self.unit.size + self.domain.size), values

    def equivalent_steps(self) -> Array | None:
        """The step in `x` that has the effect of a unit of `u`, if the problem's form gives one."""
        return None

    def check_shared(self, design: Design, above: float) -> Steps[None]:
        """Try `design` where others' evaluations show a failure or a value `above`, if they can."""
        yield from ()

    def unresolved_failures(self, design: Design) -> list[Array]:
        """The `u` that have failed for `design`, with no neighbour that is known to work."""
        return [u for u in design.failed if u.tobytes() not in design.substitutes]

    def least_units(self) -> Array:
        """What the form of the problem says about the size of a step in `x`: in general nothing."""
        return np.zeros(self.unit.size)

    def _unrecorded(self, pairs: Sequence[Pair]) -> list[Pair]:
        return list({(id(design), u.tobytes()): (design, u) for design, u in pairs}.values())

    def _share(self, pairs: Sequence[Pair]) -> None:
        """Fill in the pairs that others have paid for. In general there are none."""

    def _record(self, design: Design, u: Array, row: int) -> None:
        design.record(u, row)
        if self.archive.output(row, 0) < math.inf:
            self._remember(design, u, row, is_first=not self._by_design[design])

    def recall(self, pairs: Sequence[Pair]) -> None:
        """Make the pairs that have values recent again, for a model that needs them."""
        for design, u in pairs:
            row = design.rows.get(u.tobytes())
            if row is not None and self.archive.output(row, 0) < math.inf:
                self._remember(design.outputs[0], u, row, is_first=True)

    def _remember(self, design: Design, u: Array, row: int, *, is_first: bool) -> None:
        entry = design.x.tobytes() + u.tobytes(), row
        if is_first:
            self._latest_designs.append(entry)
        self._by_design[design].append(entry)
        self._by_scenario[u.tobytes()].append(entry)
        self._latest_pairs.append(entry)
