"""The journal on disk: one writer, whose appends survive a crash."""

import errno
import os
import stat
import sys
import weakref
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from dfo_core._checks.warn import warn_caller
from dfo_core._journal.lines import HEAD_BYTES, Lines

_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_open_files: "weakref.WeakSet[FileIO]" = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _lock(file: FileIO, take: bool) -> None:
        # A locked range cannot be read on Windows, so it lies far beyond the end.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if take else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(file: FileIO, take: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if take else fcntl.LOCK_UN)

    def _close_inherited() -> None:
        """A forked worker shares the lock, and would keep it after its parent's death."""
        for file in list(_open_files):
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


def read_path(journal: Any) -> Path:
    if not isinstance(journal, str | os.PathLike):
        raise TypeError(f"journal must be a path, not {journal!r}")
    path = Path(journal).expanduser()
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError(f"journal must be the path of a file, and {path} is none")
    return path


def read_bytes(file: FileIO, lines: Lines) -> bytes:
    file.seek(0)
    head = file.read(HEAD_BYTES)
    lines.check_opening(head)
    return head + file.readall()


class JournalFile:
    """Holds the operating system's lock on the file, which ends with the process at the latest."""

    def __init__(self, path: Path) -> None:
        self._path, self.lines = path, Lines(str(path))
        try:
            self.file = FileIO(path, "a+")
        except OSError as error:
            raise self._explained(error, "opened") from None
        _open_files.add(self.file)
        self._folder = path.resolve().parent
        self._is_tidy = False
        try:
            _lock(self.file, take=True)
        except OSError as error:
            self._without_lock(error)

    def append(self, records: list[dict[str, Any]]) -> None:
        """Return when all of them are on the disk, or raise with none of them in the file."""
        data, checksum = self.lines.encode(records)
        was_tidy, self._is_tidy = self._is_tidy, False
        try:
            if not was_tidy:
                self.file.truncate(self.lines.size)
            rest = memoryview(data)
            while rest:
                rest = rest[self.file.write(rest) :]
            _sync(self.file.fileno())
        except OSError as error:
            with suppress(OSError):
                self.file.truncate(self.lines.size)
            raise self._explained(error, "written") from None
        if not self.lines.size:
            self._sync_folder()
        self.lines.advance(data, checksum)
        self._is_tidy = True

    def close(self) -> None:
        if not self.file.closed:
            with suppress(OSError):
                _lock(self.file, take=False)
            self.file.close()

    def _without_lock(self, error: OSError) -> None:
        try:
            if error.errno in _TAKEN:
                raise BlockingIOError(
                    f"the journal {self._path} is in use by another run. Wait for its end, close "
                    "its AskTell, or look at it with dfo_core.read_journal."
                ) from None
            warn_caller(
                f"the file system cannot lock the journal {self._path} ({error.strerror}), "
                "so nothing keeps a second run from writing to it"
            )
        except BaseException:
            self.file.close()
            raise

    def _sync_folder(self) -> None:
        """A new file's name is in its folder, which not every system lets one open."""
        with suppress(OSError):
            folder = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _explained(self, error: OSError, verb: str) -> OSError:
        reason = f"the journal cannot be {verb}: {error.strerror}"
        return OSError(error.errno, reason, str(self._path))


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
