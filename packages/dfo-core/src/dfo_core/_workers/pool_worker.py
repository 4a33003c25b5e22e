"""The life of a process in the pool."""

import ctypes
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil
from loky import process_executor

from dfo_core._workers.orphan_guard import start_guard, wait_for_an_end
from dfo_core._workers.task import Done, NumberedJob, Task

# Seconds that an interrupted job gets to stop its program and to remove its files.
GRACE = 2.0
_PR_SET_PDEATHSIG = 1
_STDERR = 2

_payload = b""
_task: Task | None = None
_guard: object = None
_busy = threading.Lock()


def start(parent: int, payload: bytes) -> None:
    global _payload, _guard  # noqa: PLW0603  (a worker serves one run)
    _payload = payload
    signal.signal(signal.SIGINT, _stay)
    # loky would replace a process that has grown, by one that the pool cannot end.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    if sys.platform != "win32":
        _keep_pipes_private()
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    if sys.platform == "linux":
        _follow_without_python()
    else:
        _guard = start_guard(parent, GRACE + 1)


def unpack() -> int:
    """Load the task, and return the process's number. In `start`, an error has no way out."""
    global _task  # noqa: PLW0603
    if _task is None:
        task, initializer, arguments = pickle.loads(_payload)
        if initializer is not None:
            initializer(*arguments)
        _task = task
    return os.getpid()


def work(numbered: NumberedJob) -> Done:
    unpack()
    assert _task is not None
    # Ctrl-C also reaches a program that the job has started, whose end is then no failed point.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with _busy:
            return _task(numbered)
    finally:
        signal.signal(signal.SIGINT, _stay)


def _keep_pipes_private() -> None:
    """The pool sees a death when the pipes close, so no program of `os.system` may inherit them."""
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            if descriptor > _STDERR:
                with suppress(OSError):  # the listing's own is closed by now
                    os.set_inheritable(descriptor, False)


def _stay(*_: Any) -> None:
    """An idle worker leaves Ctrl-C to its parent."""


def _follow(parent: int) -> None:
    """End this process and what it has started, when the parent dies without a word."""
    wait_for_an_end(parent)
    own = psutil.Process()
    family = own.children(recursive=True)
    if sys.platform != "win32":
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        _busy.acquire(timeout=GRACE)
    for process in [*family, *own.children(recursive=True), own]:
        with suppress(psutil.Error):
            process.kill()


def _follow_without_python() -> None:
    """Compiled code that holds the interpreter's lock keeps `_follow` from running.

    So Linux sends SIGQUIT, number 3, at the parent's death. Its handler is C's `alarm`, which
    takes that number for seconds: time for `_follow` to go first, and then SIGALRM ends it all.
    """
    libc = ctypes.CDLL(None)
    libc.signal(signal.SIGQUIT, libc.alarm)
    libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGQUIT))
