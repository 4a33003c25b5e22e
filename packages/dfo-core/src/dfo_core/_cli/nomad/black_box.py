"""The program of a parameter file, and the roles of what it prints."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dfo_core._checks.parameters import suggestion
from dfo_core._cli.nomad.lines import Line, Lines
from dfo_core._cli.studies.input_files import missing
from dfo_core._cli.studies.program import SHELL_OPERATORS, refuse_missing_script
from dfo_core._cli.studies.tables import quoted
from dfo_core._problem.description import MOST_OUTPUTS, Output
from dfo_core._programs.batch_program import ROLES, BatchProgram
from dfo_core._programs.launcher import Launcher
from dfo_core._programs.paths import anchor, find_program, read_scratch
from dfo_core._programs.platforms import on_path, runnable

_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")


def read_roles(lines: Lines) -> tuple[str, ...]:
    if (line := lines.get("BB_OUTPUT_TYPE")) is None:
        return ("OBJ",)
    words = re.findall(r"[^\s()]+", " ".join(line.values).upper())
    roles = tuple(word.removesuffix("-R") for word in words)
    if len(roles) > MOST_OUTPUTS:
        raise line.error(f"has more outputs than the limit of {MOST_OUTPUTS}.")
    for role in roles:
        if role not in ROLES:
            raise line.error(f"{quoted(role)} is unknown. {suggestion(role, ROLES)}")
    if "OBJ" not in roles:
        raise line.error("has 0 objectives (OBJ), and must have one.")
    return roles


def name_outputs(roles: Sequence[str]) -> tuple[Output, ...]:
    """`obj`, or `obj0`, `obj1`, ...; `c0`, ... for constraints; `extra0`, ... for the others."""
    counts, outputs = Counter[str](), []
    for kind in map(ROLES.get, roles):
        stem = {"objective": "obj", "unused": "extra"}.get(kind or "", "c")
        name = f"{stem}{counts[stem]}"
        counts[stem] += 1
        outputs.append(
            Output(name if roles.count("OBJ") > 1 else stem, goal="minimize")
            if kind == "objective"
            else Output(name, upper=0.0)
            if kind == "ineq"
            else Output(name, equals=0.0 if kind == "eq" else None)
        )
    return tuple(outputs)


def read_black_box(
    lines: Lines, line: Line, roles: Sequence[str], folders: Sequence[Path]
) -> BatchProgram:
    """It runs in the problem's folder: the first of `folders` that has its files."""
    words = _read_words(line)
    found = [sum(os.path.isfile(folder / word) for word in words) for folder in folders]
    base = str(folders[found.index(max(found))])
    if _ASSIGNMENT.match(words[0]):
        words = ["env", *words]
    elif _is_bare_script(Path(base, words[0])):
        words = ["/bin/sh", *words]
    if not os.path.exists(path := Path(base, words[0])) and not (
        runnable(str(path)) or on_path(words[0])
    ):
        raise line.error(f"{words[0][:200]} is not on PATH, and in {base} it {missing(path)}")
    try:
        refuse_missing_script("".join(words[1:2]), base)
        argv = [find_program(words[0], base), *(anchor(word, {}, base) for word in words[1:])]
    except ValueError as error:
        raise line.error(str(error).removeprefix("argv: ")) from None
    scratch = None
    if (given := lines.get("TMP_DIR")) is not None:
        name = given.word().removeprefix("$")
        try:
            scratch = read_scratch(Path(base, name))
        except ValueError:
            raise given.error(f"{quoted(name)} is no folder that can be written to.") from None
    values_at = None if lines.flag("BB_REDIRECTION", True) else "file"
    return BatchProgram(
        words, argv, roles, Launcher(scratch=scratch, cwd=base), values_at, as_in_nomad=True
    )


def _read_words(line: Line) -> list[str]:
    """`$` keeps NOMAD from making a path of a word. It then hands the words to a shell."""
    first, *others = line.values
    if others and not (first.startswith("$") or all(word.startswith("$") for word in others)):
        raise line.error(
            "names several programs, which is not supported. Put one command's words in quotes."
        )
    if not (words := [_expanded(word) for value in line.values for word in value.split()]):
        raise line.error("is empty.")
    if operators := [word for word in words if word in (*SHELL_OPERATORS, ";")]:
        raise line.error(f"{operators[0]!r} needs a shell, and none is run. Put it in a script.")
    return words


def _expanded(word: str) -> str:
    # `$HOME/bin/simulate` lacks a `$` for NOMAD, and can mean nothing else.
    is_variable = (found := re.match(r"\$(\w+)/", word)) is not None and found[1] in os.environ
    return os.path.expanduser(os.path.expandvars(word if is_variable else word.removeprefix("$")))


def _is_bare_script(path: Path) -> bool:
    """NOMAD's shell runs an executable text without a `#!` line as a script of its own."""
    with suppress(OSError):
        if os.name == "posix" and path.is_file() and os.access(path, os.X_OK):
            with path.open("rb") as file:
                head = file.read(256)
            return b"\0" not in head and not head.startswith(b"#!")
    return False
