"""The processes of `workers=n`."""

import copy
import math
import multiprocessing
import os
import sys
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from typing import Any

import cloudpickle
import loky
import psutil

from dfo_core._workers import pool_worker
from dfo_core._workers.task import ATTEMPTS, DIED, Done, NumberedJob, Task
from dfo_core._workers.time_limit import limited

# File descriptors: those that a worker keeps open here, and those for starting it and the journal.
_DESCRIPTORS_EACH, _DESCRIPTORS_SPARE = 7, 24


class Pool:
    """Processes with an executor each, since a death breaks a whole executor.

    So a death costs only the job that caused it, and shows which one that was.
    """

    def __init__(
        self, count: int, task: Task, timeout: float, initializer: Any = None, initargs: Any = ()
    ) -> None:
        _check_descriptors(count)
        self._payload = pack((task, initializer, initargs), timeout)
        self._count, self._timeout = count, timeout
        self._late = task.oracle.failed(f"timed out after {timeout:g} s")
        self._slots: list[_Slot] = []

    def submit(self, numbered: NumberedJob) -> "Future[Any]":
        """Give a job to an idle process. At most `count` jobs may be unfinished."""
        while len(self._slots) < self._count:
            # All start now, so that they are ready when the first batch comes.
            self._slots.append(_Slot(self._payload))
        i, slot = next(
            (i, slot) for i, slot in enumerate(self._slots) if slot.last is None or slot.last.done()
        )
        try:
            future: Future[Any] = slot.executor.submit(pool_worker.work, numbered)
        except (BrokenExecutor, loky.process_executor.ShutdownExecutorError):
            slot.executor.shutdown(kill_workers=True)
            self._slots[i] = slot = _Slot(self._payload)
            future = slot.executor.submit(pool_worker.work, numbered)
        if self._timeout < math.inf:
            late = Done(numbered.number, copy.deepcopy(self._late), {})
            future = limited(future, slot.executor, slot.ready, self._timeout, late)
        slot.last = future
        return future

    def close(self) -> None:
        """A worker that has done a job ends in peace, to flush its output and tidy up."""
        try:
            # Only Ctrl-C leaves jobs unfinished, and it has reached their workers too.
            wait([slot.last for slot in self._slots if slot.last is not None], pool_worker.GRACE)
        finally:
            with ThreadPoolExecutor(self._count) as together:
                for slot in self._slots:
                    is_idle = slot.last is not None and slot.last.done()
                    together.submit(slot.executor.shutdown, kill_workers=not is_idle)


class _Slot:
    """One process. `ready` gives its number once it has loaded the functions."""

    def __init__(self, payload: bytes) -> None:
        arguments = os.getpid(), payload
        self.executor = loky.ProcessPoolExecutor(
            1, initializer=pool_worker.start, initargs=arguments
        )
        self.ready: Future[int] = self.executor.submit(pool_worker.unpack)
        if sys.platform != "win32":
            # With this end open too, the rest of a dead worker's answer is waited for for ever.
            self.executor._result_queue._writer.close()
        self.last: Future[Any] | None = None


class Isolated:
    """Does each job in a new process, which can be ended, wherever an executor or map calls it."""

    def __init__(self, task: Task, timeout: float) -> None:
        pack(task, timeout)
        self._task, self._timeout = task, timeout

    def __call__(self, numbered: NumberedJob) -> Done:
        if numbered.number > self._task.last:
            return Done(numbered.number, None, {})
        # A daemon, as Dask's workers are, may start no process lest it be orphaned. Ours cannot be.
        multiprocessing.current_process().daemon = False
        with closing(Pool(1, self._task, self._timeout)) as pool:
            for _ in range(ATTEMPTS):
                with suppress(BrokenExecutor):
                    done: Done = pool.submit(numbered).result()
                    return done
        return Done(numbered.number, self._task.oracle.failed(DIED), {})


def pack(payload: object, timeout: float) -> bytes:
    try:
        return bytes(cloudpickle.dumps(payload))
    except Exception as error:
        is_limited = timeout < math.inf
        raise TypeError(
            f"{'timeout' if is_limited else 'workers'} needs fun, args and constraints that can be "
            f"pickled: {error}. Open such resources inside the function"
            f"{'' if is_limited else ', or give a ThreadPoolExecutor'}."
        ) from error


def _check_descriptors(count: int) -> None:
    if sys.platform != "win32":
        import resource  # noqa: PLC0415  (not on Windows)

        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        others = psutil.Process().num_fds() + _DESCRIPTORS_SPARE
        needed = others + count * _DESCRIPTORS_EACH
        if limit != resource.RLIM_INFINITY and needed > limit:
            raise ValueError(
                f"workers={count} needs about {needed} file descriptors, but the limit on open "
                f"files is {limit}, which is enough for "
                f"{max(limit - others, 0) // _DESCRIPTORS_EACH} workers. Raise it before Python "
                f"starts, with `ulimit -n {needed}`."
            )
