"""Which points of a run are paid for, what they gave, and which is best."""

import copy
import hashlib
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfo_core._engine.method import Method
from dfo_core._engine.protocol import Point, Sample
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.derivatives import stack
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.kept_linear import KeptLinear
from dfo_core._problem.normal_form import NormalForm, check_length
from dfo_core._problem.options import Settings
from dfo_core._problem.oracle import Cutoffs, Reading, is_outside, kept_limits
from dfo_core._problem.output_scales import OutputScales
from dfo_core._problem.stand_ins import RepeatedValue, StandInFilter, stands_in
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.history import Evaluation, History, Records
from dfo_core._run.residual_store import ResidualStore
from dfo_core._run.standstill import Standstill

# Longer points are keyed by a digest, so that the cache stays small at many variables.
_LONGEST_KEY = 256
# Gradients that came with their values are held for the start and this many recent points.
_PAIRED = 8


class EvaluationLog:
    """`history` is what the user pays for: the points, or with samples their batches."""

    best: Point
    form: NormalForm
    scales: OutputScales
    residuals: ResidualStore

    def __init__(
        self,
        space: SearchSpace,
        constraints: Sequence[Constraint],
        settings: Settings,
        method: Method,
        barriers: Mask | None = None,
    ) -> None:
        is_sampled, self._keeps_argument = method.typical_sample is not None, method.keeps_argument
        self._space, self._constraints, self._tolerance = (
            space,
            constraints,
            settings.feasibility_tol,
        )
        self._is_tolerance_given = settings.is_tolerance_given
        self._method, self._searches_start = method, settings.searches_start
        self._matrices = {i: c.matrix for i, c in enumerate(constraints) if c.matrix is not None}
        self._kept = {
            i: kept_limits(c, self._tolerance)
            for i, c in enumerate(constraints)
            if c.keep_feasible.any()
        }
        self.kept_linear = KeptLinear(space, constraints)
        self._cache: dict[bytes, int] = {}
        self._withheld: set[int] = set()
        # Points whose values the history shows, but which are taken for failures.
        self.discarded: dict[int, str] = {}
        self._repeats = [RepeatedValue(), RepeatedValue(is_violation=True)] * method.verifies
        self._cutoffs: tuple[bytes, Cutoffs] = (b"", {})
        self._best_rank = (math.inf, math.inf, math.inf)
        self.best = Point(space.start, math.nan, np.empty(0), math.nan, failed=True)
        self.records = self.history = Records(space.x0.size)
        self._first_samples: Records | None = None
        self.is_sampled, self.derivative_count = is_sampled, 0
        self._cost, self._is_open = int(not is_sampled), False
        self._paired: dict[bytes, list[Array | None]] = {}
        self._linear_rows: Array | None = None
        self._given_jacobian: tuple[bytes, Array | None] = (b"", None)
        self._uses_gradients = method.derivatives
        self._stand_ins = StandInFilter(method.safe, barriers)
        # The calls that outages have wasted. Algorithms plan as if there had been none.
        self.outage_count = self.outage_cost = 0
        # For each call that only the history has, how many of `records` came before it.
        self._asides: list[int] = []
        self.standstill = Standstill()

    @property
    def is_rescaled(self) -> bool:
        """Whether the algorithm's values and violations may differ from the user's."""
        return self._is_open and (self._method.normalizes or self._method.verifies)

    @property
    def is_fit(self) -> bool:
        """Whether `fun` gives residuals."""
        return self._is_open and self.residuals.size > 0

    def first_job(self) -> PointJob:
        x = self._space.x0
        linear = self._linear_values(x)
        self._refuse_violated_start(linear)
        return PointJob(x, {}, self._space.start, _key(x), linear, None, self._cost)

    def start_job(self, scaled: Array) -> PointJob | None:
        """The job for another start than `x0`, unless a kept linear constraint rules it out."""
        x = self._space.to_user(scaled)
        linear = self._linear_values(x)
        is_barred = not np.isfinite(x).all() or any(
            self.kept_linear.is_broken(i, x, linear[i]) or is_outside(linear[i], self._kept[i])
            for i in self._kept.keys() & linear.keys()
        )
        return None if is_barred else PointJob(x, {}, scaled, _key(x), linear, None, self._cost)

    def continue_history(self, history: Records) -> None:
        """Go on from the search for a start, which ends with it. `records` begin with it."""
        self.history, self._first_samples = history, Records(history.size)
        self._first_samples.add(History(history)[-1], 1)

    def _open(self, job: PointJob, reading: Reading) -> None:
        self.form = form = self._form_from(job, reading)
        self.records = self.history = Records(job.x.size, form.n_ineq, form.n_eq)
        if self.is_sampled:
            self.history = Records(job.x.size, form.n_ineq, form.n_eq, is_sampled=True)
        self._stand_ins.open(form, form.values(_merge(job, reading), True))
        self.scales = OutputScales(form, self._tolerance, self._is_tolerance_given)
        self.residuals, self._is_open = ResidualStore(reading), True

    def _form_from(self, job: PointJob, reading: Reading) -> NormalForm:
        """The values at the start fix the shape of the problem."""
        if reading.failure is not None:
            raise _failed_start(reading, self._method)
        blocks = _merge(job, reading)
        self._refuse_violated_start({i: b for i, b in enumerate(blocks) if b is not None})
        return NormalForm(self._constraints, blocks)

    def look_up(
        self, points: Sequence[Array] | Array, barrier: Mask | None
    ) -> list[Point | PointJob]:
        """Each point, if it can be answered for nothing; otherwise the job that pays for it."""
        cutoffs = {} if barrier is None else self._cutoffs_for(barrier)
        if len(points) > 1:
            rows = self._space.clip(np.asarray(points))
            if math.isfinite(np.vdot(rows, rows)):
                pairs = zip(rows, self._space.to_user(rows), strict=True)
                return [self._look_up(scaled, x, barrier, cutoffs) for scaled, x in pairs]
        return [
            self._look_up(scaled, self._space.to_user(scaled), barrier, cutoffs)
            if math.isfinite(scaled.dot(scaled))
            else self._unreachable(scaled)
            for scaled in map(self._space.clip, points)
        ]

    def _unreachable(self, scaled: Array) -> Point:
        return Point(scaled, math.inf, self.form.values((), False), math.inf, failed=True)

    def _look_up(
        self, scaled: Array, x: Array, barrier: Mask | None, cutoffs: Cutoffs
    ) -> Point | PointJob:
        key = _key(x)
        if key in self._cache:
            return self._recall(self._cache[key], scaled)
        if not (self._space.is_plain or np.isfinite(x).all()):
            return self._unreachable(scaled)
        if not self._matrices:
            return PointJob(x, cutoffs, scaled, key, {}, barrier, self._cost)
        job = PointJob(x, cutoffs, scaled, key, self._linear_values(x), barrier, self._cost)
        for i, values in job.linear.items():
            if self.kept_linear.is_broken(i, x, values) or (
                i in cutoffs and is_outside(values, cutoffs[i])
            ):
                blocks = [job.linear.get(k) for k in range(len(self._constraints))]
                c = self.form.values(blocks, False)
                return self.scales.point(scaled, math.inf, c, self.form.violation(c))
        return job

    def job_for(self, call: Point | Sample) -> Job:
        space = self._space
        x = space.to_user(space.clip(call.x))
        if isinstance(call, Point):
            return DerivativeJob(x)
        u = np.array(call.argument, float).ravel() + 0.0 if self._keeps_argument else None
        return SampleJob(x, call.argument, call.gradient, call.size, u)

    def preview(self, job: Job, reading: Reading, is_first: bool = False) -> Evaluation:
        """What a reading says, without booking it. It raises whatever `record` would.

        `is_first` says that the job opens the history, and so may not fail.
        """
        if is_first and reading.failure is not None and not self._searches_start:
            raise _failed_start(reading, self._method)
        if isinstance(job, PointJob):
            form = self.form if self._is_open else self._form_from(job, reading)
            reading, c, _ = self._read(form, job, reading)
            if self._uses_gradients and reading.gradients is not None:
                form.slopes(
                    Reading([None] * len(self._constraints), gradients=reading.gradients),
                    job.x.size,
                )
            maxcv = form.violation(c) if reading.failure is None else math.nan
            ineq, eq = c[: form.n_ineq], c[form.n_ineq :]
            return Evaluation(job.x, reading.objective, maxcv, ineq, eq, reading.failure)
        if isinstance(job, DerivativeJob):
            self.form.slopes(reading, job.x.size)
            return self._blank(job, reading.failure)
        values = reading.blocks[0] if reading.blocks else None
        mean = math.nan if values is None or job.gradient else float(values.mean())
        entry = replace(self._blank(job, reading.failure), fun=mean)
        own = self._scenario_ineq(reading)
        if (known := self._cache.get(_key(job.x))) is None:
            return replace(entry, ineq=np.append(entry.ineq[: self.form.n_ineq], own))
        row, split = self.records.rows(known, known + 1)[0], 2 + self.form.n_ineq
        maxcv = float(np.fmax.reduce(own, initial=row[1]))
        return replace(entry, maxcv=maxcv, ineq=np.append(row[2:split], own), eq=row[split:])

    def _scenario_ineq(self, reading: Reading) -> Array:
        """`Outputs.ineq` of `fun(x, u)`. The first evaluation that works fixes its length."""
        history = self.history
        size = history.n_ineq - self.form.n_ineq
        if not reading.blocks:
            return np.full(size, np.nan)
        own = np.empty(0) if len(reading.blocks) < 2 else np.asarray(reading.blocks[1])
        if own.size != size and history.count > len(history.failures):
            raise ValueError(f"the length of Outputs.ineq changed from {size} to {own.size}")
        return own

    def _blank(self, job: Job, failure: str | None) -> Evaluation:
        c, split = np.full(self.history.width - 2, np.nan), self.history.n_ineq
        u = job.u if isinstance(job, SampleJob) else None
        return Evaluation(job.x, math.nan, math.nan, c[:split], c[split:], failure, u)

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
        given, residuals = (reading.gradients or [])[3:], self.residuals_at(job.x)
        if given and residuals is not None:
            jacobian = stack(given, [residuals.size], ["the Jacobian of the residuals"], job.x.size)
            slopes[0], self._given_jacobian = 2 * residuals @ jacobian, (_key(job.x), jacobian)
        if self._linear_rows is None:
            self._linear_rows = form.linear_jacobian(job.x.size)
        slopes[1:][form.linear] = self._linear_rows
        return slopes[:, space.free] * self._rates(job.x) * self.scales.factors[:, None]

    def _record_samples(self, job: SampleJob, reading: Reading) -> Array | None:
        if not job.gradient:
            reading = self._stand_ins.samples(reading, self._first_samples or self.history)
        values = reading.blocks[0] if reading.blocks else None
        self.history.add(self.preview(job, reading, not self.history.count), job.cost)
        if values is None:
            return None
        values = values * float(self.scales.factors[0])
        if job.gradient:
            return values[:, self._space.free] * self._rates(job.x)
        return np.append(values, self._scenario_ineq(reading))

    def _rates(self, x: Array) -> Array:
        return self._space.rates(self._space.to_scaled(x))

    def _record_point(self, job: PointJob, reading: Reading) -> Point:
        if not self._is_open:
            self._open(job, reading)
        reading, c, violation = self._read(self.form, job, reading)
        objective, index = reading.objective, self.records.count
        failed = reading.failure is not None
        if reading.gradients is not None:
            self._paired[job.key] = reading.gradients
            if len(self._paired) > 1 + _PAIRED:
                del self._paired[list(self._paired)[1]]
        row = job.x, objective, math.nan if failed else violation, c, reading.failure
        self.records.append(*row)
        if job.cost and self.history is not self.records:
            self.history.append(*row)
        self._cache[job.key] = index
        if job.barrier is not None and (c[: job.barrier.size][job.barrier] > 0).any():
            self._withheld.add(index)
            objective, failed = math.nan, False
        if self._repeats and not (
            failed or (not violation and self._repeats[0].is_usual(objective))
        ):
            self._discard_stand_ins(index, job.scaled, objective, violation)
        if failed or index in self.discarded:
            return self._recall(index, job.scaled)
        point = self.scales.point(
            job.scaled, math.inf if math.isnan(objective) else objective, c, violation
        )
        self.standstill.note(point)
        if point.f < math.inf and (rank := self._rank(point)) < self._best_rank:
            self.best, self._best_rank = point, rank
        if reading.residuals is not None and self.residuals.size:
            self.residuals.add(index, reading.residuals, point is self.best)
            self._add_residuals(point, index)
        return point

    def _read(
        self, form: NormalForm, job: PointJob, reading: Reading
    ) -> tuple[Reading, Array, float]:
        c = form.values(_merge(job, reading), not math.isnan(reading.objective))
        if self._is_open:
            self.residuals.check(reading)
        return self._stand_ins.point(reading, c, form.violation(c) if c.size else 0.0, self.records)

    def record_error(self, job: Job, error: BaseException) -> None:
        """The call was made, so it counts, although it gave nothing."""
        is_booked = job.answer is not None or (isinstance(job, PointJob) and job.key in self._cache)
        if job.cost and not is_booked:
            self.history.add(self._blank(job, repr(error)), job.cost)

    def record_aside(self, job: Job, outcome: Reading | BaseException, is_wasted: bool) -> None:
        """Count a call that the algorithm never sees: a repeat, or one that an outage spoiled."""
        if not job.cost:
            return
        if isinstance(outcome, Reading):
            entry = self.preview(job, outcome)
        else:
            entry = self._blank(job, repr(outcome))
        if self.history is self.records:
            self.history = copy.deepcopy(self.records)
        self.history.add(entry, job.cost)
        self._asides.append(self.records.count)
        self.outage_count += is_wasted
        self.outage_cost += is_wasted * job.cost

    def discarded_in_history(self) -> dict[int, str]:
        """`discarded`, by the places in the history."""
        if not self._asides:
            return self.discarded
        return {i + bisect_right(self._asides, i): why for i, why in self.discarded.items()}

    def values(self) -> tuple[Array, Array]:
        rows = self.records.rows(0, self.records.count)
        f = np.where(np.isnan(rows[:, 0]), np.inf, rows[:, 0])
        f[[*self._withheld, *self.discarded]] = np.inf
        return f * self.scales.factors[0], rows[:, 2:] * self.scales.factors[1:]

    def point(self, index: int) -> Point:
        x = self.records.points.rows(index, index + 1, self.records.size)[0]
        return self._recall(index, self._space.to_scaled(x))

    def _recall(self, index: int, scaled: Array) -> Point:
        row = self.records.rows(index, index + 1)[0]
        withheld = index in self._withheld
        if index in self.discarded:
            return Point(scaled, math.inf, np.full(row.size - 2, np.nan), math.inf, failed=True)
        if index in self.records.failures and not withheld:
            return Point(scaled, math.inf, row[2:] * self.scales.factors[1:], math.inf, failed=True)
        f = math.inf if withheld or math.isnan(row[0]) else float(row[0])
        point = self.scales.point(scaled, f, row[2:], self.form.violation(row[2:]))
        return self._add_residuals(point, index) if self.residuals.size else point

    def _add_residuals(self, point: Point, index: int) -> Point:
        if point.f < math.inf and (residuals := self.residuals.get(index)) is not None:
            point.residuals = residuals * math.sqrt(self.scales.factors[0])
        return point

    def residuals_at(self, x: Array) -> Array | None:
        """In the user's units, if they are known."""
        index = self._cache.get(_key(x))
        return None if index is None else self.residuals.get(index)

    def residual_slopes(self, point: Point) -> Array | None:
        """The user's, if they came with the derivatives that were last asked for at `point`."""
        x, (key, given) = self._space.to_user(point.x), self._given_jacobian
        if given is None or key != _key(x):
            return None
        return given[:, self._space.free] * self._rates(x) * math.sqrt(self.scales.factors[0])

    def row_at(self, x: Array) -> Array | None:
        """The objective, violation and constraints at `x`, all in the user's units, if known."""
        index = self._cache.get(_key(x))
        return None if index is None else self.records.rows(index, index + 1)[0]

    def choose_best(self) -> None:
        """Anew, after the scales or the tolerances have changed."""
        f, c = self.values()
        amounts = np.where(np.arange(c.shape[1]) < self.form.n_ineq, c, np.abs(c))
        shares = np.nan_to_num(amounts / self.scales.tolerances)
        excess = np.where(amounts > self.scales.tolerances, shares, 0.0)
        excess = np.where(f < math.inf, np.nan_to_num(excess).max(axis=1, initial=0.0), math.inf)
        self.best = self.point(int(np.lexsort((shares.max(axis=1, initial=0.0), f, excess))[0]))
        self._best_rank = self._rank(self.best)

    def _rank(self, point: Point) -> tuple[float, float, float]:
        excess = point.violation if point.violation > self._tolerance else 0.0
        return excess, point.f, point.violation

    def _discard_stand_ins(self, index: int, x: Array, objective: float, violation: float) -> None:
        def distance() -> float:
            return math.hypot(*(x - self._space.start).tolist())

        violation *= violation > self._tolerance
        for name, value, repeats in zip(
            ("fun", "a constraint"), (objective, violation), self._repeats, strict=True
        ):
            for found in repeats.stand_ins(value, index, distance):
                self.discarded[found] = stands_in(name, value)
        if not math.isfinite(self._best_rank[1]) or index not in self.discarded:
            return
        if self._cache[_key(self._space.to_user(self.best.x))] in self.discarded:
            self.choose_best()

    def _linear_values(self, x: Array) -> dict[int, Array]:
        return {i: matrix @ x for i, matrix in self._matrices.items()}

    def _cutoffs_for(self, barrier: Mask) -> Cutoffs:
        key = barrier.tobytes()
        if key != self._cutoffs[0]:
            self._cutoffs = key, self.form.cutoffs(barrier)
        return self._cutoffs[1]

    def _refuse_violated_start(self, blocks: dict[int, Array]) -> None:
        for i in self._kept.keys() & blocks.keys():
            check_length(self._constraints[i], blocks[i].size)
            if is_outside(blocks[i], self._kept[i]):
                raise ValueError(f"x0 violates {self._constraints[i].name}, {self._why_kept(i)}")

    def _why_kept(self, i: int) -> str:
        method, advice = self._method, "Start from a point that satisfies it"
        if method.safe or (method.keeps_linear and i in self._matrices):
            return f"which {method.name} treats as having keep_feasible=True. {advice}."
        return f"which has keep_feasible=True. {advice}, or set keep_feasible=False."


def _failed_start(reading: Reading, method: Method) -> ValueError:
    advice = ", or give a solver failed_start='search' to look for one"
    advice = ": failed_start='search' would be unsafe here" if method.safe else advice
    return ValueError(
        f"the evaluation at x0 failed: {reading.failure}. Start from a point that works{advice}."
    )


def _key(x: Array) -> bytes:
    key = x.tobytes()
    return key if len(key) <= _LONGEST_KEY else hashlib.sha256(key).digest()


def _merge(job: PointJob, reading: Reading) -> list[Array | None]:
    if not job.linear:
        return reading.blocks
    return [job.linear.get(i, block) for i, block in enumerate(reading.blocks)]
