"""The fingerprint of a program: its words, and the contents of the files that it is given."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dfo_core._journal.digests import Input, digest_of
from dfo_core._journal.input_files import file_digest, files_below, is_bystander
from dfo_core._programs.number_formats import to_number

# A folder that argv names by its absolute path may be a whole disk.
_MOST_FILES = 1000
LIST_OF_FILES = "the list of files"
# Of a file that is there, and is no input.
IGNORED = Input("", is_ignored=True)
# Where a shell's script begins another command, and what may stand before its program.
_COMMAND = re.compile(r"(?:^|[;&|\n(])\s*(?:(?:\w+=\S*|env|exec|nice|time|nohup)\s+)*([\w.+-]+)")


def argv_inputs(words: Sequence[str], anchored: Sequence[str]) -> dict[str, Input]:
    """`words` are as the user gave them, and `anchored` as the program gets them."""
    program = file_digest(anchored[0]) or digest_of(os.path.basename(words[0]))
    inputs = {"the program": Input(program), "the length of argv": Input(str(len(words)))}
    for i, (word, path) in enumerate(zip(words[1:], anchored[1:], strict=True), 1):
        # Only numbers are kept readable, since a word may be a password.
        inputs[f"argv[{i}]"] = Input(digest_of(word) if to_number(word) is None else word)
        if path != word:
            inputs |= _contents(Path(word), Path(path))
        elif os.path.isabs(named := word if os.path.isabs(word) else word.partition("=")[2]):
            inputs |= _shared_contents(named)
    return inputs | _wrapped_programs(anchored[1:])


def list_of_files(names: Iterable[str]) -> Input:
    """It stands for all files too, so that one which is deleted counts as changed."""
    return Input(digest_of(sorted(names)), covers="the file ")


def _wrapped_programs(words: Sequence[str]) -> dict[str, Input]:
    """Those on `PATH` that arguments name, as they do behind `env`, `mpirun` or `sh -c`."""
    inputs, folders = {}, None
    for word in words:
        folders = word.removeprefix("PATH=") if word.startswith("PATH=") else folders
        for name in _COMMAND.findall(word):
            if (path := shutil.which(name, path=folders)) and (digest := file_digest(path)):
                inputs[f"the program {name}"] = Input(digest)
    return inputs


def copied_inputs(copies: dict[Path, Path]) -> dict[str, Input]:
    inputs = {LIST_OF_FILES: list_of_files(map(Path.as_posix, copies))}
    for place, source in copies.items():
        inputs |= _contents(place, source)
    return inputs


def _contents(place: Path, source: Path) -> dict[str, Input]:
    """New files do not count in the current folder, where results and logs gather."""
    inputs, is_folder = {}, source.is_dir()
    for path in files_below(str(source)):
        name = f"the file {(place / os.path.relpath(path, source)).as_posix()}"
        if is_folder and is_bystander(path):
            inputs[name] = IGNORED
        elif (digest := file_digest(path)) is not None:
            inputs[name] = Input(digest, is_file=True, may_vary=is_folder)
    if is_folder and not Path.cwd().is_relative_to(source.resolve()):
        listing = Input(
            digest_of(sorted(k for k, v in inputs.items() if v is not IGNORED)),
            is_file=True,
            may_vary=True,
        )
        inputs[f"the list of the folder {place.as_posix()}"] = listing
    return inputs


def _shared_contents(path: str) -> dict[str, Input]:
    """An absolute path may as well be where the program puts a log or its results."""
    if os.path.isdir(path):
        digest = digest_of(list(islice(_stamps(path), _MOST_FILES)))
        return {f"the folder {path}": Input(digest, is_binding=False, is_file=True, may_vary=True)}
    found = file_digest(path) if os.path.isfile(path) else None
    return {} if found is None else {f"the file {path}": Input(found, is_file=True, may_vary=True)}


def _stamps(folder: str) -> Iterator[tuple[str, int, float]]:
    for path in files_below(folder):
        with suppress(OSError):
            if not is_bystander(path):
                yield path, os.path.getsize(path), os.path.getmtime(path)
