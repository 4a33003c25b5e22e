"""Runs a program once, within limits of time and output, and leaves no process behind."""

import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, NamedTuple

from dfo_core._programs import process_tree

# Seconds between looks at the clock and the caps. The program's end is noticed at once.
_TICK = 0.05
# Seconds that a child, such as `tee`, may go on printing after the program has exited.
_LINGER = 1.0
# Reads the program's process number, then waits until the pipe from Python closes.
_WATCH = 'trap "" HUP TERM; read leader; read _; exec "$@" "$leader"'
# What schedulers and people end a program with, as opposed to the signals of a crash.
_FROM_OUTSIDE = {
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGKILL", "SIGUSR1", "SIGUSR2")
    if os.name == "posix"
}


class Finished(NamedTuple):
    """The outcome of a program. `failure` continues its name, and is `None` if it succeeded.

    `was_signalled` says that someone else ended it, so that the point may not be to blame.
    """

    stdout: bytes
    stderr: bytes
    failure: str | None
    was_signalled: bool


class Call(NamedTuple):
    """A program with its arguments, its current folder, and the file that is its standard input.

    Its timeout counts from when its evaluation `began`.
    """

    argv: Sequence[str]
    cwd: str
    stdin: str
    began: float


def run(call: Call, scratch: str, timeout: float, cap: int, cancelled: threading.Event) -> Finished:
    """Make the call. The folder `scratch` is removed if Python dies meanwhile."""
    mark = f"DFO_EVALUATION_{uuid.uuid4().hex.upper()}"
    with watchdog(mark, scratch) as watch, open(call.stdin, "rb") as stdin:
        tree = process_tree.Tree(mark, scratch)
        process = _start(call, stdin, mark)
        try:
            tree.leader = process.pid
            watch(process.pid)
            stdout, stderr = _Capture(process.stdout, cap), _Capture(process.stderr, cap)
            failure = _supervise(process, stdout, stderr, call.began, timeout, cancelled)
            status = process.returncode or 0
        finally:
            tree.end()
            process.kill()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_LINGER)
    for name, stream in (("output", stdout), ("error", stderr)):
        stream.join(_LINGER)
        if stream.is_full:
            failure, status = f"printed more than max_output={cap} bytes to standard {name}", 0
    # A shell passes on its child's death as 128 more than the signal.
    was_signalled = not _FROM_OUTSIDE.isdisjoint((-status, status - 128))
    return Finished(bytes(stdout.data), bytes(stderr.data), failure, was_signalled)


def _start(call: Call, stdin: IO[bytes], mark: str) -> subprocess.Popen[bytes]:
    """Ctrl-C must not reach the program, or its death could be booked as a failed point."""
    return subprocess.Popen(
        call.argv,
        bufsize=0,
        cwd=call.cwd,
        env={**os.environ, "PWD": call.cwd, mark: "1"},
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=os.name == "posix",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


class _Capture(threading.Thread):
    """Drains a pipe, so that the program never blocks on it. Windows cannot select on pipes."""

    def __init__(self, pipe: IO[bytes] | None, cap: int) -> None:
        super().__init__(daemon=True)
        assert pipe is not None
        self._pipe, self._cap = pipe, cap
        self.data = bytearray()
        self.start()

    @property
    def is_full(self) -> bool:
        return len(self.data) > self._cap

    def run(self) -> None:
        with self._pipe:
            while not self.is_full and (chunk := self._pipe.read(1 << 16)):
                self.data += chunk


def _supervise(
    process: subprocess.Popen[bytes],
    stdout: _Capture,
    stderr: _Capture,
    began: float,
    timeout: float,
    cancelled: threading.Event,
) -> str | None:
    """Wait for the program's end or for a limit, and say what went wrong."""
    deadline = began + timeout
    while (status := process.poll()) is None:
        if stdout.is_full or stderr.is_full or cancelled.is_set():
            return "was stopped"
        if time.monotonic() >= deadline:
            return f"timed out after {timeout:g} s"
        if stdout.is_alive():
            stdout.join(_TICK)
        else:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_TICK)
    if status > 0:
        return f"exited with status {status}"
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    stdout.join(_LINGER)
    if stdout.is_alive() and not stdout.data[-4:].rstrip(b"\0").endswith(b"\n"):
        return "exited without waiting for a child, whose output was unfinished"
    return None


@contextmanager
def watchdog(mark: str, folder: str) -> Iterator[Callable[[int], object]]:
    """Cleans up if Python is killed. It yields a function to tell it the program's number.

    It waits as a shell, which starts much faster than the Python that it may have to become.
    """
    if os.name != "posix":
        yield lambda leader: None
        return
    clean_up = [sys.executable, "-P", process_tree.__file__, mark, folder]
    with subprocess.Popen(
        ["/bin/sh", "-c", _WATCH, "dfo-watchdog", *clean_up],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as shell:
        pipe = shell.stdin
        assert pipe is not None
        try:
            yield lambda leader: pipe.write(b"%d\n" % leader)
        finally:
            shell.kill()
