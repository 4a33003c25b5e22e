"""What a worker runs, and how its outcome gets back."""

import math
import pickle
import traceback
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._workers.findings import SharedFindings, current_findings

# A point that has killed this many workers is a failed point, for this reason.
ATTEMPTS, DIED = 3, "its worker died each time"


class WorkerTraceback(Exception):  # noqa: N818  (a cause to show, never raised)
    """Where in another process an exception arose."""


@dataclass(frozen=True)
class Raised:
    """An exception of the user's functions, as opposed to one of the executor."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        """Many exceptions do not survive pickling, so there are two ways to fall back on."""
        import cloudpickle  # noqa: PLC0415  (needed only here and for a pool)

        error, forms = self.error, []
        for form in (
            error,
            (type(error), error.args, vars(error)),
            (type(error), (str(error),), {}),
        ):
            with suppress(Exception):
                forms.append(cloudpickle.dumps(form))
        return _revive, (forms, repr(error), "".join(traceback.format_exception(error)))


def _revive(forms: list[bytes], summary: str, trace: str) -> Raised:
    candidates: list[tuple[bool, BaseException]] = []
    for form in forms:
        with suppress(Exception):
            found = pickle.loads(form)
            if isinstance(found, tuple):
                kind, args, attributes = found
                found = kind.__new__(kind)
                object.__setattr__(found, "args", args)
                vars(found).update(attributes)
            # Unpickling calls `__init__` with the message, which may wrap it a second time.
            candidates.append((repr(found) != summary, found))
    candidates.append((True, RuntimeError(f"a worker raised {summary}")))
    error = min(candidates, key=lambda candidate: candidate[0])[1]
    object.__setattr__(error, "__cause__", WorkerTraceback(f"\n{trace}"))
    return Raised(error)


class Done(NamedTuple):
    """The `outcome` of the job with this `number` is `None` if it was passed over."""

    number: int
    outcome: Reading | Raised | None
    findings: dict[str, str]


class Task:
    """Does a numbered job, with the caller's NumPy error settings, and never raises.

    After an exception it passes over the later jobs that it is given, as a serial run would.
    """

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self._settings, self.last = oracle, np.geterr(), math.inf

    def __call__(self, numbered: "NumberedJob") -> Done:
        if numbered.number > self.last:
            return Done(numbered.number, None, {})
        findings = dict(numbered.findings)
        try:
            with np.errstate(**self._settings), SharedFindings(findings):
                return Done(numbered.number, numbered.job.run(self.oracle), findings)
        except BaseException as error:
            self.last = min(self.last, numbered.number)
            return Done(numbered.number, Raised(error), {})


class NumberedJob:
    """A job and its number in the batch. `serial` keeps an executor from reusing an old result."""

    def __init__(self, number: int, job: Job) -> None:
        self.number, self.job, self.serial = number, job, uuid.uuid4().hex
        self.findings = dict(current_findings() or {})
