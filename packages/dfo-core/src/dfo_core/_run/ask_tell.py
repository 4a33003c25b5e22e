"""A run whose evaluations are made by the caller."""

import copy
import numbers
import reprlib
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_floats
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, PointJob, SampleJob
from dfo_core._problem.oracle import Reading
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._results.result import Result
from dfo_core._run.job_queue import JobQueue
from dfo_core._run.solve import Handover

# A point that was written down with three or four digits is this near to the one asked for,
# relative to its size. It is taken for that one if all others are this many times as far.
_ROUNDED, _DISTINCT = 5e-3, 10.0


@dataclass(frozen=True, eq=False)
class Trial:
    """An evaluation that `AskTell` asks for: `fun(trial.x, *trial.args)`."""

    __module__ = "dfo_core"
    number: int
    """Its index in the history. It is the same in a run that is resumed from a journal."""
    x: Array
    """The point."""
    args: tuple[Any, ...]
    """Empty; or the batch of samples, or `u`, for a solver whose objective takes one."""
    u: Array | None
    """The vector of a solver of `fun(x, u)`; otherwise `None`."""
    size: int
    """How many values are wanted: 1, or one for each sample of the batch."""


class _Told:
    """Stands in for `fun`, so that a told value is checked as a returned one is."""

    value: Any = None

    def __call__(self, *_: Any) -> Any:
        if isinstance(self.value, EvaluationFailed):
            raise self.value
        return self.value


class AskTell:
    """Runs a solver without giving it the objective: `ask` for points, and `tell` their values.

    The evaluations are those of the direct call. Functions in `constraints` and `jac` are called
    here; measured constraints are told as `Outputs`. It is a context manager, and starts no thread.

    Parameters
    ----------
    solver
        A solver of this project, such as `dfo_directsearch.log_ds`.
    x0
        The start, which is the first point asked for.
    **keywords
        The solver's keywords, except `workers`, `timeout` and `outage_wait`. With `journal`, the
        same call goes on where the last one stopped.
    """

    __module__ = "dfo_core"

    def __init__(self, solver: Callable[..., Result], x0: ArrayLike, **keywords: Any) -> None:
        for keyword in ("workers", "timeout", "outage_wait"):
            if keywords.pop(keyword, None) is not None:
                raise TypeError(
                    f"AskTell takes no {keyword}: evaluate what ask() gives in any way you like"
                )
        self._told, handover = _Told(), Handover()
        try:
            if callable(solver):
                solver(self._told, x0, workers=handover, **keywords)
        except Handover:
            # Its traceback would keep this object, and so the journal's lock, alive.
            self._run = handover.with_traceback(None).run
        else:
            raise TypeError(f"solver must be a solver such as log_ds, not {solver!r}")
        self._queue = JobQueue(self._run, keywords.get("journal"), is_told=True)
        self._close = weakref.finalize(self, self._queue.close)
        # The jobs that wait for a value, by number, with the constraints that are read already.
        self._asked: dict[int, tuple[Job, Reading | None]] = {}
        self._advance()

    def ask(self) -> list[Trial]:
        """The evaluations that are wanted now, which are independent; none once the run is `done`.

        Until they are told, it gives the same ones again.
        """
        return [_trial(number, job) for number, (job, _) in self._asked.items()]

    def tell(self, trial: Any, value: Any) -> None:
        """Give the value of a trial, or the values of several, in any order.

        Parameters
        ----------
        trial
            A `Trial`, its `number`, or its `x`, which may be rounded as long as that leaves no
            doubt. For several: a list of `Trial`, or their points as rows.
        value
            What `fun` would return, or a sequence of those. For a failed point, NaN or
            `EvaluationFailed("the reason")`.

        Raises
        ------
        ValueError, TypeError
            If a trial is not asked for, or a value does not fit. Nothing is then taken.
        OSError
            If the journal cannot be written. Nothing is then taken.
        """
        if not self._asked:
            raise ValueError("the run has ended or is closed, and takes no more values")
        told = [(self._number(one), given) for one, given in _pairs(trial, value)]
        if not told:
            return
        if len(dict(told)) < len(told):
            raise ValueError("tell was given the same trial twice")
        self._queue.accept_all([self._read(number, given) for number, given in told])
        for number, _ in told:
            del self._asked[number]
        if not self._asked:
            self._advance()

    @property
    def done(self) -> bool:
        """Whether the run has ended, or was closed."""
        return not self._asked

    @property
    def result(self) -> Result:
        """The result so far, with every value told. Its status is `RUNNING` until the end."""
        return self._queue.result()

    def close(self) -> None:
        """Release the journal. The end of the run, or of the process, does that too."""
        self._asked = {}
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _advance(self) -> None:
        """Go on until a value is wanted, or to the end."""
        queue = self._queue
        try:
            queue.settle()
            while not self._asked and (jobs := queue.next_jobs()):
                for job in jobs:
                    self._prepare(job)
                if not self._asked:
                    queue.settle()
        except BaseException as error:
            queue.abandon(error)
            self.close()
            raise
        if not self._asked:
            self.close()

    def _prepare(self, job: Job) -> None:
        """Do what needs no objective, and ask for the rest."""
        oracle, begun = self._run.oracle, None
        if isinstance(job, PointJob) and job.cost:
            begun, is_wanted = oracle.begin(job.x, job.cutoffs)
        else:
            is_wanted = isinstance(job, SampleJob) and not (job.gradient and oracle.objective.jac)
        if is_wanted:
            skipped = self._run.outage_count + self._run.earlier.count
            self._asked[self._queue.places[job] + skipped] = job, begun
        else:
            self._queue.accept_all([(job, begun or job.run(oracle))])

    def _read(self, number: int, value: Any) -> tuple[Job, Reading]:
        (job, begun), oracle = self._asked[number], self._run.oracle
        self._told.value = value
        return job, job.run(oracle) if begun is None else oracle.finish(job.x, begun)

    def _number(self, trial: Any) -> int:
        if isinstance(trial, bool) or not isinstance(trial, Trial | numbers.Integral):
            return self._number_at(np.atleast_1d(as_floats(trial, "trial")))
        number = trial.number if isinstance(trial, Trial) else int(trial)
        if number not in self._asked:
            raise ValueError(f"trial {number} is told already or not asked for. {self._wanted()}")
        x = self._asked[number][0].x
        if isinstance(trial, Trial) and not self._distances(trial.x, x[None])[0] <= _ROUNDED:
            raise ValueError(f"trial {number} is at {x} in this run, not at {trial.x}")
        return number

    def _number_at(self, x: Array) -> int:
        asked = self._distances(x, np.array([job.x for job, _ in self._asked.values()]))
        nearest = asked.min()
        if not nearest <= _ROUNDED:
            raise ValueError(f"the point {x} is told already or not asked for. {self._wanted()}")
        rivals = asked
        if nearest > 0:
            rivals = np.append(asked, self._distances(x, self.result.history.x))
        if (rivals <= _DISTINCT * nearest).sum() > 1:
            raise ValueError(
                f"the point {x} is told already, or could be one of several. Give the Trial or "
                f"its number. {self._wanted()}"
            )
        return list(self._asked)[int(asked.argmin())]

    def _distances(self, x: Array, rows: Array) -> Array:
        space = self._run.space
        if x.shape != space.x0.shape:
            raise ValueError(f"the point of a trial has shape {space.x0.shape}, not {x.shape}")
        sizes = np.ones(x.size)
        sizes[space.free] = space.scale * ~space.is_logarithmic[space.free]
        distances: Array = (np.abs(rows - x) / np.maximum(np.abs(rows), sizes)).max(axis=1)
        return distances

    def _wanted(self) -> str:
        return f"The numbers asked for are {reprlib.repr(list(self._asked))}."


def _trial(number: int, job: Job) -> Trial:
    if not isinstance(job, SampleJob):
        return Trial(number, job.x.copy(), (), None, 1)
    argument = job.argument.copy() if isinstance(job.argument, np.ndarray) else job.argument
    return Trial(number, job.x.copy(), (argument,), copy.copy(job.u), job.cost)


def _pairs(trial: Any, value: Any) -> list[tuple[Any, Any]]:
    is_list = isinstance(trial, list | tuple) and all(isinstance(one, Trial) for one in trial)
    if not is_list:
        if isinstance(trial, Trial) or (rows := as_floats(trial, "trial")).ndim < 2:
            return [(trial, value)]
        trial = list(rows)
    values = list(value) if np.iterable(value) else None
    if values is None or len(values) != len(trial):
        raise ValueError(
            f"tell needs a sequence with a value for each of the {len(trial)} trials, not "
            f"{reprlib.repr(value)}"
        )
    return list(zip(trial, values, strict=True))
