"""The books of a run: which points are paid for, what they gave, and which is best."""

import copy
import hashlib
import math
from collections.abc import Sequence

import numpy as np

from dfo_core._arrays import Array, Mask
from dfo_core._calls import Sample
from dfo_core._constraints import Constraint
from dfo_core._history import Records
from dfo_core._jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._kept_linear import KeptLinear
from dfo_core._normal_form import NormalForm, check_length
from dfo_core._oracle import Gate, Reading, is_outside, kept_limits
from dfo_core._protocol import Point
from dfo_core._space import Space

# Longer points are keyed by a digest, so that the cache stays small at many variables.
_LONGEST_KEY = 256
# Gradients that came with their values are held for the start and this many recent points.
_PAIRED = 8


class Ledger:
    """`history` is what the user pays for: the points, or with samples their batches."""

    best: Point
    form: NormalForm

    def __init__(
        self,
        space: Space,
        constraints: Sequence[Constraint],
        feasibility_tol: float,
        is_sampled: bool,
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
        self.records = self.history = Records(space.x0.size)
        self.is_sampled, self.derivative_count = is_sampled, 0
        self._cost, self._is_open = int(not is_sampled), False
        self._paired: dict[bytes, list[Array | None]] = {}
        self._linear_rows: Array | None = None

    def first_job(self) -> PointJob:
        x = self._space.x0
        linear = self._linear_values(x)
        self._refuse_violated_start(linear)
        return PointJob(x, {}, self._space.start, _key(x), linear, None, self._cost)

    def _open(self, job: PointJob, reading: Reading) -> None:
        """The values at the start fix the shape of the problem."""
        if reading.failure is not None:
            raise _failed_start(reading)
        blocks = _merge(job, reading)
        self._refuse_violated_start({i: b for i, b in enumerate(blocks) if b is not None})
        self.form = NormalForm(self._constraints, blocks)
        self.records = Records(job.x.size, self.form.n_ineq, self.form.n_eq)
        self.history = copy.deepcopy(self.records) if self.is_sampled else self.records
        self._is_open = True

    def look_up(
        self, points: Sequence[Array] | Array, barrier: Mask | None
    ) -> list[Point | PointJob]:
        """Each point, if it can be answered for nothing; otherwise the job that pays for it."""
        gate = {} if barrier is None else self._gate_for(barrier)
        if len(points) > 1:
            rows = self._space.clip(np.asarray(points))
            if math.isfinite(np.vdot(rows, rows)):
                pairs = zip(rows, self._space.to_user(rows), strict=True)
                return [self._look_up(scaled, x, barrier, gate) for scaled, x in pairs]
        return [
            self._look_up(scaled, self._space.to_user(scaled), barrier, gate)
            if math.isfinite(scaled.dot(scaled))
            else Point(scaled, math.inf, self.form.values((), False), math.inf, failed=True)
            for scaled in map(self._space.clip, points)
        ]

    def _look_up(
        self, scaled: Array, x: Array, barrier: Mask | None, gate: Gate
    ) -> Point | PointJob:
        key = _key(x)
        if key in self._cache:
            return self._recall(self._cache[key], scaled)
        if not self._matrices:
            return PointJob(x, gate, scaled, key, {}, barrier, self._cost)
        job = PointJob(x, gate, scaled, key, self._linear_values(x), barrier, self._cost)
        for i, values in job.linear.items():
            if self.kept_linear.is_broken(i, x, values) or (
                i in gate and is_outside(values, gate[i])
            ):
                blocks = [job.linear.get(k) for k in range(len(self._constraints))]
                c = self.form.values(blocks, False)
                return Point(scaled, math.inf, c, self._violation(c))
        return job

    def job_for(self, call: Point | Sample) -> Job:
        space = self._space
        x = space.to_user(space.clip(call.x))
        if isinstance(call, Point):
            return DerivativeJob(x)
        return SampleJob(x, call.argument, call.gradient, call.size)

    def record(self, job: Job, reading: Reading) -> Point | Array | None:
        """Book a reading, and return the algorithm's answer."""
        if isinstance(job, PointJob):
            return self._record_point(job, reading)
        if isinstance(job, SampleJob):
            return self._record_samples(job, reading)
        space, form = self._space, self.form
        reading.gradients = reading.gradients or self._paired.get(_key(job.x))
        self.derivative_count += 1
        slopes = form.slopes(reading, job.x.size)
        if self._linear_rows is None:
            self._linear_rows = form.linear_jacobian(job.x.size)
        slopes[1:][form.linear] = self._linear_rows
        return slopes[:, space.free] * space.scale

    def _record_samples(self, job: SampleJob, reading: Reading) -> Array | None:
        if reading.failure is not None and not self.history.count:
            raise _failed_start(reading)
        values = reading.blocks[0] if reading.blocks else None
        mean = math.nan if values is None or job.gradient else float(values.mean())
        known = self._cache.get(_key(job.x))
        row = (
            np.full(self.records.width, np.nan)
            if known is None
            else self.records.rows(known, known + 1)[0]
        )
        self.history.append(job.x, mean, row[1], row[2:], reading.failure, job.cost)
        if values is None or not job.gradient:
            return values
        return values[:, self._space.free] * self._space.scale

    def _record_point(self, job: PointJob, reading: Reading) -> Point:
        if not self._is_open:
            self._open(job, reading)
        objective, index = reading.objective, self.records.count
        failed = reading.failure is not None
        if reading.gradients is not None:
            self._paired[job.key] = reading.gradients
            if len(self._paired) > 1 + _PAIRED:
                del self._paired[list(self._paired)[1]]
        c = self.form.values(_merge(job, reading), not math.isnan(objective))
        violation = self._violation(c) if c.size else 0.0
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
        is_booked = job.answer is not None or (isinstance(job, PointJob) and job.key in self._cache)
        if job.cost and not is_booked:
            c = np.full(self.history.width - 2, np.nan)
            self.history.append(job.x, math.nan, math.nan, c, repr(error), job.cost)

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
        """`max` passes over a NaN that is not its first argument."""
        values = c.tolist()
        return float(max(0.0, 0.0, *values, *map(abs, values[self.form.n_ineq :])))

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


def _failed_start(reading: Reading) -> ValueError:
    return ValueError(
        f"the evaluation at x0 failed: {reading.failure}. Start from a point that works."
    )


def _key(x: Array) -> bytes:
    key = x.tobytes()
    return key if len(key) <= _LONGEST_KEY else hashlib.sha256(key).digest()


def _merge(job: PointJob, reading: Reading) -> list[Array | None]:
    if not job.linear:
        return reading.blocks
    return [job.linear.get(i, block) for i, block in enumerate(reading.blocks)]
