"""The records of an `AskTell` that has no journal, kept so that its values can be corrected."""

import json
import tempfile
import weakref
from array import array
from collections.abc import Iterator
from typing import Any

from dfo_core._journal.lines import Lines, as_text

# More than this, as long vectors of residuals make, goes to a nameless file.
_IN_MEMORY_BYTES = 2**24


class ScratchStore:
    """Stands in for a `JournalStore`. It outlasts `close`, so that a run can open it again."""

    def __init__(self) -> None:
        self.lines, self._starts = Lines(""), array("q", [0])
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, prefix="dfo-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def count(self) -> int:
        return len(self._starts) - 1

    def read(self) -> Iterator[tuple[int, dict[str, Any]]]:
        return ((number, self.record(number)) for number in range(self.count))

    def record(self, number: int) -> dict[str, Any]:
        self._file.seek(start := self._starts[number])
        return dict(json.loads(self._file.read(self._starts[number + 1] - start)))

    def append(self, records: list[dict[str, Any]]) -> None:
        self._file.seek(self._starts[-1])
        ends = []
        for record in records:
            self._file.write(as_text(record).encode())
            ends.append(self._file.tell())
        self._starts.extend(ends)

    def check_room(self) -> None:
        """It keeps no reserve."""

    def secure(self) -> None:
        """No one else can touch it."""

    def close(self) -> None:
        """It holds no lock."""
