"""Room on the journal's disk, set aside for the evaluations that are under way when it fills up."""

import errno
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

FULL = (errno.ENOSPC, errno.EDQUOT)
_LEAST_BYTES = 2**14
# Dask hands out a whole batch, so there may be more records to come than workers.
_RECORDS_EACH = 4


class Reserve:
    """A file without a name beside the journal, which no crash can leave behind."""

    def __init__(self, journal: Path, workers: int) -> None:
        self._journal, self._workers = journal, workers
        self._file: IO[bytes] | None = None
        self._size, self._wanted = 0, _LEAST_BYTES

    def fit(self, record_size: int) -> None:
        self._wanted = max(self._wanted, _RECORDS_EACH * self._workers * record_size)

    def take(self) -> None:
        """Raise `OSError` if the disk is too full. After other errors, do without."""
        if self._size >= self._wanted:
            return
        try:
            if self._file is None:
                folder = self._journal.resolve().parent
                self._file = tempfile.TemporaryFile(buffering=0, prefix=".dfo-", dir=folder)  # noqa: SIM115
            while self._size < self._wanted:
                # Random, since a disk that compresses would need no room for zeros.
                self._size += self._file.write(os.urandom(self._wanted - self._size))
        except OSError as error:
            self.release()
            if error.errno in FULL:
                reason = f"the journal has no room for further records: {error.strerror}"
                raise OSError(error.errno, reason, str(self._journal)) from None
            self._size = self._wanted

    def release(self) -> bool:
        """Returns whether that has made room."""
        size, self._size = self._size, 0
        if self._file is not None:
            with suppress(OSError):
                self._file.seek(0)
                self._file.truncate()
        return size > 0

    def close(self) -> None:
        if self._file is not None:
            self.release()
            self._file.close()
            self._file = None
