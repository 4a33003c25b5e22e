"""Enters what the user's functions gave into the table, and answers the algorithm from there."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.protocol import Point
from dfo_core._evaluations.given_derivatives import GivenDerivatives
from dfo_core._evaluations.stand_ins import RepeatedValues, StandInFilter
from dfo_core._evaluations.standstill import Standstill
from dfo_core._evaluations.table import Origin, Row, State, key_of
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.normal_form import NormalForm
from dfo_core._problem.oracle import Reading
from dfo_core._problem.refusals import refuse_objective_count, refuse_violated_start

_NO_VALUES = np.empty(0)


class Recorder:
    """`read` checks a reading and changes nothing. `enter` gives it a row, and `record` counts it.

    The first point that is recorded fixes the shape of the problem. With `repeats`, a value that
    comes again exactly, far above all others, is taken for a failure.
    """

    def __init__(
        self,
        view: View,
        constraints: Sequence[Constraint],
        method: Traits,
        stand_ins: StandInFilter,
        repeats: RepeatedValues | None,
    ) -> None:
        self.view, self._table, self._constraints = view, view.table, constraints
        self._method, self._stand_ins, self._repeats = method, stand_ins, repeats
        self.derivatives, self.standstill = GivenDerivatives(view), Standstill()
        self.origin, self.residual_count, self.is_open = Origin.RUN, 0, False

    def read(self, job: Job, reading: Reading) -> tuple[Row, NormalForm]:
        """The row that a reading makes, and its form. It raises whatever `record` would."""
        form = self.view.goals.form
        if isinstance(job, DerivativeJob):
            form.slopes(reading, job.x.size)
            return self._blank(job, reading.failure), form
        if isinstance(job, SampleJob):
            row = self._read_samples(job, reading)
            return row, form.widened(row.values.size)
        form = form if self.view.rows or self.is_open else self._form_from(job, reading)
        if self._method.derivatives and reading.gradients is not None:
            unread: list[Array | None] = [None] * len(self._constraints)
            form.slopes(Reading(unread, gradients=reading.gradients), job.x.size)
        return self._read_point(form, job, reading)[0], form

    def enter(self, job: Job, reading: Reading) -> int:
        """Give a reading its row, before its turn to be recorded has come."""
        row, form = self.read(job, reading)
        reading.row = self._table.add(row, self.origin, reading.row)
        if isinstance(job, PointJob) and job.is_barred(form.rows(row.values)):
            self._table.states[reading.row] = State.WITHHELD
        return reading.row

    def record(self, job: Job, reading: Reading) -> Point | Array | None:
        """Count a reading as the run's next, and return the algorithm's answer."""
        if isinstance(job, PointJob):
            return self._record_point(job, reading)
        if isinstance(job, DerivativeJob):
            return self.derivatives.slopes(job.x, reading)
        if not job.gradient:
            reading = self._stand_ins.samples(reading)
        self._table.pay(row := self.enter(job, reading))
        if job.u is not None and not job.gradient:
            self._table.index(row, key_of(job.x, job.u))
        if not reading.blocks or (values := reading.blocks[0]) is None:
            return None
        values = values * float(self.view.scales.factors[0])
        if job.gradient:
            return values[:, self.view.space.free] * self.derivatives.rates(job.x)
        self._stand_ins.note_start(self._table, row)
        if len(reading.blocks) > 1 and job.u is None:
            return np.column_stack([values, np.asarray(reading.blocks[1])])
        return np.append(values, self._table.outputs_at(row)[1 + self.view.goals.form.width :])

    def open_at(self, job: PointJob, reading: Reading) -> None:
        """Begin with a row of the journal, which is counted already."""
        self._record_point(job, reading, is_counted=True)

    def recall_pair(self, row: int, reading: Reading, retries_failed: bool) -> None:
        """Let the algorithm find a pair `(x, u)` of the journal, which is counted already."""
        table, old = self._table, self._table.row(row)
        if table.states[row] != State.VOID and not (retries_failed and old.failure is not None):
            self.enter(SampleJob(old.x, old.u, False, 1, old.u), self._stand_ins.samples(reading))
            table.index(row, key_of(old.x, old.u))
            if row not in table.failures:
                self._stand_ins.note_start(table, row)

    def record_unshaped(self, job: PointJob, reading: Reading) -> int:
        """Count a point without an objective, before any has shown the shape of the problem."""
        row = Row(job.x, math.nan, _NO_VALUES, reading.failure, job.cost, False)
        row.blocks = job.merged(reading)
        self._table.pay(number := self._table.add(row, self.origin, reading.row))
        return number

    def record_void(self, job: Job, outcome: Reading | BaseException) -> None:
        """Count a call that the algorithm never sees: an error, a repeat, or one in an outage."""
        if not job.cost:
            return
        if isinstance(outcome, Reading):
            row = self.enter(job, outcome)
        else:
            row = self._table.add(self._blank(job, repr(outcome)), self.origin)
        self._table.states[row] = State.VOID
        self._table.pay(row)

    def record_error(self, job: Job, error: BaseException) -> None:
        """Count a call that has raised, unless the error came after it was recorded."""
        is_known = isinstance(job, PointJob) and self._table.find(job.key) is not None
        if job.answer is None and not is_known:
            self.record_void(job, error)

    def _record_point(self, job: PointJob, reading: Reading, is_counted: bool = False) -> Point:
        view, table = self.view, self._table
        if not view.rows:
            self.open(job, reading)
        row, c, violation = self._read_point(view.scales.goals.form, job, reading)
        number, objective = table.add(row, self.origin, reading.row), row.objective
        view.show(number, job.key)
        if not is_counted:
            table.pay(number)
        if len(view.rows) == 1 and job.cost:
            self._stand_ins.note_start(table, number)
        if reading.gradients is not None:
            self.derivatives.hold(job.key, reading.gradients)
        if job.barrier is not None and job.is_barred(c):
            table.states[number], objective = State.WITHHELD, math.nan
        elif row.failure is not None:
            return view.recall(number, job.scaled)
        if self._repeats and self._repeats.discards(view, number, job.scaled, objective, violation):
            return view.failure_at(job.scaled, number)
        f = math.inf if math.isnan(objective) else objective
        point = view.scales.point(job.scaled, f, c, violation, number)
        self.standstill.note(point)
        view.consider(point)
        if reading.residuals is not None and self.residual_count:
            table.residuals.add(number, reading.residuals, point is view.best)
            view.with_residuals(point, number)
        return point

    def open(self, job: PointJob, reading: Reading) -> None:
        """Take the shape of the problem from a point that has worked."""
        form, self.is_open = self._form_from(job, reading), True
        if not math.isnan(reading.objective):
            self._table.objective_count = self._count_objectives(reading)
        self._stand_ins.open(form, form.rows(form.values(job.merged(reading), True)))
        self.view.set_goals(replace(self.view.goals, form=form).with_stated(reading.tolerances))
        self.residual_count = 0 if reading.residuals is None else reading.residuals.size

    def _form_from(self, job: PointJob, reading: Reading) -> NormalForm:
        blocks, tolerance = job.merged(reading), self.view.goals.tolerance
        known = {i: block for i, block in enumerate(blocks) if block is not None}
        refuse_violated_start(self._method, self._constraints, known, tolerance)
        return NormalForm(self._constraints, [0 if one is None else one.size for one in blocks])

    def _read_point(
        self, form: NormalForm, job: PointJob, reading: Reading
    ) -> tuple[Row, Array, float]:
        """The row, its constraints in the normal form, and their largest violation."""
        objective, failure = reading.objective, reading.failure
        values = form.values(job.merged(reading), not math.isnan(objective))
        if not math.isnan(objective):
            self._count_objectives(reading)
        if self.residual_count and not math.isnan(objective):
            size = 0 if reading.residuals is None else reading.residuals.size
            if size != self.residual_count:
                raise ValueError(
                    f"the number of Outputs.residuals changed from {self.residual_count} to {size}"
                )
        c = form.rows(values)
        violation = form.violation(c) if c.size else 0.0
        row = Row(job.x, objective, values, failure, job.cost, failure is None)
        row.pieces, row.objectives = reading.pieces, reading.objectives
        if self._stand_ins.amend(row, c, violation):
            return row, form.rows(row.values), 0.0
        return row, c, violation

    def _count_objectives(self, reading: Reading) -> int:
        count, known = reading.objective_count, self._table.objective_count
        if self._method.seeks_front and known not in (1, count):
            raise ValueError(f"the number of objectives changed from {known} to {count}")
        refuse_objective_count(self._method, count)
        return count

    def _read_samples(self, job: SampleJob, reading: Reading) -> Row:
        """The row has the constraints on `x` if they are known, and then `Outputs.ineq`."""
        table, width = self._table, self.view.goals.form.width
        row, size = self._blank(job, reading.failure), table.width - 1 - width
        own = np.full(size, np.nan)
        if reading.blocks and (values := reading.blocks[0]) is not None:
            row.objective = math.nan if job.gradient else float(values.mean())
            own = _NO_VALUES if len(reading.blocks) < 2 else np.asarray(reading.blocks[1])
            own = own.mean(axis=0) if own.ndim > 1 else own
            # The first evaluation that works fixes the length.
            if own.size != size and any(number not in table.failures for number in table.paid):
                raise ValueError(f"the length of Outputs.ineq changed from {size} to {own.size}")
            if own.size != size and any(number not in table.failures for number in table.reused):
                raise ValueError(
                    f"the rows of reuse have another count of outputs: Outputs.ineq has {size} "
                    f"entries there, and {own.size} from fun"
                )
        known = table.find(key_of(job.x))
        of_x = np.full(width, np.nan) if known is None else table.outputs_at(known)[1 : 1 + width]
        row.values, row.is_read = (
            np.append(of_x, own),
            known is not None and bool(table.is_read[known]),
        )
        return row

    def _blank(self, job: Job, failure: str | None) -> Row:
        u = job.u if isinstance(job, SampleJob) else None
        values = np.full(self.view.goals.form.width, np.nan)
        return Row(job.x, math.nan, values, failure, job.cost, False, u)
