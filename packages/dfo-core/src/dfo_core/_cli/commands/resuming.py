"""Which journal a study's run goes on from, what it reuses, and the journal's errors reworded."""

import os
from pathlib import Path
from typing import Any

from dfo_core._cli.reports.run_record import RunRecord, read_record
from dfo_core._cli.reuse.earlier_rows import read_earlier
from dfo_core._cli.study import Study
from dfo_core._problem.description import Description, base_name
from dfo_core._run.driver import Run

# The solvers speak to a caller in Python.
_REWORDED = {
    "Give journal another path, or accept_changes=True if its values still hold.": (
        "Delete it or give another --journal to start anew, or --accept-changes if its values hold."
    ),
    "Give journal another path.": "Give another --journal.",
    "holds the values of another function": "is of another study",
    ", close its AskTell, or look at it with dfo_core.read_journal": ", or see dfo report",
}


def file_keywords(study: Study, name: str | None) -> dict[str, Any]:
    """The `journal`, which has this `name` if one is given, and any `reuse`.

    Beside the study's own list, the journals from before a variable was added are reused.
    """
    keywords, variables = study._setup.keywords, study._setup.description.variables
    journal = Path(name or keywords.get("journal") or Path(study._name).with_suffix(".jsonl"))
    journal, reuse = journal.expanduser(), list(keywords.get("reuse") or ())
    for path in (_before(journal, one.name) for one in variables if one.was is not None):
        if os.path.isfile(path) and Path(os.path.abspath(path)) not in reuse:
            reuse.append(path)
    return {"journal": journal} | ({"reuse": reuse} if reuse else {})


def examine(journal: Path, study: Study) -> tuple[int, Path | None]:
    """The count of evaluations to resume from; or a new name for a journal that lacks a variable.

    Raises `ValueError` if it has other names than the study, which would change their meaning.
    """
    if not os.path.isfile(journal):
        return 0, None
    try:
        record = read_record(journal)
    except ValueError as error:
        raise ValueError(reworded(str(error))) from None
    if not record.count or not (change := _change(record, study._setup.description)):
        return record.count, None
    refusal = f"{study._name}: the journal {journal} {change}. Delete it or give another --journal."
    if not record.is_named or record.is_running:
        raise ValueError(refusal)
    try:
        read_earlier(journal, study._setup, {})
    except ValueError as error:
        raise ValueError(f"{refusal} It cannot be reused, since it {error}") from None
    old = {one.name for one in record.description.variables}
    added = [name for name in study.variables if name not in old]
    if added and not os.path.lexists(new_name := _before(journal, added[0])):
        return 0, new_name
    raise ValueError(f"{refusal} To keep its evaluations, rename it and list it in reuse.")


def describe_reuse(run: Run) -> list[str]:
    """A sentence for each file that the run reuses."""
    return [
        f"Reusing {source.count} evaluations of {source.name}."
        + " None has worked at values that the variables may take." * (source.best is None)
        for source in run.earlier.sources
    ]


def reworded(message: str) -> str:
    for old, new in _REWORDED.items():
        message = message.replace(old, new)
    return message


def _before(journal: Path, variable: str) -> Path:
    return journal.parent / f"{journal.stem}.before-{variable}.jsonl"


def _change(record: RunRecord, study: Description) -> str | None:
    if not record.is_named:
        return "is of a function in Python"
    for kind in ("variables", "outputs"):
        old, new = (
            [one.name for one in getattr(d, kind) if base_name(one.name) not in d.formulas]
            for d in (record.description, study)
        )
        if old != new:
            return f"has other {kind}, or another order: {', '.join(old)[:300]}"
    for was, now in zip(record.description.variables, study.variables, strict=True):
        if list(now.options[: len(was.options) or None]) != list(was.options):
            return f"has other choices for {now.name}, or another order"
    return None
