"""Ends a worker whose parent has died, from a process of its own.

Compiled code that holds the interpreter's lock keeps a worker from noticing that death itself.
This file runs as a script, and imports nothing from the package, so that it starts fast.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil

# Seconds between two looks at a process.
_WATCH_INTERVAL = 0.1


def start_guard(parent: int, patience: float) -> subprocess.Popen[bytes]:
    """Guard this process, which has `patience` seconds after that death to end by itself."""
    return subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid()), str(parent), str(patience)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # Out of the reach of Ctrl-C.
        start_new_session=os.name == "posix",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def wait_for_an_end(*numbers: int) -> None:
    """Return once any of these processes has ended."""
    with suppress(psutil.NoSuchProcess):
        processes = [*map(psutil.Process, numbers)]
        while all(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in processes):
            time.sleep(_WATCH_INTERVAL)


def _guard(worker: int, parent: int, patience: float) -> None:
    process = psutil.Process(worker)
    wait_for_an_end(worker, parent)
    if psutil.wait_procs([process], patience)[1]:
        # On Windows an environment's Python is a launcher, whose death would end this process.
        own = {os.getpid(), os.getppid()}
        family = [one for one in process.children(recursive=True) if one.pid not in own]
        for one in [*family, process]:
            with suppress(psutil.Error):
                one.kill()


if __name__ == "__main__":
    _guard(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
