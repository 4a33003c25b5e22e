"""Keeps Ctrl-C from striking between the making of a process or folder and its clean-up."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

# Seconds. On Windows, Ctrl-C cannot interrupt a wait.
_LONGEST_WAIT = 0.1


def run_uninterrupted(work: Callable[[threading.Event], T]) -> T:
    """Do `work` in a thread, where no signal raises. Its argument is set if it must give up."""
    cancelled = threading.Event()
    outcomes: queue.SimpleQueue[tuple[T] | BaseException] = queue.SimpleQueue()

    def report() -> None:
        try:
            outcomes.put((work(cancelled),))
        except BaseException as error:
            outcomes.put(error)

    thread, outcome = threading.Thread(target=report), None
    try:
        thread.start()
        while outcome is None:
            with suppress(queue.Empty):
                outcome = outcomes.get(timeout=_LONGEST_WAIT)
    finally:
        cancelled.set()
        if thread.is_alive():
            thread.join()
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome[0]
