"""Keeps a run's records on the disk, when that fills up or someone else touches the file."""

import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dfo_core._journal.file import JournalFile
from dfo_core._journal.lines import Lines, as_text
from dfo_core._journal.reserve import FULL, Reserve

_COPIED_AT_ONCE = 1000
# A file that is changed at each of so many tries has another writer.
_TRIES = 3


class JournalStore:
    """Before each append, it checks that the file at `path` is as this run left it.

    A missing file, or an older copy, is completed. One with anything else in it is left alone: the
    records then go to a new file beside it, and `check_room` ends the run.
    """

    def __init__(self, path: Path, workers: int) -> None:
        self._path = path.absolute()
        self._file = JournalFile(self._path)
        self._reserve = Reserve(self._path, workers)
        self._conflict: OSError | None = None

    @property
    def lines(self) -> Lines:
        return self._file.lines

    @property
    def count(self) -> int:
        return self._file.lines.count

    def read(self) -> Iterator[tuple[int, dict[str, Any]]]:
        return self._file.read()

    def record(self, number: int) -> dict[str, Any]:
        record = self.lines.read_again(self._file.file, number)
        if record is None:
            self._recover()
            return self._own_record(number)
        return record

    def append(self, records: list[dict[str, Any]]) -> None:
        """Return when all of them are on the disk, or raise `OSError` with none of them there."""
        bodies = [as_text(record) for record in records]
        try:
            self._append(bodies)
        except OSError as error:
            if error.errno not in FULL or not self._reserve.release():
                raise
            self._append(bodies)
        self._reserve.fit(sum(map(len, bodies)))

    def check_room(self) -> None:
        if self._conflict is not None:
            raise self._conflict
        self._reserve.take()

    def secure(self) -> None:
        if self.count and not self._file.is_as_left():
            self._reserve.release()
            self._recover()
        if self._conflict is not None:
            raise self._conflict

    def close(self) -> None:
        self._reserve.close()
        self._file.close()

    def _append(self, bodies: list[str]) -> None:
        for _ in range(_TRIES):
            if self._file.is_as_left() and self._file.append(bodies):
                return
            self._recover()
        # Where a file's identity cannot be told, the one that was just read is the right one.
        if not self._file.append(bodies):
            raise OSError(f"the journal {self._path} is being written by someone else")

    def _recover(self) -> None:
        """Go on in the file that the path now leads to, or else in a new one."""
        self._file.unlock()
        # An older copy may still be on its way into the file.
        if any(self._move_to(self._path) for _ in range(_TRIES)):
            return
        path = self._path
        aside = path.with_name(f"{path.stem}.rescued-{secrets.token_hex(3)}{path.suffix}")
        self._move_to(aside)
        self._path = aside
        self._conflict = OSError(
            f"another run or program has written to the journal {path}, which is left as it is. "
            f"All the records of this run are in {aside}, from which it can go on."
        )

    def _move_to(self, path: Path) -> bool:
        """Complete the file there and take it over, unless it has what is not this run's."""
        try:
            found = JournalFile(path)
        except BlockingIOError:
            return False
        try:
            try:
                is_ours = all(found.read()) and self.lines.continues(found.lines)
            except ValueError:
                is_ours = False
            missing = range(found.lines.count, self.count)
            for start in range(0, len(missing), _COPIED_AT_ONCE):
                numbers = missing[start : start + _COPIED_AT_ONCE]
                is_ours = is_ours and found.append([as_text(self._own_record(n)) for n in numbers])
            if is_ours:
                self._file, found = found, self._file
        finally:
            found.close()
            with suppress(OSError):
                if path != self._path and not os.path.getsize(path):
                    path.unlink()
        return is_ours

    def _own_record(self, number: int) -> dict[str, Any]:
        if (record := self._file.original(number)) is None:
            raise OSError(
                f"the journal {self._path} was overwritten during the run, and records that this "
                "run had read or written are gone from it. There was no room for a copy in the "
                "temporary folder. Restore the file if you can."
            )
        return record
