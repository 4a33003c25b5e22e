"""Notices a program that writes into the problem's folder, which all workers share."""

import os
from contextlib import suppress
from itertools import islice

from dfo_core._journal.input_files import is_bystander

_MOST_FILES, _MOST_LISTED = 5000, 3


class WorkFiles:
    """Make it before the first evaluation."""

    def __init__(self, folder: str) -> None:
        self._folder, self._before = folder, _stamps(folder)

    def warning(self) -> str | None:
        """If the program has left or changed a file since."""
        changed = [
            name
            for name, stamp in sorted(_stamps(self._folder).items())
            if self._before.get(name) != stamp
            and not is_bystander(os.path.join(self._folder, name))
        ]
        if not changed:
            return None
        return (
            f"warning: the program writes {', '.join(changed[:_MOST_LISTED])} in a folder that all "
            "workers share. If it reads that back, its values may be wrong: use --workers 1 and a "
            "new journal."
        )


def _stamps(folder: str) -> dict[str, tuple[int, int]]:
    stamps = {}
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in islice(entries, _MOST_FILES):
            with suppress(OSError):
                if entry.is_file() and not entry.name.startswith("."):
                    stamps[entry.name] = entry.stat().st_size, entry.stat().st_mtime_ns
    return stamps
