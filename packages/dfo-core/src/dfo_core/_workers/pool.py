"""The processes of `workers=n`."""

import os
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import loky

from dfo_core._workers import pool_worker
from dfo_core._workers.task import NumberedJob, Task


class Pool:
    """Each process has an executor of its own, since a death breaks a whole executor.

    So a death costs only the job that caused it, and shows which one that was.
    """

    def __init__(self, count: int, task: Task, initializer: Any = None, initargs: Any = ()) -> None:
        try:
            self._payload = cloudpickle.dumps((task, initializer, initargs))
        except Exception as error:
            raise TypeError(
                f"workers needs fun, args and constraints that can be pickled: {error}. Open such "
                "resources inside the function, or give a ThreadPoolExecutor."
            ) from error
        self._count = count
        self._slots: list[tuple[Any, Future[Any] | None]] = []

    def submit(self, numbered: NumberedJob) -> "Future[Any]":
        """At most `count` jobs may be unfinished."""
        while len(self._slots) < self._count:
            # All start now, so that they are ready when the first batch comes.
            self._slots.append((self._start(), None))
            self._slots[-1][0].submit(pool_worker.unpack)
        i = next(i for i, (_, last) in enumerate(self._slots) if last is None or last.done())
        executor = self._slots[i][0]
        try:
            future: Future[Any] = executor.submit(pool_worker.work, numbered)
        except BrokenExecutor:
            executor.shutdown(kill_workers=True)
            executor = self._start()
            self._slots[i] = executor, None
            future = executor.submit(pool_worker.work, numbered)
        self._slots[i] = executor, future
        return future

    def close(self) -> None:
        """A worker that has done a job ends in peace, to flush its output and tidy up."""
        try:
            # Only Ctrl-C leaves jobs unfinished, and it has reached their workers too.
            wait([last for _, last in self._slots if last is not None], pool_worker.GRACE)
        finally:
            with ThreadPoolExecutor(self._count) as together:
                for executor, last in self._slots:
                    together.submit(executor.shutdown, kill_workers=last is None or not last.done())

    def _start(self) -> Any:
        arguments = os.getpid(), self._payload
        return loky.ProcessPoolExecutor(1, initializer=pool_worker.start, initargs=arguments)
