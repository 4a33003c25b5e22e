"""Reads the files that a user names, within limits of size, or says why it cannot."""

import difflib
import os
import stat
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dfo_core._programs.number_formats import decode_text

MOST_STUDY_BYTES, MOST_TEMPLATE_BYTES, MOST_TABLE_BYTES = 2**20, 2**24, 2**28
# Of a larger folder, only so many names are compared with a wrong one.
_MOST_NEIGHBOURS = 5000


def read_bytes(path: Path, limit: int) -> bytes:
    """Raises `ValueError`, with a message that continues the file's name."""
    try:
        if not stat.S_ISREG(mode := path.stat().st_mode):
            raise ValueError(f"is {'a folder, ' * stat.S_ISDIR(mode)}not a regular file.")
        with path.open("rb") as file:
            contents = file.read(limit + 1)
    except FileNotFoundError:
        raise ValueError(missing(path)) from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}.") from None
    if len(contents) > limit:
        raise ValueError(f"is larger than the limit of {limit // 2**20} MiB.")
    return contents


def read_text(path: Path, limit: int = MOST_STUDY_BYTES) -> str:
    text = decode_text(read_bytes(path, limit))
    if "\0" in text:
        raise ValueError("is not a text file.")
    return text


def missing(path: Path) -> str:
    """That it does not exist, and the nearest name that does."""
    while not os.path.exists(path.parent) and path.parent != path:
        path = path.parent
    names = {}
    with suppress(OSError, ValueError), os.scandir(path.parent) as entries:
        names = {entry.name.lower(): entry.name for entry in islice(entries, _MOST_NEIGHBOURS)}
    near = difflib.get_close_matches(path.name.lower(), names, 1)
    return "does not exist." + "".join(f" Did you mean {names[name]!r}?" for name in near)
