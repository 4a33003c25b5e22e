"""Stores the values of `fun(x, u)`, and requests all evaluations within the budget."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from dfo_core.engine import Array, Point, Problem, Report, Sample, Steps, evaluate_samples
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._values.design import Design, Pair

# Scattered failures seldom strike this many neighbours as well; a region of failures does.
_RETRIES = 5
# After this many failures without a neighbour that works, one retry is enough.
_SYSTEMATIC = 2
# A neighbour is this close, in units of the variables, so that its value can replace a failed one.
_NEIGHBOUR = 1e-10
# Models look back over this many points per variable, which keeps the time per evaluation flat.
_RECENT = 12


class OutOfBudgetError(Exception):
    """The evaluations that this stage of the run may spend are used up."""


class ValueTable:
    """No pair `(x, u)` is evaluated twice, and `reserve` evaluations are left unspent.

    `unit` is a typical step in each variable, and `value_size` a plausible size of the values.
    It keeps the result up to date: that is the design `best`, with the scenarios `active`.
    """

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self.unit = np.ones(problem.start.x.size)
        self.value_size = math.inf
        self.reserve = self._regions = 0
        self.has_failures = self._is_scattered = False
        self._designs: dict[bytes, Design] = {}
        self._by_scenario: dict[bytes, list[tuple[Array, float]]] = defaultdict(list)
        self.best = self.design(problem.start.x)
        self.active: list[Array] = []

    def design(self, x: Array) -> Design:
        x = self.clip(x)
        key = x.tobytes()
        return self._designs.get(key) or self._designs.setdefault(key, Design(x))

    def clip(self, x: Array) -> Array:
        inside: Array = np.minimum(np.maximum(x, self.problem.lower), self.problem.upper) + 0.0
        return inside

    @contextmanager
    def reserving(self, reserve: int) -> Iterator[None]:
        """A stage that ends quietly when only `reserve` evaluations are left."""
        self.reserve = reserve
        with suppress(OutOfBudgetError):
            yield

    def evaluate(self, pairs: Sequence[Pair]) -> Steps[None]:
        """Obtain the missing values in one batch, as far as the budget goes."""
        missing = [(design, u) for design, u in pairs if u.tobytes() not in design.values]
        if not missing:
            return
        wanted = self._unevaluated(missing)
        batch = wanted[: max(self.problem.remaining() - self.reserve, 0)]
        before = self.best, self.best.worst
        if batch:
            answers = yield from evaluate_samples([Sample(design.x, u, 1) for design, u in batch])
            self.has_failures |= any(answer is None for answer in answers)
            for (design, u), answer in zip(batch, answers, strict=True):
                self._record(design, u, math.inf if answer is None else float(answer[0]))
        self._share(missing)
        for design, _ in missing:
            if self.is_exact(design) and (design.worst < self.best.worst or self.best.unsafe):
                self.best = design
        if (self.best, self.best.worst) != before:
            yield self.report()
        if len(batch) < len(wanted):
            raise OutOfBudgetError

    def is_exact(self, design: Design) -> bool:
        """Whether every member of a finite set gave a value at `design`."""
        rows = self.domain.rows
        return rows is not None and len(design.values) == len(rows) and not design.failed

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
        if unresolved and design is self.best:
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
            if (value := near.value(other)) < math.inf:
                design.substitutes.update((each.tobytes(), (other, value)) for each in failed)
                design.note(other, value)
                self.note_retry(worked=True)
                if design is self.best:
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

    def report(self, gradient: Array | None = None, *, counts: bool = False) -> Report:
        design = self.best
        worst_case = next(iter(design.unsafe.values()), design.worst_case)
        scenarios = self.domain.distinct([worst_case, *design.highest(self.active)])
        extras = {"worst_case": worst_case.copy(), "scenarios": scenarios}
        point = Point(design.x, math.inf if design.unsafe else design.worst, np.empty(0), 0.0)
        error = 0.0 if self.is_exact(design) else None
        return Report(point, gradient=gradient, extras=extras, counts=counts, objective_error=error)

    def along_x(self, u: Array) -> tuple[Array, Array]:
        """The recent designs at which `u` gave a value, and those values."""
        return _recent(self._by_scenario[u.tobytes()], self.unit.size)

    def along_u(self, design: Design) -> tuple[Array, Array]:
        """The recent `u` that gave a value at `design`, and those values."""
        return _recent(design.points, self.domain.size)

    def check_shared(self, design: Design, above: float) -> Steps[None]:
        """Try `design` where others' evaluations show a failure or a value `above`, if they can."""
        yield from ()

    def unresolved_failures(self, design: Design) -> list[Array]:
        """The `u` that have failed for `design`, with no neighbour that is known to work."""
        return [u for u in design.failed if u.tobytes() not in design.substitutes]

    def least_units(self) -> Array:
        """What the form of the problem says about the size of a step in `x`: in general nothing."""
        return np.zeros(self.unit.size)

    def _unevaluated(self, pairs: Sequence[Pair]) -> list[Pair]:
        return list({(id(design), u.tobytes()): (design, u) for design, u in pairs}.values())

    def _share(self, pairs: Sequence[Pair]) -> None:
        """Fill in the pairs that others have paid for. In general there are none."""

    def _record(self, design: Design, u: Array, value: float) -> None:
        design.record(u, value)
        if value < math.inf:
            design.points.append((u, value))
            self._by_scenario[u.tobytes()].append((design.x, value))


def _recent(points: list[tuple[Array, float]], size: int) -> tuple[Array, Array]:
    recent = points[-_RECENT * (size + 1) :]
    places = np.array([place for place, _ in recent]).reshape(len(recent), size)
    return places, np.array([value for _, value in recent])
