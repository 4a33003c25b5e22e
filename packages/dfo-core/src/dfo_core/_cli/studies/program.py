"""The table `[program]` of a study."""

import math
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from dfo_core._cli.studies.input_files import MOST_TEMPLATE_BYTES, missing, read_bytes
from dfo_core._cli.studies.outputs import scratch_name
from dfo_core._cli.studies.tables import Table, is_list
from dfo_core._journal.input_files import is_bystander
from dfo_core._problem.description import Description
from dfo_core._programs.launcher import MAX_OUTPUT, STDIN, Launcher
from dfo_core._programs.output_reader import OutputReader
from dfo_core._programs.paths import anchor, find_program, read_files, read_scratch
from dfo_core._programs.template import Template
from dfo_core._programs.template_program import TemplateProgram

KEYS = ("run", "templates", "stdin", "files", "timeout", "max_output", "scratch")
# Of the folder beside a journal, in which the command keeps some of the program's folders.
KEPT_SUFFIX = ".runs"
SHELL_OPERATORS = ("<", ">", ">>", "2>", "2>&1", "&>", "|", "||", "&&")
_MOST_TEMPLATES = _MOST_STEPS = 100
_SCRIPT = re.compile(r"[\w./][\w./-]*\.(?:py|sh|pl|rb|jl|js|R|m|tcl|lua)")


def read_program(
    table: Table,
    description: Description,
    readers: list[OutputReader],
    derived: Mapping[str, bool],
    study: Path,
    reused: Collection[Path],
) -> TemplateProgram:
    """`study` is the absolute path of the study's file, or of where that would be.

    `derived` says of each derived number whether it is an integer. `reused` files are no input.
    """
    base, variables = str(study.parent), description.variables
    is_whole: dict[str, bool | None] = {
        one.name: one.integer or (one.step > 0 and one.step.is_integer()) for one in variables
    }
    for one in (one for one in variables if one.options):
        is_whole[one.name] = None
        for key, row in one.properties.items():
            kinds = {type(value) for value in row}
            is_whole[f"{one.name}.{key}"] = None if str in kinds else float not in kinds
    integers = {one.name for one in variables if one.integer} | {k for k in derived if derived[k]}
    integers |= {name for name in is_whole.keys() - {v.name for v in variables} if is_whole[name]}
    is_whole |= dict.fromkeys(derived, True)  # Each of its values is checked.
    templates = _read_templates(table, is_whole, study.parent)
    with table.about("scratch"):
        scratch = read_scratch(Path(base, table.text("scratch")) if "scratch" in table else None)
    copies, others = _read_copies(table, scratch, study, reused)
    own = {*templates, *(one.source for one in readers)}
    _refuse_folders(own, copies)
    tables = _step_tables(table)
    words = [one.texts(key) for one, key in tables]
    steps = [_read_argv(*one, is_whole, own, copies, base, i > 0) for i, one in enumerate(tables)]
    filled = [*templates.values(), *(w for argv in steps for w in argv if isinstance(w, Template))]
    given = description.with_uses(name for template in filled for name in template.names)
    used = given | description.with_uses(one.base for one in description.outputs)
    if unused := [one.name for one in variables if used.isdisjoint(one.inputs(0.0))]:
        raise ValueError(
            f"variables.{unused[0]}: is unused, since neither a template nor program.run has the "
            f"placeholder {{{{{unused[0]}}}}}."
        )
    shared = [
        path
        for step, argv in zip(words, steps, strict=True)
        for word, path in zip(step[1:], argv[1:], strict=True)
        if isinstance(path, str) and path != word
    ]
    limits = (
        table.positive("timeout", math.inf, True),
        int(table.positive("max_output", MAX_OUTPUT)),
    )
    return TemplateProgram(
        integers,
        words,
        table.texts("files"),
        others,
        {name: text for name, text in description.formulas.items() if name in given},
        steps,
        templates,
        readers,
        frozenset(description.needed),
        Launcher(*limits, scratch, copies, shared),
    )


def _step_tables(table: Table) -> list[tuple[Table, str]]:
    """For each step, a table and the key of its words, so that an error names the step."""
    given = table.entries.get("run")
    if given is None or not (is_list(given) and any(map(is_list, given))):
        return [(table, "run")]
    if not all(map(is_list, given)) or len(given) > _MOST_STEPS:
        raise table.error("run", f"must be a list of words, or of up to {_MOST_STEPS} such lists.")
    steps = {f"run, step {number}": words for number, words in enumerate(given, 1)}
    return [(Table(table.path, steps), key) for key in steps]


def refuse_missing_script(word: str, base: str) -> None:
    """Of a program's first argument. Other words that name no file may be names of its outputs."""
    if _SCRIPT.fullmatch(word) and not os.path.exists(path := Path(base, word)):
        raise ValueError(f"{word} {missing(path)}")


def _read_templates(
    table: Table, is_whole: Mapping[str, bool | None], base: Path
) -> dict[str, Template]:
    given = Table(table.key("templates"), table.entries.get("templates", {}))
    if len(given.entries) > _MOST_TEMPLATES:
        raise table.error("templates", f"there are more than the limit of {_MOST_TEMPLATES}.")
    sources = {STDIN: (table, "stdin")} if "stdin" in table else {}
    for key, source in given.entries.items():
        if isinstance(source, Mapping):
            raise given.error(key, 'put a file\'s name in quotes, as in "deck.txt" = "deck.in".')
        if sources.setdefault(scratch_name(given, key, key), (given, key))[1] != key:
            raise given.error(key, "another template fills the same file.")
    templates = {}
    for target, (owner, key) in sources.items():
        with owner.about(key, name := owner.text(key)):
            templates[target] = Template(read_bytes(base / name, MOST_TEMPLATE_BYTES), is_whole)
    return templates


def _read_copies(
    table: Table, scratch: str | None, study: Path, reused: Collection[Path]
) -> tuple[dict[Path, Path], list[str]]:
    """The study's own folder stands for what is in it, less the optimisation's own files.

    Returns the copies, and the names of those others.
    """
    names, others = list[str](), list[str]()
    for name in table.texts("files"):
        path = study.parent / name
        if not os.path.exists(path):
            raise table.error("files", f"{name} {missing(path)}")
        if name and path.samefile(study.parent):
            for one in sorted(path.iterdir()):
                (names if _is_input(one, [study, *reused]) else others).append(one.name)
        elif name and study.resolve().is_relative_to(path.resolve()):
            raise table.error("files", f"{name} holds the study's folder. List what is needed.")
        else:
            names.append(name)
    with table.about("files"):
        return read_files(names, scratch, str(study.parent)), [n for n in others if n not in names]


def _is_input(path: Path, others: Collection[Path]) -> bool:
    if path.name.startswith(".") or path in others:
        return False
    if path.is_dir():
        return path.suffix != KEPT_SUFFIX
    return path.is_file() and not is_bystander(str(path))


def _refuse_folders(own: Collection[str], copies: dict[Path, Path]) -> None:
    """`own` are the files that are filled or read."""
    parents = {parent for path in (*map(Path, own), *copies) for parent in path.parents}
    for name in own:
        if Path(name) in parents or (Path(name) in copies and copies[Path(name)].is_dir()):
            raise ValueError(f"program: {name} would be both a file and a folder.")


def _read_argv(
    table: Table,
    key: str,
    is_whole: Mapping[str, bool | None],
    own: Collection[str],
    copies: dict[Path, Path],
    base: str,
    is_later: bool,
) -> list[str | Template]:
    """A word that names one of the scratch folder's `own` files is left to mean that one.

    The program or script of a step that `is_later` may be made by an earlier one.
    """
    if not (words := table.texts(key)):
        raise table.error(key, 'is missing or empty. List its words, as in ["ngspice", "-b"].')
    if operators := [word for word in words if word in SHELL_OPERATORS]:
        raise table.error(
            key,
            f"{operators[0]!r} needs a shell, and none is run. Give the input as program.stdin; "
            "patterns read the standard output.",
        )
    with table.about(key):
        is_filled = os.path.normpath(words[0]) in own
        is_filled |= is_later and words[0].startswith("./") and not Path(base, words[0]).exists()
        program = os.path.join(os.curdir, words[0]) if is_filled else find_program(words[0], base)
    argv: list[str | Template] = [program]
    for word in words[1:]:
        try:
            template = Template(os.fsencode(word), is_whole)
        except ValueError as error:
            raise table.error(key, str(error).partition(": ")[2]) from None
        is_own = os.path.normpath(word) in own
        if len(argv) == 1 and not (is_later or is_own or template.names or Path(word) in copies):
            with table.about(key):
                refuse_missing_script(word, base)
        argv.append(template if template.names else word if is_own else anchor(word, copies, base))
    return argv
