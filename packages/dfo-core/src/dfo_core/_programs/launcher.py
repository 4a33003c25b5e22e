"""One run of a program: its scratch folder, the files that it gets, and those that it writes."""

import math
import os
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.interrupt_guard import run_uninterrupted
from dfo_core._programs.number_formats import decode, split_lines
from dfo_core._programs.paths import copy_files
from dfo_core._programs.platforms import remove_folder, runnable
from dfo_core._programs.shared_files import unchanged

if TYPE_CHECKING:
    from dfo_core._programs.process import Finished

# The program's streams, in a folder that is kept.
STDIN, STDOUT, STDERR = "dfo_stdin.txt", "dfo_stdout.txt", "dfo_stderr.txt"
MAX_OUTPUT = 2**26
# Characters kept from each end of a log: the cause may come before a backtrace or after it.
_EXCERPT = 600
# Seconds before a program that was ended by a signal runs again. A scheduler signals a job's
# processes one by one, and should have reached this one by then.
_SIGNAL_PAUSE = 2.0


class Step(NamedTuple):
    """One command. `anchored` has the words as given, for the arguments that were made absolute."""

    argv: Sequence[str]
    anchored: Mapping[str, str] = {}

    @property
    def name(self) -> str:
        """The program's name, for messages."""
        words = [os.path.basename(word) for word in self.argv[:2]]
        return " ".join(words[:1] if words[-1].startswith("-") else words)[:80]


class Task(NamedTuple):
    """The `files` are written into the scratch folder before the `steps`, and `wanted` read after.

    The file named `STDIN` is each step's standard input. The full path of `last_argument` follows
    each step's own arguments.
    """

    steps: Sequence[Step]
    files: Mapping[str, bytes]
    wanted: Sequence[str]
    last_argument: str | None = None
    executables: Sequence[str] = ()

    @property
    def name(self) -> str:
        return self.steps[-1].name


@dataclass(frozen=True)
class Launcher:
    """Runs a program among `copies` of its files. The `shared` paths must not change meanwhile.

    The program runs in `cwd`, or by default in its scratch folder.
    """

    timeout: float = math.inf
    max_output: int = MAX_OUTPUT
    scratch: str | None = None
    copies: dict[Path, Path] = field(default_factory=dict)
    shared: Sequence[str] = ()
    cwd: str | None = None

    def run(self, task: Task, keep: str | None = None) -> tuple[bytes, bytes, dict[str, bytes]]:
        """Run the program, and return its two streams and those wanted files that it wrote.

        Raises `EvaluationFailed` unless it succeeds. Either way the scratch folder is moved to
        `keep`, if that is given, with the streams in it.
        """
        with unchanged(self.shared):
            finished, written = run_uninterrupted(partial(self._run, task, keep))
        if finished.failure is not None:
            raise EvaluationFailed(finished.failure)
        return finished.stdout, finished.stderr, written

    def _run(
        self, task: Task, keep: str | None, cancelled: threading.Event
    ) -> "tuple[Finished, dict[str, bytes]]":
        finished, written = self._run_once(task, keep, cancelled)
        if finished.was_signalled and not cancelled.wait(_SIGNAL_PAUSE):
            return self._run_once(task, keep, cancelled)
        return finished, written

    def _run_once(
        self, task: Task, keep: str | None, cancelled: threading.Event
    ) -> "tuple[Finished, dict[str, bytes]]":
        with tempfile.TemporaryDirectory(
            prefix="dfo-", dir=self.scratch, ignore_cleanup_errors=True
        ) as folder:
            self._fill(folder, task)
            finished = self._run_steps(folder, task, cancelled)
            paths = {name: Path(folder, name) for name in task.wanted if finished.failure is None}
            written = {}
            for name, path in paths.items():
                if path.is_file() and path.stat().st_size > self.max_output:
                    size = f"max_output={self.max_output} bytes"
                    failure = f"{task.name} wrote more than {size} to its file {name}."
                    finished = finished._replace(failure=failure)
                elif path.is_file():
                    written[name] = path.read_bytes()
            if keep is not None and not cancelled.is_set():
                _keep(folder, keep, finished)
            return finished, written

    def _run_steps(self, folder: str, task: Task, cancelled: threading.Event) -> "Finished":
        """The streams of all steps end to end, and a sentence about the one that has failed."""
        from dfo_core._programs.process import Call, Finished, run  # noqa: PLC0415  (psutil is slow)

        last = [] if task.last_argument is None else [os.path.join(folder, task.last_argument)]
        stdin = os.path.join(folder, STDIN) if STDIN in task.files else os.devnull
        whole, began = Finished(b"", b"", None, False), time.monotonic()
        for number, step in enumerate(task.steps, 1):
            # A file that an earlier step has made wins over one of its name beside the study.
            made = {k: v for k, v in step.anchored.items() if os.path.exists(Path(folder, v))}
            argv = [made.get(word, word) if number > 1 else word for word in step.argv]
            # Windows looks for a relative path from Python's folder, and not from the program's.
            program = os.path.join(self.cwd or folder, argv[0])
            argv[0] = runnable(program) or program
            if number > 1 and not os.access(argv[0], os.X_OK):
                one = Finished(b"", b"", "is no program that an earlier step has made", False)
            else:
                call = Call([*argv, *last], self.cwd or folder, stdin, began)
                one = run(call, folder, self.timeout, self.max_output, cancelled)
            whole = one._replace(
                stdout=_joined(whole.stdout, one.stdout), stderr=_joined(whole.stderr, one.stderr)
            )
            if one.failure is not None:
                name = f"step {number}, {step.name}," if len(task.steps) > 1 else step.name
                log = excerpt(one.stderr, "error") or excerpt(one.stdout, "output")
                return whole._replace(failure=f"{name} {one.failure}.{log}")
        return whole

    def _fill(self, folder: str, task: Task) -> None:
        copy_files(self.copies, folder)
        # The copies may have brought such a file from a trial by hand.
        for name in (*task.wanted, *task.files):
            Path(folder, name).unlink(missing_ok=True)
        for name, contents in task.files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
            if name in task.executables:
                path.chmod(0o700)


def _joined(log: bytes, more: bytes) -> bytes:
    """A number at the end of one step's log must not run into the next."""
    return log + b"\n" * bool(log and more and not log.rstrip(b"\0").endswith(b"\n")) + more


def _keep(folder: str, target: str, finished: "Finished") -> None:
    """The values are paid for, so a folder that cannot be kept must not cost them."""
    with suppress(OSError):
        Path(folder, STDOUT).write_bytes(finished.stdout)
        Path(folder, STDERR).write_bytes(finished.stderr)
        remove_folder(target)
        os.rename(folder, target)


def excerpt(printed: bytes, stream: str) -> str:
    """A sentence with the start and end of a log, after a blank; or nothing."""
    text = decode(printed).strip()
    if len(text) > 2 * _EXCERPT:
        text = f"{text[:_EXCERPT]} ... {text[-_EXCERPT:]}"
    return f" Its standard {stream}: {' | '.join(split_lines(text))}" if text else ""
