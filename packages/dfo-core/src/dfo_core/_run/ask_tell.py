"""A run whose evaluations are made by the caller."""

import reprlib
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_floats
from dfo_core._checks.parameters import check_count
from dfo_core._journal.scratch import ScratchStore
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, PointJob, SampleJob
from dfo_core._problem.oracle import Reading
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._results.result import Result
from dfo_core._run.corrections import Corrections, asked_point, job_at
from dfo_core._run.job_queue import JobQueue
from dfo_core._run.solve import Handover
from dfo_core._run.trials import Trial, identify, read_pairs, read_points, trial_of

AnyJob = TypeVar("AnyJob", bound=Job)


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
        # Corrections are made in the journal, so a run that takes them needs one.
        self._journal = keywords.get("journal")
        if self._journal is None and self._run.goes_on and not self._run.table.is_sampled:
            self._journal = ScratchStore()
        self._last: Result | None = None
        self._open()
        self._advance()

    def ask(self, n: int | None = None) -> list[Trial]:
        """The evaluations that are wanted now, which are independent; none once the run is `done`.

        Until they are told, it gives the same ones again.

        Parameters
        ----------
        n
            Give exactly so many, those still open included, unless `maxfev` or a grid has no more.
            What the solver does not ask for itself is chosen by a model of all values so far. While
            a retracted trial is open, no new ones come.
        """
        if n is not None:
            n = check_count("n", n, 1)
        if n is not None and self._asked:
            if len(self._asked) < n:
                self._require_correctable("more trials than it wants")
            while len(self._asked) < n and (jobs := self._queue.fill(n - len(self._asked))):
                self._queue.note_trials([*self._jobs(), *jobs], n)
                for job in jobs:
                    self._prepare(job)
            if self._run.goes_on and not self._run.table.is_sampled:
                self._queue.note_trials(self._jobs()[:n], n)
        return [trial_of(number, job) for number, (job, _) in self._asked.items()][:n]

    def tell(self, trial: Any, value: Any, x: ArrayLike | None = None) -> None:
        """Give the value of a trial, or the values of several, in any order.

        Parameters
        ----------
        trial
            A `Trial`, its `number`, or its `x`, which may be rounded as long as that leaves no
            doubt. For several: a list of `Trial`, or their points as rows.
        value
            What `fun` would return, or a sequence of those. For a failed point, NaN or
            `EvaluationFailed("the reason")`.
        x
            Where the trial was really run, if not at its own point; for several, as rows. The
            value is recorded there. It must be within the bounds, and on the grid if there is one.

        Raises
        ------
        ValueError, TypeError
            If a trial is not asked for, or a value does not fit. Nothing is then taken.
        OSError
            If the journal cannot be written. Nothing is then taken.
        """
        if not self._asked:
            raise ValueError("the run has ended or is closed, and takes no more values")
        pairs = read_pairs(trial, value)
        told = {self._number(one): given for one, given in pairs}
        if len(told) < len(pairs):
            raise ValueError("tell was given the same trial twice")
        if x is not None:
            self._require_correctable("tell with x")
        xs = None if x is None else read_points(x, self._run.space, len(told))
        if not told:
            return
        with ExitStack() as undo:
            for number, actual in zip(told, () if xs is None else xs, strict=False):
                self._move(number, actual, undo)
            self._queue.accept_all([self._read(*self._asked[n], told[n]) for n in told])
            undo.pop_all()
        for number in told:
            del self._asked[number]
        if self._queue.is_outdated or not self._asked:
            self._advance()
        else:
            self._queue.note_standing()

    def add(self, x: ArrayLike, value: Any) -> None:
        """Give the value at a point that was never asked for, or at several, as rows.

        It counts in `nfev` and in the result at once. The open trials stay open. When they are
        told, the solver goes on from all evaluations, also if the run had ended. A point outside
        the bounds or off the grid may inform a model, and is never the answer.

        Raises
        ------
        ValueError, TypeError
            If a point or a value does not fit, or `maxfev` has no room. Nothing is then taken.
        """
        self._require_correctable("add")
        space, is_several = self._run.space, as_floats(x, "x").ndim > 1
        xs = read_points(x, space)
        pairs = read_pairs(xs, value) if is_several else [(xs[0], value)]
        for point, _ in pairs:
            if any((job.x == point).all() for job, _ in self._asked.values()):
                if len(pairs) > 1:
                    raise ValueError(f"the point {point} is that of an open trial: tell it")
                self.tell(point, value)
                return
            is_outside = ((point < space.user_lower) | (point > space.user_upper)).any()
            if is_outside and any(one.fun is not None for one in self._run.constraints):
                raise ValueError(
                    f"x = {point} is outside the bounds, where the functions in constraints are "
                    "never called. Widen the bounds."
                )
        readings = [self._read(job_at(self._run, p), self._constraints_at(p), v) for p, v in pairs]
        if readings:
            with self._correcting() as corrections:
                places = [1 + self._queue.places[job] for job, _ in self._asked.values()]
                corrections.add(readings, max([self._queue.next_place(), *places]))

    def retract(self, trial: Any) -> None:
        """Take back a value that was told, such as a typing error. Its trial is open again.

        Until it is told, no new trials come. All other values are kept. A point that was added is
        only removed, and the later numbers close up.

        Parameters
        ----------
        trial
            A `Trial`, its `number`, or its `x`. An added point's number is its place in the history
            once the trials that were open are told.

        Raises
        ------
        ValueError
            If no such value has been told.
        """
        self._require_correctable("retract")
        with self._correcting() as corrections:
            corrections.retract(self._told_row(trial, corrections))

    @property
    def done(self) -> bool:
        """Whether the run has ended, or was closed."""
        return not self._asked

    @property
    def result(self) -> Result:
        """The result so far, with every value told. Its status is `RUNNING` until the end."""
        return self._last or self._queue.result()

    def close(self) -> None:
        """Release the journal. The end of the run, or of the process, does that too."""
        try:
            self._last = self.result  # It may need rows from the disk.
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> None:
        """Begin from the journal."""
        self._queue = JobQueue(self._run, self._journal, is_told=True)
        self._close = weakref.finalize(self, self._queue.close)
        # The jobs that wait for a value, by number, with the constraints that are read already.
        self._asked: dict[int, tuple[Job, Reading | None]] = {}
        # The places in the journal of the trials whose numbers an outage has shifted.
        self._places: dict[int, int] = {}

    def _jobs(self) -> list[Job]:
        return [job for job, _ in self._asked.values()]

    def _release(self) -> None:
        self._asked = {}
        self._close()

    def _advance(self, is_corrected: bool = False, stays_open: bool = False) -> None:
        """Go on until a value is wanted, or to the end. After a correction, replay the run."""
        while is_corrected or self._queue.is_outdated or not self._asked:
            if is_corrected or self._queue.is_outdated:
                self._release()
                self._open()
            is_corrected, queue = False, self._queue
            try:
                queue.settle()
                for job in (jobs := queue.next_jobs()):
                    self._prepare(job)
            except BaseException as error:
                queue.abandon(error)
                self.close()
                raise
            if not jobs:
                break
        if not (self._asked or stays_open):
            self._release()

    @contextmanager
    def _correcting(self) -> Iterator[Corrections]:
        """Lend out the journal, which a run that has ended must open again, and then replay it."""
        if self.done:
            self._advance(is_corrected=True, stays_open=True)
        assert self._queue.journal is not None
        try:
            yield Corrections(self._run, self._queue.journal)
        except BaseException:
            if self.done:
                self._release()
            raise
        self._advance(is_corrected=True)

    def _require_correctable(self, what: str) -> None:
        if not self._run.goes_on or self._run.table.is_sampled:
            raise ValueError(
                f"{self._run.method.name} refuses {what}, since it rests on the very evaluations "
                "that it has asked for, in their order. Use dfo_directsearch.log_ds."
            )
        if self._last is not None:
            raise ValueError(f"the run is closed, and {what} needs an open one")

    def _prepare(self, job: Job) -> None:
        """Do what needs no objective, and ask for the rest."""
        oracle, begun = self._run.oracle, None
        if isinstance(job, PointJob) and job.cost:
            begun, is_wanted = oracle.begin(job.x, job.cutoffs)
        else:
            is_wanted = isinstance(job, SampleJob) and not (job.gradient and oracle.objective.jac)
        if is_wanted:
            place = self._queue.places[job]
            number = place + self._run.outage_count + self._run.earlier.count
            self._asked[number] = job, begun
            if self._run.outage_count:
                self._places[number] = place
        else:
            self._queue.accept_all([(job, begun or job.run(oracle))])

    def _move(self, number: int, x: Array, undo: ExitStack) -> None:
        """Put an open trial at the `x` where it was run."""
        job, begun = self._asked[number]
        assert isinstance(job, PointJob)
        if (x == job.x).all():
            return
        undo.callback(self._run.move, job, job.x)
        undo.callback(self._asked.update, {number: (job, begun)})
        if not self._run.move(job, x):
            raise ValueError(
                f"x = {x} is outside the bounds, off the grid or beyond a kept constraint, so it "
                f"cannot stand for trial {number}. Give it to add, and run the trial again."
            )
        self._asked[number] = job, self._constraints_at(x)

    def _constraints_at(self, x: Array) -> Reading:
        begun, is_wanted = self._run.oracle.begin(x, {})
        if not is_wanted:
            cause = begun.failure or "it violates one that has keep_feasible=True"
            raise ValueError(f"the constraints allow no value at x = {x}: {cause}")
        return begun

    def _read(self, job: AnyJob, begun: Reading | None, value: Any) -> tuple[AnyJob, Reading]:
        self._told.value, oracle = value, self._run.oracle
        return job, job.run(oracle) if begun is None else oracle.finish(job.x, begun)

    def _number(self, trial: Any) -> int:
        """That of the open trial which the user means."""
        space, points = self._run.space, {n: job.x for n, (job, _) in self._asked.items()}
        lack = f"is told already or not asked for. {self._wanted()}"
        return identify(trial, points, space, lambda: self.result.history.x, lack)

    def _told_row(self, trial: Any, corrections: Corrections) -> int:
        """The journal's row of the told trial which the user means."""
        shifted, skipped = {p: n for n, p in self._places.items()}, self._run.earlier.count
        rows = {shifted.get(at, at + skipped): row for row, at in corrections.told.items()}
        points = {n: asked_point(corrections.rows, row) for n, row in rows.items()}
        if isinstance(trial, Trial) and not np.array_equal(points.get(trial.number, ()), trial.x):
            # Its number has changed, if an earlier trial was dropped.
            trial = next((n for n, x in points.items() if np.array_equal(x, trial.x)), trial)
        others = np.reshape(
            [job.x for job, _ in self._asked.values()], (-1, self._run.space.x0.size)
        )
        lack = "has no value that could be retracted."
        return rows[identify(trial, points, self._run.space, lambda: others, lack)]

    def _wanted(self) -> str:
        return f"The numbers asked for are {reprlib.repr(list(self._asked))}."
