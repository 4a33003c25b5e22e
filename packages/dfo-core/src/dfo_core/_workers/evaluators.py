"""The ways to get a batch of jobs done: here, by an executor or a pool, or through a map."""

import math
import numbers
import queue
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TYPE_CHECKING, Any, Protocol

from dfo_core._checks.warn import warn_caller
from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Oracle, Reading
from dfo_core._workers.findings import current_findings
from dfo_core._workers.task import ATTEMPTS, DIED, Done, NumberedJob, Raised, Task

if TYPE_CHECKING:
    from dfo_core._workers.pool import Pool

# What a method is told if the number of workers is unknown. It does little harm with two.
_ASSUMED_COUNT = 4
# Seconds. A wait without end is deaf to Ctrl-C on Windows.
_LONGEST_WAIT = 0.2


class JobSink(Protocol):
    """Takes the outcomes of a batch, in any order."""

    def wants(self, job: Job) -> bool: ...
    def accept(self, job: Job, outcome: Reading | BaseException) -> None: ...
    def halt(self, error: BaseException, job: Job | None = None) -> None: ...


def read_workers(workers: Any, oracle: Oracle, timeout: float) -> "Serial | Futures | Mapped":
    workers = 1 if workers is None else workers
    if isinstance(workers, numbers.Integral) and not isinstance(workers, bool):
        if workers < 1 and workers != -1:
            raise ValueError(f"workers must be at least 1, or -1 for all CPUs, not {workers}")
        is_here = workers == 1 and timeout == math.inf
        return Serial(oracle) if is_here else Futures(oracle, int(workers), timeout)
    owner, module = getattr(workers, "__self__", None), getattr(workers, "__module__", None)
    # The standard pools' maps hold a result back until the earlier ones are there.
    if module == "multiprocessing.pool" and owner is not None:
        return Mapped(oracle, owner.imap_unordered, getattr(owner, "_processes", None), timeout)
    if isinstance(owner, Executor) and str(module).startswith(
        ("concurrent.", "loky.", "distributed.")
    ):
        workers = owner
    if isinstance(workers, Executor):
        return Futures(oracle, workers, timeout)
    if workers is map or (callable(workers) and not isinstance(workers, type)):
        return Mapped(oracle, workers, None, timeout)
    hint = " For Dask, give client.get_executor()." if hasattr(workers, "get_executor") else ""
    raise TypeError(
        "workers must be a number of processes, a concurrent.futures.Executor or a callable like "
        f"map, not {workers!r}.{hint}"
    )


class Serial:
    count = 1

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def do(self, jobs: Sequence[Job], sink: JobSink) -> None:
        for job in filter(sink.wants, jobs):
            outcome: Reading | BaseException
            try:
                outcome = job.run(self._oracle)
            except BaseException as error:
                outcome = error
            sink.accept(job, outcome)

    def close(self) -> None:
        pass


class Mapped:
    """Does jobs through `apply(function, items)`, which may give its results in any order."""

    def __init__(
        self, oracle: Oracle, apply: Callable[..., Any], count: int | None, timeout: float
    ) -> None:
        self._task, self._apply = Task(oracle), apply
        self._function = _for_others(self._task, timeout)
        self.count = count or (1 if apply is map else _ASSUMED_COUNT)

    def do(self, jobs: Sequence[Job], sink: JobSink) -> None:
        due = dict(enumerate(jobs))
        for item in self._apply(self._function, [NumberedJob(*pair) for pair in due.items()]):
            if not (isinstance(item, Done) and item.number in due):
                raise TypeError(
                    f"workers(function, items) must give the function's results, not {item!r}. "
                    "For Dask, give client.get_executor()."
                )
            _hand_in(sink, due.pop(item.number), item)
            if due and not sink.wants(next(iter(due.values()))):
                self._task.last = -1
        if due:
            raise ValueError(f"workers gave {len(jobs) - len(due)} results for {len(jobs)} items")

    def close(self) -> None:
        pass


class Futures:
    """An executor of the user's, which stays open, or a pool of so many processes.

    No more jobs are submitted than there are workers, if their number is known. So those that
    are not needed any more never start, and the others can all be waited for.

    If Python 3.11's process pool breaks during a `submit`, that call may raise any error, lose
    its job, or start a process that `shutdown` then waits for without end. All three are mended.
    """

    def __init__(self, oracle: Oracle, workers: Executor | int, timeout: float) -> None:
        self._task, self._executor, self._timeout = Task(oracle), workers, timeout
        self._pool: Pool | None = None
        count = getattr(workers, "_max_workers", None)
        if isinstance(workers, int):
            import loky  # noqa: PLC0415  (slow to import)

            count = loky.cpu_count() if workers == -1 else workers
            self._open_pool(count)
        else:
            self._function = _for_others(self._task, timeout)
        self._most = count if isinstance(count, int) else math.inf
        self.count = count if isinstance(count, int) else _ASSUMED_COUNT
        self._flying: dict[Future[Any], NumberedJob] = {}
        # Those of them that are with the user's executor.
        self._lent: set[Future[Any]] = set()
        self._deaths: Counter[Job] = Counter()
        # Jobs that Dask gave up on among others, any of which may have killed their workers.
        self._accused: deque[NumberedJob] = deque()
        self._company: set[Job] = set()

    def do(self, jobs: Sequence[Job], sink: JobSink) -> None:
        waiting = deque(NumberedJob(*pair) for pair in enumerate(jobs))
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while waiting or self._flying or self._accused:
                if not (waiting or self._flying):
                    self._launch(self._accused.popleft(), sink, finished.put)
                    continue
                if waiting and len(self._flying) < self._most:
                    self._launch(waiting.popleft(), sink, finished.put)
                    continue
                try:
                    future = finished.get(timeout=_LONGEST_WAIT)
                except queue.Empty:
                    waiting.extendleft(self._take_back())
                    continue
                if future in self._flying:
                    waiting.extendleft(self._land(future, sink))
        except BaseException as error:
            self._break_off(sink, error)
            raise

    def close(self) -> None:
        if self._is_broken():
            for process in list((getattr(self._executor, "_processes", None) or {}).values()):
                process.terminate()
        if self._pool is not None:
            self._pool.close()

    def _is_broken(self) -> bool:
        """Whether the user's executor is a standard process pool that has lost a worker."""
        executor = self._executor
        return hasattr(executor, "_mp_context") and bool(getattr(executor, "_broken", False))

    def _take_back(self) -> list[NumberedJob]:
        """The jobs that a broken executor will never finish."""
        lost = {future for future in self._lent if self._is_broken() and not future.done()}
        self._lent -= lost
        return [self._flying.pop(future) for future in lost]

    def _open_pool(self, count: int, *initializer: Any) -> None:
        from dfo_core._workers.pool import Pool  # noqa: PLC0415  (slow to import)

        self._pool = Pool(count, self._task, self._timeout, *initializer)

    def _launch(self, numbered: NumberedJob, sink: JobSink, on_done: Callable[[Any], None]) -> None:
        if not sink.wants(numbered.job):
            return
        try:
            future = self._submit(numbered)
        except Exception as error:
            sink.halt(error)
        else:
            if self._flying:
                self._company.update((numbered.job, next(iter(self._flying.values())).job))
            self._flying[future] = numbered
            future.add_done_callback(on_done)

    def _submit(self, numbered: NumberedJob) -> "Future[Any]":
        executor: Any = self._executor
        if self._pool is None:
            try:
                future: Future[Any] = executor.submit(self._function, numbered)
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and not self._is_broken():
                    raise
                # A process pool cannot be mended, but one like it can be made.
                if not hasattr(executor, "_mp_context") and not hasattr(executor, "_context"):
                    raise
                warn_caller("a worker died and broke the executor; new processes take its place")
                self._open_pool(self.count, executor._initializer, executor._initargs)
            else:
                self._lent.add(future)
                return future
        assert self._pool is not None
        return self._pool.submit(numbered)

    def _land(self, future: "Future[Any]", sink: JobSink) -> list[NumberedJob]:
        """Hand in a finished job, or return it to be tried again."""
        numbered = self._flying.pop(future)
        self._lent.discard(future)
        job = numbered.job
        was_alone = job not in self._company
        self._company.discard(job)
        error = (
            RuntimeError("workers cancelled a job") if future.cancelled() else future.exception()
        )
        if error is None:
            _hand_in(sink, job, future.result())
        elif type(error).__name__ == "KilledWorker":  # Dask has tried again already
            if was_alone:
                sink.accept(job, self._task.oracle.failed(DIED))
            else:
                self._accused.append(NumberedJob(numbered.number, job))
        elif not isinstance(error, BrokenExecutor):
            sink.halt(error, job)
        elif self._deaths[job] + 1 == ATTEMPTS:
            sink.accept(job, self._task.oracle.failed(DIED))
        else:
            self._deaths[job] += 1
            return [numbered]
        return []

    def _break_off(self, sink: JobSink, error: BaseException) -> None:
        """Save what has finished. A job that is under way counts, as in a serial run."""
        for future, numbered in list(self._flying.items()):
            if future.done():
                self._land(future, sink)
            elif self._pool is not None or not future.cancel():
                sink.accept(numbered.job, error)


def _for_others(task: Task, timeout: float) -> Callable[[NumberedJob], Done]:
    """What the user's executor or map is to call. Its own workers cannot be ended."""
    if timeout == math.inf:
        return task
    from dfo_core._workers.pool import Isolated  # noqa: PLC0415  (slow to import)

    return Isolated(task, timeout)


def _hand_in(sink: JobSink, job: Job, done: Done) -> None:
    if (findings := current_findings()) is not None:
        findings.update(done.findings | findings)
    if (outcome := done.outcome) is not None:
        sink.accept(job, outcome.error if isinstance(outcome, Raised) else outcome)
