"""Keeps the program's folders of the best point and of the first failures, beside the journal."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dfo_core._cli.commands.terminal import explain, tell
from dfo_core._cli.studies.program import KEPT_SUFFIX
from dfo_core._programs.platforms import remove_folder
from dfo_core._programs.process import watchdog

FAILURES = 3
# In noise a solver may return to an earlier point, so the latest folders are held until the end.
_MOST_HELD, _MOST_HELD_BYTES = 500, 2**28
_KEY_FILE, _FAILURE_FILE = ".dfo_key", "dfo_failure.txt"


class KeptFolders:
    """Each evaluation, in any process, leaves its folder in `held` under the key of its point.

    This copies those that are to be kept into `root`.
    """

    def __init__(self, root: Path, held: Path) -> None:
        self.root, self.held, self.best = root, held, root / "best"
        self._sizes: dict[str, int] = {}
        self._best_key = key_in(self.best)
        self._has_warned = False

    def clear(self) -> None:
        """Of the folders of an earlier journal."""
        for folder in (self.best, *self.failures()):
            remove_folder(folder)
        self._best_key = None

    def keep(self, key: str, target: Path, note: tuple[str, str] | None = None) -> bool:
        """`note` is the name and text of a further file. A failure does not end the run."""
        if not (self.held / key).exists():
            return False
        try:
            remove_folder(target)
            shutil.copytree(self.held / key, target, symlinks=True, copy_function=_link_or_copy)
            if note is not None:
                (target / note[0]).write_text(note[1], "utf-8", "backslashreplace")
        except OSError as error:
            if not self._has_warned:
                tell(f"warning: the program's folders cannot be kept: {explain(error)[:300]}")
            self._has_warned = True
            return False
        return True

    def add_failure(self, key: str, reason: str) -> None:
        if free := [folder for folder in self._failed() if not folder.exists()]:
            self.keep(key, free[0], (_FAILURE_FILE, f"{reason}\n"))
        remove_folder(self.held / key)

    def add(self, key: str, best: str) -> None:
        """Take the folder of a point that worked. `best` is the key of the run's point now."""
        if (self.held / key).exists():
            self._sizes[key] = _size(self.held / key)
        self.choose(best)
        while len(self._sizes) > _MOST_HELD or sum(self._sizes.values()) > _MOST_HELD_BYTES:
            del self._sizes[oldest := next(iter(self._sizes))]
            remove_folder(self.held / oldest)

    def choose(self, key: str) -> None:
        if key != self._best_key and self.keep(key, self.best, (_KEY_FILE, key)):
            self._best_key = key

    def failures(self) -> list[Path]:
        return [folder for folder in self._failed() if folder.exists()]

    def _failed(self) -> list[Path]:
        return [self.root / f"failed-{number}" for number in range(1, FAILURES + 1)]


@contextmanager
def kept_folders(journal: Path, scratch: str | None) -> Iterator[KeptFolders]:
    """Those that are only held are gone afterwards, even if Python is killed."""
    root = journal.with_name(f"{journal.name.removesuffix('.jsonl')}{KEPT_SUFFIX}")
    with (
        tempfile.TemporaryDirectory(prefix="dfo-", dir=scratch, ignore_cleanup_errors=True) as held,
        watchdog(f"DFO_RUN_{uuid.uuid4().hex}", held),
    ):
        yield KeptFolders(root, Path(held))


def key_in(folder: Path) -> str | None:
    """That of the point whose kept folder it is."""
    with suppress(OSError, ValueError):
        return (folder / _KEY_FILE).read_text()
    return None


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        if os.path.isfile(source):
            shutil.copy2(source, target)


def _size(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        with suppress(OSError):
            size += sum(os.lstat(os.path.join(parent, name)).st_size for name in names)
    return size
