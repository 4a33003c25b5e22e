"""`dfo check`: one evaluation, with all that went into the program and came out."""

import shlex
import time
from argparse import Namespace
from pathlib import Path

from dfo_core._cli.commands.kept_folders import kept_folders
from dfo_core._cli.commands.resuming import describe_reuse, file_keywords
from dfo_core._cli.commands.solvers import prepare
from dfo_core._cli.commands.terminal import show, tell
from dfo_core._cli.reports.summary import aligned, spell
from dfo_core._cli.study import Study
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT, Task
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.template_program import TemplateProgram

# Of a longer file, the first and the last half of this many lines are shown.
_MOST_LINES, _LONGEST_LINE = 60, 200
_TITLES = {STDIN: "Standard input", STDOUT: "Standard output", STDERR: "Standard error"}


def main(given: Namespace) -> int:
    study = Study(given.study)
    files = file_keywords(study, None)
    run = prepare(study, given.solver, files)[1]
    setup, x = study._setup, run.space.x0
    description, task = setup.description, setup.program.task(x)
    rows = [[one.name, spell(value)] for one, value in zip(description.variables, x, strict=True)]
    show(f"{aligned([['Variable', 'Start'], *rows])}\n")
    _show_input(study, task)
    with kept_folders(files["journal"], setup.program.launcher.scratch) as kept:
        began = time.monotonic()
        try:
            values = setup.program.values(task, str(kept.held / "check"))
        except (EvaluationFailed, ValueError) as failure:
            raise ValueError(f"{given.study}: the start fails: {failure}") from None
        finally:
            seconds = time.monotonic() - began
            _show_output(kept.held / "check", task)
            if kept.keep("check", kept.root / "check"):
                show(f"All its files are in {kept.root / 'check'}\n")
    rows = [
        [o.name, spell(v), o.demands, ""] for o, v in zip(description.outputs, values, strict=True)
    ]
    for limit in description.limits():
        if limit.excess(values) > 0:
            rows[limit.output][-1] = "violated"
    show(aligned([["Output", "Value", "", ""], *rows]))
    show(f"\nThe evaluation took {seconds:.3g} s.")
    for note in [*setup.notes, *describe_reuse(run)]:
        tell(f"{given.study}: {note}")
    return 0


def _show_input(study: Study, task: Task) -> None:
    program = study._setup.program
    for name, contents in task.files.items():
        lines = list(enumerate(_lines(contents), 1))
        title = _TITLES.get(name, f"Wrote {name}")
        if isinstance(program, TemplateProgram) and len(lines) > _MOST_LINES:
            before = set(_lines(program.templates[name].source))
            lines = [(number, line) for number, line in lines if line not in before]
            title += ", with these lines filled"
        _show_lines(title, lines)
    show(f"Ran: {shlex.join([*task.argv, *filter(None, [task.last_argument])])}\n")


def _show_output(folder: Path, task: Task) -> None:
    for name in (STDOUT, STDERR, *task.wanted):
        path = folder / name
        if path.is_file() and (name == STDOUT or path.stat().st_size):
            lines = list(enumerate(_lines(path.read_bytes()), 1))
            _show_lines(_TITLES.get(name, f"The program wrote {name}"), lines)


def _lines(contents: bytes) -> list[str]:
    return decode_text(contents).splitlines()


def _show_lines(title: str, lines: list[tuple[int, str]]) -> None:
    half = _MOST_LINES // 2
    shown = lines if len(lines) <= _MOST_LINES else lines[:half] + lines[-half:]
    rows = [
        f"{n:6} | {line[:_LONGEST_LINE]}{'...' * (len(line) > _LONGEST_LINE)}" for n, line in shown
    ]
    if len(shown) < len(lines):
        rows.insert(half, f"{'...':>6}")
    show("\n".join([f"{title}:", *(rows or ["  (nothing)"]), ""]))
