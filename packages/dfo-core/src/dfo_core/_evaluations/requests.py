"""Turns what an algorithm asks for into jobs, or answers it from the table for nothing."""

import math
from collections.abc import Sequence

import numpy as np

from dfo_core._engine.method import Traits
from dfo_core._engine.protocol import Point, Sample
from dfo_core._evaluations.table import key_of
from dfo_core._evaluations.view import View
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.constraints import Constraint
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob, SampleJob
from dfo_core._problem.kept_linear import KeptLinear
from dfo_core._problem.oracle import Cutoffs, is_outside
from dfo_core._problem.refusals import refuse_violated_start


class Requests:
    """A point costs nothing if it is known, or if a kept linear constraint rules it out."""

    def __init__(self, view: View, constraints: Sequence[Constraint], method: Traits) -> None:
        self._view, self._space, self._method = view, view.space, method
        self.constraints, self._cost = constraints, int(not view.table.is_sampled)
        self._matrices = {i: c.matrix for i, c in enumerate(constraints) if c.matrix is not None}
        self.kept_linear = KeptLinear(view.space, constraints)
        self._cutoffs: tuple[bytes, Cutoffs] = (b"", {})

    def first_job(self) -> PointJob:
        job = self._job(self._space.start, self._space.x0)
        refuse_violated_start(
            self._method, self.constraints, job.linear, self._view.goals.tolerance
        )
        return job

    def start_job(self, scaled: Array) -> PointJob | None:
        """The job for another start than `x0`, unless a kept linear constraint rules it out."""
        job = self._job(scaled, self._space.to_user(scaled))
        tolerance = self._view.goals.tolerance
        is_barred = not np.isfinite(job.x).all() or any(
            self.kept_linear.is_broken(i, job.x, values)
            or is_outside(values, self.constraints[i].kept_limits(tolerance))
            for i, values in job.linear.items()
        )
        return None if is_barred else job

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
            else self._view.failure_at(scaled)
            for scaled in map(self._space.clip, points)
        ]

    def job_for(self, call: Point | Sample) -> Job:
        """The job for the derivatives at a point, or for a sample."""
        x = self._space.to_user(self._space.clip(call.x))
        if isinstance(call, Point):
            return DerivativeJob(x)
        u = np.array(call.argument, float).ravel() + 0.0 if self._method.keeps_argument else None
        return SampleJob(x, call.argument, call.gradient, call.size, u)

    def _look_up(
        self, scaled: Array, x: Array, barrier: Mask | None, cutoffs: Cutoffs
    ) -> Point | PointJob:
        view, key = self._view, key_of(x)
        if (row := view.table.find(key)) is not None:
            return view.recall(row, scaled)
        if not (self._space.is_plain or np.isfinite(x).all()):
            return view.failure_at(scaled)
        if not self._matrices:
            return PointJob(x, cutoffs, scaled, key, {}, barrier, self._cost)
        job = self._job(scaled, x)
        job.cutoffs, job.barrier, form = cutoffs, barrier, view.goals.form
        for i, values in job.linear.items():
            if self.kept_linear.is_broken(i, x, values) or (
                i in cutoffs and is_outside(values, cutoffs[i])
            ):
                c = form.rows(form.padded([*map(job.linear.get, range(len(self.constraints)))]))
                return view.scales.point(scaled, math.inf, c, form.violation(c), None)
        return job

    def _job(self, scaled: Array, x: Array) -> PointJob:
        linear = {i: matrix @ x for i, matrix in self._matrices.items()}
        return PointJob(x, {}, scaled, key_of(x), linear, None, self._cost)

    def _cutoffs_for(self, barrier: Mask) -> Cutoffs:
        if (key := barrier.tobytes()) != self._cutoffs[0]:
            self._cutoffs = key, self._view.goals.form.cutoffs(barrier)
        return self._cutoffs[1]
