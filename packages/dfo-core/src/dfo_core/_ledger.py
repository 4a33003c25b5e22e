"""The books of a run: which points are paid for, what they gave, and which is best."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfo_core._arrays import Array, Mask
from dfo_core._constraints import Constraint
from dfo_core._history import Records
from dfo_core._kept_linear import KeptLinear
from dfo_core._normal_form import NormalForm, check_length
from dfo_core._oracle import Gate, Reading, is_outside, kept_limits
from dfo_core._protocol import Point
from dfo_core._space import Space

# Longer points are keyed by a digest, so that the cache stays small at many variables.
_LONGEST_KEY = 256


@dataclass(slots=True, eq=False)
class Job:
    """A point that must be paid for. `x` and `gate` are the oracle's arguments."""

    x: Array
    gate: Gate
    scaled: Array
    key: bytes
    linear: dict[int, Array]
    barrier: Mask | None
    point: Point | None = None


class Ledger:
    best: Point
    form: NormalForm

    def __init__(
        self, space: Space, constraints: Sequence[Constraint], feasibility_tol: float
    ) -> None:
        self._space, self._constraints, self._tolerance = space, constraints, feasibility_tol
        self._matrices = {i: c.matrix for i, c in enumerate(constraints) if c.matrix is not None}
        self._kept = {
            i: kept_limits(c, feasibility_tol)
            for i, c in enumerate(constraints)
            if c.keep_feasible.any()
        }
        self.kept_linear = KeptLinear(space, constraints)
        self._cache: dict[bytes, int] = {}
        self._withheld: set[int] = set()
        self._gate: tuple[bytes, Gate] = (b"", {})
        self._best_rank = (math.inf, math.inf)
        self.best = Point(space.start, math.nan, np.empty(0), math.nan, failed=True)
        self.records = Records(space.x0.size)

    def first_job(self) -> Job:
        x = self._space.x0
        linear = self._linear_values(x)
        self._refuse_violated_start(linear)
        return Job(x, {}, self._space.start, _key(x), linear, None)

    def open(self, job: Job, reading: Reading) -> Point:
        """Record the start, whose values fix the shape of the problem."""
        if reading.failure is not None:
            raise ValueError(
                f"the evaluation at x0 failed: {reading.failure}. Start from a point that works."
            )
        blocks = _merge(job, reading)
        self._refuse_violated_start({i: b for i, b in enumerate(blocks) if b is not None})
        self.form = NormalForm(self._constraints, blocks)
        self.records = Records(job.x.size, self.form.n_ineq, self.form.n_eq)
        return self.record(job, reading)

    def look_up(self, scaled: Array, barrier: Mask | None) -> Point | Job:
        """The point, if it can be answered for nothing; otherwise the job that pays for it."""
        # Adding zero turns -0.0 into 0.0, which is the same point.
        scaled = np.minimum(np.maximum(scaled, self._space.lower), self._space.upper) + 0.0
        if not math.isfinite(scaled.dot(scaled)):
            return Point(scaled, math.inf, self.form.values((), False), math.inf, failed=True)
        x = self._space.to_user(scaled)
        key = _key(x)
        if key in self._cache:
            return self._recall(self._cache[key], scaled)
        gate = {} if barrier is None else self._gate_for(barrier)
        job = Job(x, gate, scaled, key, self._linear_values(x), barrier)
        for i, values in job.linear.items():
            if self.kept_linear.is_broken(i, x, values) or (
                i in gate and is_outside(values, gate[i])
            ):
                blocks = [job.linear.get(k) for k in range(len(self._constraints))]
                c = self.form.values(blocks, False)
                return Point(scaled, math.inf, c, self._violation(c))
        return job

    def record(self, job: Job, reading: Reading) -> Point:
        objective, failed, index = (
            reading.objective,
            reading.failure is not None,
            self.records.count,
        )
        c = self.form.values(_merge(job, reading), not math.isnan(objective))
        violation = self._violation(c)
        self.records.append(job.x, objective, math.nan if failed else violation, c, reading.failure)
        self._cache[job.key] = index
        if job.barrier is not None and (c[: job.barrier.size][job.barrier] > 0).any():
            self._withheld.add(index)
            objective, failed = math.nan, False
        if math.isnan(objective):
            return Point(job.scaled, math.inf, c, math.inf if failed else violation, failed)
        point = Point(job.scaled, objective, c, violation)
        rank = (violation if violation > self._tolerance else 0.0, objective)
        if rank < self._best_rank:
            self.best, self._best_rank = point, rank
        return point

    def record_error(self, job: Job, error: BaseException) -> None:
        """The call was made, so it counts, although it gave nothing."""
        if job.key not in self._cache:
            c = np.full(self.records.width - 2, np.nan)
            self.records.append(job.x, math.nan, math.nan, c, repr(error))

    def values(self) -> tuple[Array, Array]:
        rows = self.records.rows(0, self.records.count)
        f = np.where(np.isnan(rows[:, 0]), np.inf, rows[:, 0])
        f[list(self._withheld)] = np.inf
        return f, rows[:, 2:]

    def point(self, index: int) -> Point:
        x = self.records.points.rows(index, index + 1, self.records.size)[0]
        return self._recall(index, self._space.to_scaled(x))

    def _recall(self, index: int, scaled: Array) -> Point:
        row = self.records.rows(index, index + 1)[0]
        withheld = index in self._withheld
        if index in self.records.failures and not withheld:
            return Point(scaled, math.inf, row[2:], math.inf, failed=True)
        f = math.inf if withheld or math.isnan(row[0]) else float(row[0])
        return Point(scaled, f, row[2:], self._violation(row[2:]))

    def _violation(self, c: Array) -> float:
        if not c.size:
            return 0.0
        largest = np.fmax.reduce(c, initial=0.0)
        return float(np.fmax.reduce(-c[self.form.n_ineq :], initial=largest)) + 0.0

    def _linear_values(self, x: Array) -> dict[int, Array]:
        return {i: matrix @ x for i, matrix in self._matrices.items()}

    def _gate_for(self, barrier: Mask) -> Gate:
        key = barrier.tobytes()
        if key != self._gate[0]:
            self._gate = key, self.form.gate(barrier)
        return self._gate[1]

    def _refuse_violated_start(self, blocks: dict[int, Array]) -> None:
        for i in self._kept.keys() & blocks.keys():
            check_length(self._constraints[i], blocks[i].size)
            if is_outside(blocks[i], self._kept[i]):
                raise ValueError(
                    f"x0 violates {self._constraints[i].name}, which has keep_feasible=True. "
                    "Start from a point that satisfies it, or set keep_feasible=False."
                )


def _key(x: Array) -> bytes:
    key = x.tobytes()
    return key if len(key) <= _LONGEST_KEY else hashlib.sha256(key).digest()


def _merge(job: Job, reading: Reading) -> list[Array | None]:
    if not job.linear:
        return reading.blocks
    return [job.linear.get(i, block) for i, block in enumerate(reading.blocks)]
