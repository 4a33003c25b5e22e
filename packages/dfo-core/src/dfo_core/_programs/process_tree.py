"""Finds and ends all that a program started, even what left its session or lost its parent.

This file also runs as a script, to clean up after a Python that was killed. It imports nothing
from the package, so that it starts fast.
"""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import psutil

# Seconds from the request to end, on which a program can return its licence, to the kill.
_NOTICE = 1.0
# A process that waits for a dead disk cannot be killed, and must not hold up the run.
_LONGEST_KILL = 5.0
_PAUSE = 0.005
_LOADING_PAUSES = 100
_LOADING_STATES = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP) if psutil.LINUX else ()


class Tree:
    """The processes in the session of `leader` or with the variable `mark`, and their children.

    macOS hides the environment of many processes. Such a one belongs if it works in the scratch
    `folder` and has no terminal, which tells it from a person's look into that folder.

    Make it before the program starts. Processes that exist by then are never examined.
    """

    def __init__(self, mark: str, folder: str, older: set[int] | None = None) -> None:
        self.mark, self._folder = mark, os.path.join(os.path.realpath(folder), "")
        self.leader: int | None = None
        self._seen = set(psutil.pids()) if older is None else older
        self._members: set[psutil.Process] = set()

    def end(self) -> None:
        start = time.monotonic()
        for process in self._living():
            with suppress(psutil.Error):
                process.terminate()
        while (living := self._living()) and (waited := time.monotonic() - start) < _LONGEST_KILL:
            if waited > _NOTICE:
                for process in living:
                    with suppress(psutil.Error):
                        process.kill()
            time.sleep(_PAUSE)
        if sys.platform != "win32" and self.leader is not None:
            # For a member that was given the number of an older process which has ended.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.leader, signal.SIGKILL)

    def _living(self) -> list[psutil.Process]:
        # A daemon forks and exits, perhaps between the listing and the look at it.
        for _ in range(3):
            new = set(psutil.pids()) - self._seen
            if not new:
                break
            self._seen |= new
            for pid in new:
                with suppress(psutil.Error, OSError):
                    process = psutil.Process(pid)
                    if process not in self._members and self._belongs(process):
                        self._members.add(process)
                        self._members.update(process.children(recursive=True))
        return list(filter(_is_alive, self._members))

    def _belongs(self, process: psutil.Process) -> bool:
        if process.pid == self.leader:
            return True
        if sys.platform != "win32" and os.getsid(process.pid) == self.leader:
            return True
        if (environment := _environment(process)) or sys.platform == "win32":
            return self.mark in environment
        return os.path.join(process.cwd(), "").startswith(self._folder) and not process.terminal()


def _environment(process: psutil.Process) -> dict[str, str]:
    """Empty if it is hidden. On Linux it also reads so while the process loads a new program."""
    with suppress(psutil.AccessDenied):
        for _ in range(_LOADING_PAUSES):
            if environment := process.environ():
                return environment
            if process.status() not in _LOADING_STATES:
                break
            time.sleep(_PAUSE)
        return process.environ()
    return {}


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _clean_up(mark: str, folder: str, leader: str) -> None:
    """End the program and remove its folder. This process began just before the program did."""
    began = psutil.Process().create_time()
    processes = psutil.process_iter(["create_time"], ad_value=0.0)
    tree = Tree(mark, folder, {p.pid for p in processes if p.info["create_time"] < began})
    tree.leader = int(leader) if leader else None
    tree.end()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clean_up(*sys.argv[1:])
