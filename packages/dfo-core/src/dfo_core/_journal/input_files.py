"""Which files count as a function's input, and a digest of each."""

import functools
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

from dfo_core._journal.lines import FORMAT, HEAD_BYTES

# Of a larger file, this much is read, in pieces from all over it.
_MOST_BYTES, _PIECE = 2**28, 2**20
# How the command's page, table, summary and JSON begin.
_REPORT = re.compile(
    rb"""<!doctype\ html>(?:\s*<[^>]*>){1,9}?\s*<title>[^<]*:\ dfo\ report</title>
    | evaluation,.*,maxcv,feasible,failure\r?$
    | .*\n(?:The\ best\ point\ has\ .*\ of\ \d+\)|After\ \d+\ evaluations,\ .*)\.\r?$
    | \{"x":\ \{.*"maxcv":\ .*"nfev":""",
    re.VERBOSE | re.MULTILINE,
)
_LONGEST_HEAD = 2**16


def files_below(path: str) -> Iterator[str]:
    """The file itself, or the regular files in the folder. Hidden ones and caches are left out."""
    if os.path.isfile(path):
        yield path
    seen = set()
    for folder, folders, names in os.walk(path, followlinks=True):
        seen.add(os.path.realpath(folder))
        folders[:] = [
            name
            for name in sorted(filter(_is_shown, folders))
            if os.path.realpath(os.path.join(folder, name)) not in seen
        ]
        found = (os.path.join(folder, name) for name in sorted(filter(_is_shown, names)))
        yield from filter(os.path.isfile, found)


def is_bystander(path: str) -> bool:
    """Whether the file is the optimisation's own: a journal, a report, the script or its output."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    for own in (1, 2, script):
        with suppress(OSError, TypeError):
            if os.path.samestat(os.stat(path), os.stat(own)):  # type: ignore[arg-type]
                return True
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(_LONGEST_HEAD).replace(b"\0", b"")
        return f'"{FORMAT}"'.encode() in head[:HEAD_BYTES] or _REPORT.match(head) is not None
    return False


def file_digest(path: str) -> str | None:
    """Of the contents alone, so that a copy has the same. `None` if they cannot be read."""
    try:
        size, digest = os.path.getsize(path), hashlib.sha256()
        with open(path, "rb") as file:
            if size <= _MOST_BYTES:
                for piece in iter(functools.partial(file.read, _PIECE), b""):
                    digest.update(piece)
            else:
                count = _MOST_BYTES // _PIECE
                for i in range(count):
                    file.seek(i * (size - _PIECE) // (count - 1))
                    digest.update(b"%d %b" % (size, file.read(_PIECE)))
    except OSError:
        return None
    return f"#{digest.hexdigest()[:16]}"


def _is_shown(name: str) -> bool:
    return not name.startswith(".") and name != "__pycache__"
