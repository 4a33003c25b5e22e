"""Ends a job of the pool that takes too long, with its process and all that it has started."""

import signal
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

import psutil

from dfo_core._workers.task import Done

# Seconds from the interrupt, on which a function can return its licence, to the kill.
_NOTICE = 1.5


def limited(
    job: "Future[Any]", executor: Any, ready: "Future[int]", seconds: float, late: Done
) -> "Future[Any]":
    """The outcome of `job`, or `late`. The time counts from when the process is `ready`."""
    outcome: Future[Any] = Future()

    def supervise() -> None:
        try:
            pid = ready.result()
            if wait([job], min(seconds, threading.TIMEOUT_MAX)).done:
                outcome.set_result(job.result())
                return
            _end(pid, job)
            # Whatever the function gave after the interrupt, it is no finished value.
            # Nor is the job waited for: a daemon that it has forked hides the death from loky.
            executor.shutdown(kill_workers=True)
            outcome.set_result(late)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=supervise, daemon=True).start()
    return outcome


def _end(pid: int, job: "Future[Any]") -> None:
    family = []
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        family = [worker, *worker.children(recursive=True)]
        if psutil.POSIX:
            worker.send_signal(signal.SIGINT)
            wait([job], _NOTICE)
        family += worker.children(recursive=True)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
