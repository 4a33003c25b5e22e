"""Checks a command's program and files, and makes them valid from any scratch folder."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from dfo_core._programs.platforms import how_to_make_runnable, on_path, runnable

PathName: TypeAlias = str | os.PathLike[str]


def read_scratch(scratch: Any) -> str | None:
    if scratch is None:
        return None
    folder = os.path.abspath(_as_text(scratch, "scratch"))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
        raise ValueError(f"scratch must be a folder that can be written to, not {folder!r}")
    return folder


def read_files(files: Any, scratch: str | None, base: str) -> dict[Path, Path]:
    """For each place in the scratch folder, the file or folder to copy there from `base`."""
    copies: dict[Path, Path] = {}
    for name in _as_list(files, "files"):
        source, place = Path(os.path.abspath(Path(base, name))), Path(os.path.normpath(name))
        if not name or not os.access(source, os.R_OK):
            raise ValueError(f"files: {name!r} does not exist or cannot be read")
        if Path(scratch or tempfile.gettempdir()).resolve().is_relative_to(source.resolve()):
            raise ValueError(f"files: {name!r} holds the scratch folders. Set scratch elsewhere.")
        if place.anchor or os.pardir in place.parts:
            place = Path(source.name)
        if copies.setdefault(place, source) != source:
            raise ValueError(f"files: {copies[place]} and {source} would both be {str(place)!r}")
    return copies


def copy_files(copies: dict[Path, Path], folder: str) -> None:
    for place, source in copies.items():
        target = folder / place
        if source.is_dir():
            try:
                shutil.copytree(source, target, ignore=_hidden_oddities, dirs_exist_ok=True)
            except shutil.Error as error:
                path, _, cause = error.args[0][0]
                if os.path.islink(path) and not os.path.exists(path):
                    cause = f"it is a link to {os.readlink(path)}, which does not exist"
                raise ValueError(f"files: {path} cannot be copied: {cause}.") from None
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source, target)


def _hidden_oddities(folder: str, names: list[str]) -> list[str]:
    """Editors mark an open file by a hidden link that leads nowhere."""
    paths = {name: Path(folder, name) for name in names if name.startswith(".")}
    return [name for name, path in paths.items() if not (path.is_file() or path.is_dir())]


def read_words(argv: Any) -> tuple[str, ...]:
    words = _as_list(argv, "argv")
    if not words:
        raise ValueError("argv is empty, but must begin with the program")
    return tuple(words)


def anchor(word: str, copies: dict[Path, Path], base: str) -> str:
    """An argument that was meant for the folder `base`, as it is to be given in a scratch folder.

    A folder needs a slash to count as a path, since `run` or `test` may be a subcommand.
    """
    path = os.path.join(base, word)
    is_path = os.path.isfile(path) or (os.path.isdir(path) and bool(os.path.dirname(word)))
    if not is_path or os.path.isabs(word):
        return word
    place = Path(word)
    is_copied = os.pardir not in place.parts and any(
        place.is_relative_to(target) and source == base / target
        for target, source in copies.items()
    )
    return word if is_copied else path


def find_program(name: str, base: str) -> str:
    """A program's absolute path, from the folder `base` or from `PATH`."""
    # Links stay as they are: a virtual environment's Python is known by its link.
    local = os.path.join(base, name)
    # The current folder comes first, as in NOMAD, even if its program lacks the right to run.
    is_local = _is_program(local) or os.path.dirname(name)
    found = runnable(local) or (None if is_local else on_path(name))
    if found is None and os.path.isfile(local):
        raise ValueError(f"argv: {local!r} is not executable. {how_to_make_runnable()}")
    if found is None and name and os.path.isdir(local):
        raise ValueError(f"argv: {local!r} is a folder, not a program")
    if found is None:
        advice = " There is no shell: give a list, with an item for each word." * (" " in name)
        raise ValueError(f"argv: the program {name!r} is neither on PATH nor in {base!r}.{advice}")
    program = str(Path(found).absolute())
    if os.name == "posix" and os.access(program, os.R_OK):
        _check_script(program)
    return program


def _is_program(path: str) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF"))


def _check_script(program: str) -> None:
    """The system's own errors for these faults would blame the wrong file, or none."""
    with open(program, "rb") as file:
        head = file.read(256)
    if b"\0" in head and not head.startswith(b"#!"):
        return
    line = head.partition(b"\n")[0]
    words = line[2:].split()
    if not line.startswith(b"#!") or not words:
        fault = "does not begin with a #! line. Add one, or name its interpreter first"
    elif line.endswith(b"\r"):
        fault = "has Windows line ends, which break its #! line"
    elif shutil.which(os.fsdecode(words[0])) is None:
        fault = f"needs the interpreter {os.fsdecode(words[0])!r}, which is missing"
    else:
        return
    raise ValueError(f"argv: the script {program!r} {fault}")


def _as_list(value: Any, name: str) -> list[str]:
    if isinstance(value, str | bytes | os.PathLike) or not isinstance(value, Iterable):
        value = [value]
    return [_as_text(item, name) for item in value]


def _as_text(item: Any, name: str) -> str:
    if not isinstance(item, str | os.PathLike):
        raise TypeError(f"{name} takes strings and paths, not {item!r}")
    text = os.fsdecode(item)
    if "\0" in text:
        raise ValueError(f"{name}: {text!r} has a null character")
    return text
