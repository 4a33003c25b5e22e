"""Refuses a program that writes to a file which all its evaluations share."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from dfo_core._journal.input_files import files_below, is_bystander

# A folder is looked through at each evaluation, so only this far.
_MOST_FILES = 1000
# Seconds. Two writes within one tick of the system's clock leave the same time stamp.
_TICK = 0.02


@contextmanager
def unchanged(paths: Iterable[str]) -> Iterator[None]:
    """Raise `ValueError` if one of these files or folders is written to meanwhile."""
    before = _stamps(paths)
    if any(abs(time.time() - stamp[-1] / 1e9) < _TICK for stamp in before.values()):
        time.sleep(_TICK)
    yield
    after = _stamps(paths)
    for path in sorted(before.keys() | after.keys()):
        if before.get(path) != after.get(path) and not is_bystander(path):
            raise ValueError(
                f"argv: {path!r} changed while the program ran, and all evaluations share it. If "
                "it is a work file from an earlier run, delete it, or list it in files to give "
                "each evaluation a copy. If it is meant to be shared, give its absolute path."
            )


def _stamps(paths: Iterable[str]) -> dict[str, tuple[int, int, int]]:
    stamps = {}
    for path in paths:
        for name in islice(files_below(path), _MOST_FILES):
            with suppress(OSError):
                status = os.stat(name)
                stamps[name] = status.st_ino, status.st_size, status.st_mtime_ns
    return stamps
