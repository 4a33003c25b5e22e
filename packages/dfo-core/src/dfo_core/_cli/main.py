"""The `dfo` command's arguments. NumPy and SciPy load only after them, so that help is quick."""

import argparse
import difflib
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

BAD_INPUT, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser, commands = _parsers()
    try:
        if not words:
            parser.print_help(sys.stderr)
            return BAD_INPUT
        if words[0] not in commands and not words[0].startswith("-"):
            parser.error(f"unknown command {words[0]!r}{_nearest(words[0], list(commands))}")
        given, unknown = parser.parse_known_args(words)
        if unknown:
            command = commands[given.command]
            options = [
                word
                for word in command.format_usage().replace("[", " ").replace("]", " ").split()
                if word[:2] == "--"
            ]
            command.error(f"unknown argument {unknown[0]!r}{_nearest(unknown[0], options)}")
    except SystemExit as end:
        return int(end.code or 0)
    try:
        from dfo_core._cli.commands.terminal import reporting_errors  # noqa: PLC0415

        module = importlib.import_module(f"dfo_core._cli.commands.{given.command}")
        with reporting_errors():
            return int(module.main(given))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _nearest(word: str, choices: list[str]) -> str:
    near = difflib.get_close_matches(word.partition("=")[0], choices, 1)
    return "".join(f" (did you mean {choice!r}?)" for choice in near)


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="dfo",
        description="Optimise a simulator that a study file or a NOMAD parameter file describes.",
        epilog="The exit status is 2 for bad input.",
    )
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summaries = {
        "check": "evaluate the start once; show the files written, the output and the values read",
        "run": "optimise, or resume from the journal",
        "report": "show a journal's best point, active limits and failures, also during a run",
    }
    commands = {
        name: group.add_parser(name, help=text, description=f"{text.capitalize()}.")
        for name, text in summaries.items()
    }
    check, run, report = commands.values()
    for command in (check, run):
        command.add_argument("study", help="a study in TOML, or a parameter file of NOMAD's")
        command.add_argument("--solver", metavar="NAME", help="by default the study's, or log_ds")
    run.epilog = (
        "The exit status is 0 if the returned point is feasible, 1 if it is not, 2 for bad input "
        "and 130 after Ctrl-C."
    )
    add = run.add_argument
    add("--maxfev", type=int, metavar="N", help="the most evaluations, with those in the journal")
    add("--workers", type=int, metavar="N", help="evaluations at once; -1 for one per CPU")
    add("--journal", metavar="FILE", help="by default the study's path with the suffix .jsonl")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--accept-changes", action="store_true", help="resume although the program has changed")
    add("--retry-failed", action="store_true", help="evaluate the journal's failed points again")
    add = report.add_argument
    add("journal", help="a journal, or the study that it lies beside")
    add("--html", metavar="FILE", help="write one self-contained page with charts")
    add("--csv", metavar="FILE", help="write a row per evaluation and a column per name")
    return parser, commands
