"""A private copy of an open journal, from which to complete it if it is overwritten in place."""

import tempfile
from contextlib import suppress
from io import FileIO
from typing import IO

_CHUNK_BYTES = 2**20


class Backup:
    """A file without a name in the temporary folder. Without room there, the run does without."""

    def __init__(self) -> None:
        self.file: IO[bytes] | None = None
        with suppress(OSError):
            self.file = tempfile.TemporaryFile(buffering=0, prefix="dfo-")  # noqa: SIM115

    def copy(self, source: FileIO, size: int) -> None:
        for start in range(0, size, _CHUNK_BYTES):
            source.seek(start)
            self.write(start, source.read(min(_CHUNK_BYTES, size - start)))

    def write(self, start: int, data: bytes) -> None:
        if self.file is None:
            return
        with suppress(OSError):
            self.file.seek(start)
            if self.file.write(data) == len(data):
                return
        self.close()

    def close(self) -> None:
        if self.file is not None:
            file, self.file = self.file, None
            with suppress(OSError):
                file.close()
