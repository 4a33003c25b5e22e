"""`dfo run`: optimises a study, or resumes it from its journal."""

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dfo_core._cli.commands.kept_folders import KeptFolders, kept_folders, key_in
from dfo_core._cli.commands.resuming import describe_reuse, examine, file_keywords, reworded
from dfo_core._cli.commands.run_observer import RunObserver
from dfo_core._cli.commands.solvers import in_study_terms, prepare
from dfo_core._cli.commands.terminal import explain, show, tell
from dfo_core._cli.nomad.result_files import write_rows
from dfo_core._cli.reports.run_record import RunRecord, read_record
from dfo_core._cli.reports.sensitivity import sensitivity_of
from dfo_core._cli.reports.summary import summary
from dfo_core._cli.studies.setup import Setup
from dfo_core._cli.study import Study, key_of
from dfo_core._journal.run_notes import Ending
from dfo_core._problem.failures import FailedStartError, plain
from dfo_core._problem.outputs import Cell
from dfo_core._results.result import Result

_INFEASIBLE, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(given: Namespace) -> int:
    study = Study(given.study)
    setup, flags = study._setup, ("maxfev", "workers", "accept_changes", "retry_failed")
    chosen = {key: v for key in flags if (v := getattr(given, key)) is not None and v is not False}
    solver, options, known, notes = _open(study, given, chosen)
    journal = options["journal"]
    if setup.program.launcher.cwd and given.workers not in (None, 1):
        notes.append("As in NOMAD, all workers run in one folder. They must not share work files.")
    is_quiet = not options.get("progress", options.get("disp", True))
    with kept_folders(journal, setup.program.launcher.scratch) as kept:
        observer = RunObserver(setup, kept, known, notes, is_quiet)
        options |= {"progress": observer, "disp": None}
        result, error = _solve(solver, study._keeping(kept.held), options, observer, kept)
    has_point = observer.ending is not None and math.isfinite(observer.ending.fun)
    if result is not None and (ending := observer.ending) and (has_point or error is None):
        record = _conclude(result, ending, setup, journal)
        show(
            _as_json(record, ending)
            if given.json
            else summary(record) + _places(record, kept, setup)
        )
        if error is None:
            return 0 if ending.feasible else _INFEASIBLE
    if isinstance(error, KeyboardInterrupt):
        tell("Interrupted. The same command resumes the run.")
        return _INTERRUPTED
    assert error is not None
    tell(f"{given.study}: {_explain(error, study, kept)}")
    return _BAD_INPUT


def _open(
    study: Study, given: Namespace, chosen: dict[str, Any]
) -> tuple[Any, dict[str, Any], int, list[str]]:
    """Check all input. Returns the solver, its keywords, the journal's count and notes to tell."""
    files = file_keywords(study, given.journal)
    solver, run = prepare(study, given.solver, chosen | files)
    known, new_name = examine(journal := files["journal"], study)
    if new_name is not None:
        # Nothing is renamed for a solver that refuses the rows.
        prepare(study, given.solver, chosen | {"journal": new_name, "reuse": [journal]})
        journal.rename(new_name)
        tell(f"{journal} is from before a variable was added. It is kept as {new_name}.")
        return _open(study, given, chosen)
    notes = [f"{given.study}: {note}" for note in study._setup.notes] + describe_reuse(run)
    notes += [f"Resuming from {journal}, which has {known} evaluations."] * bool(known)
    return solver, study.options | chosen | files, known, notes


def _solve(
    solver: Any, study: Study, options: dict[str, Any], observer: RunObserver, kept: KeptFolders
) -> tuple[Result | None, BaseException | None]:
    """The result so far if there is any, and what ended the run early."""
    result: Result | None = None
    with warnings.catch_warnings(), closing(observer):
        warnings.showwarning = lambda text, *_, **__: tell(
            f"warning: {in_study_terms(str(text), study)}"
        )
        try:
            result = solver(study, study.x0, **options)
        except (KeyboardInterrupt, OSError, TypeError, ValueError) as error:
            result = getattr(error, "dfo_result", None)
            if result is not None and len(result.history) and isinstance(error, ValueError):
                kept.add_failure(key_of(result.history[-1].x), _reason(error))
            return result, error
        finally:
            if observer.ending is not None and math.isfinite(observer.ending.fun):
                kept.choose(key_of(np.array(observer.ending.x)))
    return result, None


def _conclude(result: Result, ending: Ending, setup: Setup, journal: Path) -> RunRecord:
    """Read the run's record, and write NOMAD's files. No error may hide the result."""
    record = RunRecord(journal, setup.description, result.history, {}, ending)
    try:
        record = read_record(journal, ending)
        outputs = len(setup.description.outputs)
        write_rows(
            setup.history_file,
            zip(record.x.tolist(), record.outputs.tolist(), strict=True),
            outputs,
        )
        if record.front:
            rows = zip(
                record.x[record.front].tolist(), record.outputs[record.front].tolist(), strict=True
            )
            write_rows(setup.solution_file, rows, outputs)
        elif record.best is not None and (ending.feasible or setup.writes_infeasible):
            write_rows(setup.solution_file, [(ending.x, record.best.outputs.tolist())], outputs)
    except (OSError, ValueError) as error:
        tell(f"warning: {explain(error)}")
    return record


def _as_json(record: RunRecord, ending: Ending) -> str:
    def finite(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [*map(finite, value.tolist())]
        return value if math.isfinite(value) else None

    def named(x: list[float]) -> dict[str, Any]:
        return {one.name: one.shown(value) for one, value in zip(variables, x, strict=True)}

    def by_name(cells: Sequence[Cell]) -> dict[str, Any]:
        return {one.name: finite(value) for one, value in zip(outputs, cells, strict=True)}

    variables, outputs = record.description.variables, record.description.outputs
    fields: dict[str, Any] = {
        "x": named(ending.x),
        "fun": finite(record.description.sign * ending.fun),
        "outputs": by_name(record.best_cells),
        "maxcv": finite(ending.maxcv),
        **{key: getattr(ending, key) for key in ("status", "success", "message", "nfev")},
        "message": record.by_names(ending.message),
        "prices": {one.key: one.price for one in sensitivity_of(record).prices if one.is_known},
    }
    if len(goals := record.description.goals) > 1:
        fields["fun"] = [finite(record.best_cells[i]) for i in goals]
        fields["front"] = [
            {"x": named(record.x[i].tolist()), "outputs": by_name(record.cells(i))}
            for i in record.front
        ]
        fields["x"] = named(record.x[record.knee].tolist()) if record.front else fields["x"]
    if ending.errors:
        errors = zip(variables, ending.errors, strict=True)
        fields["stderr"] = {one.name: finite(error) for one, error in errors}
    if math.isfinite(ending.fun_stderr):
        fields["fun_stderr"] = ending.fun_stderr
    for one, option, best in record.best_by_option():
        entry = {"x": named(best.x.tolist()), "fun": best.objective, "feasible": best.is_feasible}
        fields.setdefault("options", {}).setdefault(one.name, {})[option] = entry
    return json.dumps(fields)


def _places(record: RunRecord, kept: KeptFolders, setup: Setup) -> str:
    places = [("Journal", str(record.path))]
    if (key := key_in(kept.best)) is not None and record.best is not None:
        title = "the best point" if key == key_of(record.best.x) else "an earlier best point"
        if record.front and record.ending and key == key_of(np.array(record.ending.x)):
            title = f"the best {record.description.objective_name}"
        places.append((f"Files of {title}", str(kept.best)))
    if failures := kept.failures():
        places.append(("Files of the first failures", ", ".join(map(str, failures))))
    for title, path in (("History", setup.history_file), ("Solution", setup.solution_file)):
        places += [(title, str(path))] if path is not None and path.exists() else []
    return "\n" + "".join(f"\n{title}: {path}" for title, path in places)


def _reason(error: BaseException) -> str:
    return plain(error.failure) if isinstance(error, FailedStartError) else str(error)


def _explain(error: BaseException, study: Study, kept: KeptFolders) -> str:
    if not isinstance(error, FailedStartError):
        return reworded(in_study_terms(explain(error), study))
    place = "".join(f" Its files are in {folder}." for folder in kept.failures()[-1:])
    return f"the start fails: {_reason(error)}{place} {study._setup.hint}".rstrip()
