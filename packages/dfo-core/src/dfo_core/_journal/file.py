"""One open journal file: locked, and appended to so that it survives a crash."""

import errno
import os
import stat
import sys
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from dfo_core._checks.warn import warn_caller
from dfo_core._journal.backup import Backup
from dfo_core._journal.lines import Lines

_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
# So much of the end is compared, to see whether the file is as it was left. It has a checksum.
_TAIL_BYTES = 96
# Long enough for `is_in_use` to let go.
_PROBE_SECONDS = 0.1
_open_files: "weakref.WeakSet[FileIO]" = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _lock(file: FileIO, take: bool, is_shared: bool = False) -> None:
        # A locked range cannot be read on Windows, so it lies far beyond the end.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if take else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(file: FileIO, take: bool, is_shared: bool = False) -> None:
        kind = fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX
        fcntl.flock(file, kind | fcntl.LOCK_NB if take else fcntl.LOCK_UN)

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


def is_in_use(path: Path) -> bool:
    """Whether a run holds the journal's lock. To find out, it holds one itself for a moment."""
    with FileIO(path) as file:
        try:
            _lock(file, take=True, is_shared=True)
            _lock(file, take=False)
        except OSError as error:
            return error.errno in _TAKEN
    return False


class JournalFile:
    """Holds the operating system's lock on the file, which ends with the process at the latest."""

    def __init__(self, path: Path) -> None:
        self._path, self.lines = path, Lines(str(path))
        try:
            self.file = FileIO(path, "a+")
        except OSError as error:
            raise self._explained(error, "opened") from None
        _open_files.add(self.file)
        # After the sound records there may be a torn one, or the start of one whose write failed.
        self._tail = self._loose = b""
        try:
            try:
                _lock(self.file, take=True)
            except OSError:
                time.sleep(_PROBE_SECONDS)
                _lock(self.file, take=True)
        except OSError as error:
            self._without_lock(error)
        self._backup = Backup()

    def read(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """As `Lines.read`. It must have run to its end before anything is appended."""
        yield from self.lines.read(self.file)
        size = self.lines.size
        self.file.seek(start := max(size - _TAIL_BYTES, 0))
        self._tail = self.file.read(size - start)
        self._loose = self.file.read(max(self.lines.length - size, 0))
        self._backup.copy(self.file, size)

    def original(self, number: int) -> dict[str, Any] | None:
        """A record as it was read or written, whatever the file holds now; `None` if it is lost."""
        files = filter(None, (self._backup.file, self.file))
        return next(filter(None, (self.lines.read_again(file, number) for file in files)), None)

    def is_as_left(self) -> bool:
        """Whether the path still leads to this file, and nobody else has written to its end."""
        try:
            # Opened anew, since only that makes a network disk look past its cache.
            with FileIO(self._path) as named:
                is_same = os.path.sameopenfile(named.fileno(), self.file.fileno())
                return is_same and self._loose_bytes(named) is not None
        except FileNotFoundError:
            return False

    def append(self, bodies: Iterable[str]) -> bool:
        """Put all of them on the disk, or none. False if another writer has come between."""
        encoded, size = self.lines.encode(bodies), self.lines.size
        data = b"".join(line for line, _ in encoded)
        try:
            if not self._drop_loose_bytes():
                return False
            self._loose, rest = data, memoryview(data)
            while rest:
                rest = rest[self.file.write(rest) :]
            if (end := self.file.tell()) != size + len(data):
                if os.fstat(self.file.fileno()).st_size == end:
                    self.file.truncate(end - len(data))
                self._loose = b""
                return False
            _sync(self.file.fileno())
        except OSError as error:
            with suppress(OSError):
                self._drop_loose_bytes()
            raise self._explained(error, "written") from None
        if not size:
            self._sync_folder()
        self._backup.write(size, data)
        self.lines.advance(encoded)
        self._tail, self._loose = (self._tail + data[-_TAIL_BYTES:])[-_TAIL_BYTES:], b""
        return True

    def unlock(self) -> None:
        with suppress(OSError):
            _lock(self.file, take=False)

    def close(self) -> None:
        self._backup.close()
        if not self.file.closed:
            self.unlock()
            self.file.close()

    def _loose_bytes(self, file: FileIO) -> int | None:
        """How many follow the sound records; `None` if any are someone else's."""
        known = self._tail + self._loose
        file.seek(self.lines.size - len(self._tail))
        found = file.read(len(known) + 1)
        is_own = known.startswith(found) and len(found) >= len(self._tail)
        return len(found) - len(self._tail) if is_own else None

    def _drop_loose_bytes(self) -> bool:
        count = self._loose_bytes(self.file) if self._loose else 0
        if count:
            self.file.truncate(self.lines.size)
        return count is not None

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
            folder = os.open(self._path.resolve().parent, os.O_RDONLY)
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
