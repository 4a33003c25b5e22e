"""`dfo report`: what a journal holds, as text, as a table and as a page."""

import os
from argparse import Namespace
from pathlib import Path

from dfo_core._cli.commands.terminal import show
from dfo_core._cli.reports.csv_columns import csv_columns
from dfo_core._cli.reports.page import page
from dfo_core._cli.reports.run_record import read_record
from dfo_core._cli.reports.summary import summary
from dfo_core._cli.studies.input_files import missing
from dfo_core._journal.reader import is_journal
from dfo_core._results.csv_file import write_csv


def main(given: Namespace) -> int:
    named = path = Path(given.journal)
    if not os.path.exists(path):
        raise ValueError(f"{path}: {missing(path)}")
    if path.is_file() and not is_journal(path) and path.suffix != ".jsonl":
        path = path.with_suffix(".jsonl")
        if not path.exists():
            raise ValueError(f"{named}: is no journal, and has no {path.name} beside it.")
    for flag, name in (("--html", given.html), ("--csv", given.csv)):
        target = Path(name or "")
        if name is not None and not os.path.exists(target.parent):
            raise ValueError(f"{flag}: the folder {target.parent} {missing(target.parent)}")
        if is_journal(target) or (target.is_file() and target.samefile(named)):
            raise ValueError(f"{flag}: {name} is a journal or its study, and is not overwritten.")
    if (
        None not in (given.html, given.csv)
        and Path(given.html).resolve() == Path(given.csv).resolve()
    ):
        raise ValueError(f"--html and --csv are both {given.csv}. Give each its own file.")
    record = read_record(path)
    if given.csv is not None:
        write_csv(given.csv, csv_columns(record))
    if given.html is not None:
        Path(given.html).write_text(page(record), "utf-8", "backslashreplace")
    show(summary(record))
    return 0
