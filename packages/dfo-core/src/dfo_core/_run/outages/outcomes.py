"""Whether a job has worked or failed, before the run is told of it or after."""

import math
from typing import NamedTuple

from dfo_core._engine.protocol import Point
from dfo_core._evaluations.stand_ins import HUGE
from dfo_core._problem.jobs import DerivativeJob, Job, PointJob
from dfo_core._problem.oracle import Reading
from dfo_core._run.driver import Run

_STAND_IN = "a value that stands for a failure"


class Outcome(NamedTuple):
    """A job has neither worked nor failed if it gave derivatives, or had no use for `fun`."""

    job: Job
    has_worked: bool
    failure: str | None


def is_held(reading: Reading) -> bool:
    """Whether the reading looks like a failure, which the run is not to be told at once."""
    return reading.failure is not None or reading.objective >= HUGE


def told_outcome(job: Job, reading: Reading) -> Outcome:
    answer = job.answer
    if isinstance(job, DerivativeJob):
        return Outcome(job, False, None)
    if answer is None or (isinstance(answer, Point) and answer.failed):
        return Outcome(job, False, reading.failure or _STAND_IN)
    return Outcome(job, not isinstance(answer, Point) or answer.f < math.inf, None)


def held_outcome(job: Job, reading: Reading, run: Run) -> Outcome:
    if isinstance(job, DerivativeJob):
        return Outcome(job, False, None)
    if reading.failure is not None:
        return Outcome(job, False, reading.failure)
    shown = run.preview(job, reading, is_first=False)
    is_unread = isinstance(job, PointJob) and math.isnan(shown.fun)
    return Outcome(job, not is_unread and shown.failure is None, shown.failure)
