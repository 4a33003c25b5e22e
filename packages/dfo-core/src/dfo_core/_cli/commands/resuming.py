"""Whether a journal belongs to a study, and the journal's own errors in the command's words."""

import os
from pathlib import Path

from dfo_core._cli.reports.run_record import RunRecord, read_record
from dfo_core._cli.study import Study
from dfo_core._problem.description import Description

# The solvers speak to a caller in Python.
_REWORDED = {
    "Give journal another path, or accept_changes=True if its values still hold.": (
        "Delete it or give another --journal to start anew, or --accept-changes if its values hold."
    ),
    "Give journal another path.": "Give another --journal.",
    "holds the values of another function": "is of another study",
    ", close its AskTell, or look at it with dfo_core.read_journal": ", or see dfo report",
}


def count_known(journal: Path, study: Study) -> int:
    """Count the journal's evaluations. Other names would change their meaning."""
    if not os.path.isfile(journal):
        return 0
    try:
        record = read_record(journal)
    except ValueError as error:
        raise ValueError(reworded(str(error))) from None
    if record.count and (change := _change(record, study._setup.description)):
        raise ValueError(
            f"{study._name}: the journal {journal} {change}. Delete it or give another --journal."
        )
    return record.count


def _change(record: RunRecord, study: Description) -> str | None:
    if not record.is_named:
        return "is of a function in Python"
    names = [one.name for one in record.description.variables]
    if names != [one.name for one in study.variables]:
        return f"has other variables, or another order: {', '.join(names)[:300]}"
    old, new = ([one.name for one in each.outputs] for each in (record.description, study))
    return None if old == new else f"has other outputs, or another order: {', '.join(old)[:300]}"


def reworded(message: str) -> str:
    for old, new in _REWORDED.items():
        message = message.replace(old, new)
    return message
