"""What Windows does otherwise, with programs, folders and command lines."""

import os
import shlex
import shutil
import stat
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

IS_WINDOWS = os.name == "nt"


def runnable(path: str) -> str | None:
    """The program at a `path` with a folder, or `None`.

    On Windows its suffix decides, and may be left out. Python 3.11's `which` knows neither.
    """
    if not IS_WINDOWS:
        return shutil.which(path)
    suffixes = [*filter(None, (os.environ.get("PATHEXT") or ".COM;.EXE;.BAT;.CMD").split(";"))]
    has_one = os.path.splitext(path)[1].upper() in map(str.upper, suffixes)
    return next(filter(os.path.isfile, [path] if has_one else [path + s for s in suffixes]), None)


def on_path(name: str) -> str | None:
    """An environment on Windows has no `python3`, so that stands for the running Python there."""
    return sys.executable if IS_WINDOWS and name == "python3" else shutil.which(name)


def how_to_make_runnable() -> str:
    remedy = "Give it a suffix in PATHEXT" if IS_WINDOWS else "Use chmod +x"
    return f"{remedy}, or name its interpreter first."


def command_line(words: Sequence[str]) -> str:
    """As the user's shell would take it."""
    return subprocess.list2cmdline(words) if IS_WINDOWS else shlex.join(words)


def remove_folder(folder: str | Path) -> None:
    """As far as that can be done. Windows deletes no file while it is read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    if os.path.isdir(folder) and not os.path.islink(folder):
        for parent, folders, files in os.walk(folder):
            for path in (parent, *(os.path.join(parent, name) for name in folders + files)):
                with suppress(OSError):
                    if not os.path.islink(path):
                        os.chmod(path, stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)
