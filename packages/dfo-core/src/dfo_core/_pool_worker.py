"""The life of a process in the pool."""

import pickle
import signal
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from dfo_core._task import Outcome, Task, Ticket

# Seconds between two looks at the parent.
_WATCH_INTERVAL = 0.1

_payload = b""
_task: Task | None = None


def start(parent: int, payload: bytes) -> None:
    global _payload  # noqa: PLW0603  (a worker serves one run)
    _payload = payload
    signal.signal(signal.SIGINT, _stay)
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def work(ticket: Ticket) -> tuple[int, Outcome]:
    """The functions are unpacked here, since at the start an error would have no way out."""
    global _task  # noqa: PLW0603
    if _task is None:
        task, initializer, arguments = pickle.loads(_payload)
        if initializer is not None:
            initializer(*arguments)
        _task = task
    # Ctrl-C also reaches a program that the job has started, whose end is then no failed point.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return _task(ticket)
    finally:
        signal.signal(signal.SIGINT, _stay)


def _stay(*_: Any) -> None:
    """An idle worker leaves Ctrl-C to its parent."""


def _follow(parent: int) -> None:
    """End this process and what it has started, when the parent dies without a word."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_INTERVAL)
    own = psutil.Process()
    for process in [*own.children(recursive=True), own]:
        with suppress(psutil.Error):
            process.kill()
