"""`dfo check`: one evaluation, with all that went into the program and came out."""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dfo_core._cli.commands.kept_folders import kept_folders
from dfo_core._cli.commands.resuming import describe_reuse, file_keywords
from dfo_core._cli.commands.solvers import prepare
from dfo_core._cli.commands.terminal import show, tell
from dfo_core._cli.reports.summary import aligned, spell_cell
from dfo_core._cli.study import Study
from dfo_core._problem.description import Description
from dfo_core._problem.outputs import Cell, EvaluationFailed
from dfo_core._problem.pieces import plain
from dfo_core._problem.study_values import cells_of, given_at
from dfo_core._programs.launcher import STDERR, STDIN, STDOUT, Task
from dfo_core._programs.number_formats import decode_text
from dfo_core._programs.platforms import command_line
from dfo_core._programs.template_program import TemplateProgram

# Of a longer file, the first and the last half of this many lines are shown.
_MOST_LINES, _LONGEST_LINE = 60, 200
_TITLES = {STDIN: "Standard input", STDOUT: "Standard output", STDERR: "Standard error"}


def main(given: Namespace) -> int:
    study = Study(given.study)
    files = file_keywords(study, None)
    run = prepare(study, given.solver, files)[1]
    setup, x = study._setup, run.space.x0
    try:
        task, inputs = study._task(x)
    except EvaluationFailed as failure:
        raise ValueError(f"{given.study}: the start fails: {failure}") from None
    description, lines = setup.description, dict[str, str]()
    rows = [
        [
            name,
            value if isinstance(value, str) else spell_cell(plain(value)),
            _formula(description, name),
        ]
        for name, value in (given_at(description, x) | inputs).items()
    ]
    show(f"{aligned([['Variable', 'Start', ''], *rows])}\n")
    _show_input(study, task)
    with kept_folders(files["journal"], setup.program.launcher.scratch) as kept:
        began = time.monotonic()
        try:
            values = study._run(task, inputs, str(kept.held / "check"), lines)
        except (EvaluationFailed, ValueError) as failure:
            reason = f"{failure} {setup.hint}".rstrip()
            raise ValueError(f"{given.study}: the start fails: {reason}") from None
        finally:
            seconds = time.monotonic() - began
            _show_output(kept.held / "check", task)
            if kept.keep("check", kept.root / "check"):
                show(f"All its files are in {kept.root / 'check'}\n")
    show(aligned(_output_rows(description, cells_of(description, values), lines)))
    show(f"\nThe evaluation took {seconds:.3g} s.")
    for note in [*setup.notes, *describe_reuse(run)]:
        tell(f"{given.study}: {note}")
    return 0


def _formula(description: Description, name: str) -> str:
    return f"= {description.formulas[name]}" if name in description.formulas else ""


def _output_rows(
    description: Description, cells: Sequence[Cell], lines: dict[str, str]
) -> list[list[str]]:
    """Each value with what is asked of it, and with its formula or the line that it is from."""
    pairs, rows = list(zip(description.outputs, cells, strict=True)), []
    for output, cell in pairs:
        origin = _formula(description, output.base) or lines.get(output.base, "")
        rows.append(
            [output.name, spell_cell(cell), output.demands, "", origin * (not output.index)]
        )
    critical = np.array([output.critical(np.atleast_1d(cell)) for output, cell in pairs])
    for limit in description.limits():
        if limit.excess(critical) > (description.outputs[limit.output].tolerance or 0):
            rows[limit.output][3] = "violated"
    return [["Output", "Value", "", "", "From" * any(row[-1] for row in rows)], *rows]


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
    commands = (command_line([*s.argv, *filter(None, [task.last_argument])]) for s in task.steps)
    show("".join(f"Ran: {command}\n" for command in commands))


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
