"""The fingerprint of a program: its words, and the contents of the files that it is given."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dfo_core._journal.digests import Input, digest_of
from dfo_core._journal.input_files import file_digest, files_below, is_bystander
from dfo_core._programs.number_formats import to_number

# A folder that argv names by its absolute path may be a whole disk.
_MOST_FILES = 1000
LIST_OF_FILES = "the list of files"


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
    return inputs


def copied_inputs(copies: dict[Path, Path]) -> dict[str, Input]:
    inputs = {LIST_OF_FILES: Input(digest_of(sorted(map(Path.as_posix, copies))))}
    for place, source in copies.items():
        inputs |= _contents(place, source)
    return inputs


def _contents(place: Path, source: Path) -> dict[str, Input]:
    """New files do not count in the current folder, where results and logs gather."""
    inputs, is_folder = {}, source.is_dir()
    for path in files_below(str(source)):
        if not (is_folder and is_bystander(path)) and (digest := file_digest(path)) is not None:
            name = (place / os.path.relpath(path, source)).as_posix()
            inputs[f"the file {name}"] = Input(digest, is_file=True, may_vary=is_folder)
    if is_folder and not Path.cwd().is_relative_to(source.resolve()):
        listing = Input(digest_of(sorted(inputs)), is_file=True, may_vary=True)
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
