"""The records of a journal. The manual's page on the journal specifies them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfo_core._journal.json_numbers import packed, read_number, read_numbers, unpacked, written
from dfo_core._journal.lines import VERSION, Lines
from dfo_core._numerics.arrays import Array
from dfo_core._problem.failures import Failure
from dfo_core._problem.jobs import DerivativeJob, Job, SampleJob
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation

OBJECTIVES = {"x": "fun(x)", "samples": "fun(x, samples)", "u": "fun(x, u)"}


@dataclass(slots=True, eq=False)
class Entry:
    """A finished job. `index` is its place in the history of its `branch`, if it has one there.

    `draw` identifies the samples of a job that has some and does not keep them as `u`. A `repeat`
    of a job that worked has shown that failures were no outage. An entry that `replaces` a record
    is another try of its failed job. A failure among parallel jobs has their last index as `until`.
    A point `is_withheld` if its run would not use the objective, beyond its algorithm's barrier.
    One that was run at other settings has the point that was `asked` for. One that was never asked
    for has as `added` the place in the history at which the run takes it up.
    """

    kind: str
    evaluation: Evaluation
    reading: Reading
    branch: int
    index: int | None
    cost: int
    draw: str | None = None
    repeat: bool = False
    replaces: int | None = None
    until: int | None = None
    is_withheld: bool = False
    asked: Array | None = None
    added: int = 0

    @property
    def has_worked(self) -> bool:
        """Whether the call gave values. A point whose objective was not wanted shows nothing."""
        if self.kind == "point":
            return not math.isnan(self.evaluation.fun)
        return self.kind != "derivatives" and self.evaluation.failure is None


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a run with samples would have returned, which no single evaluation tells."""

    x: Array
    fun: float
    maxcv: float
    nfev: int
    maxfev: int
    success: bool
    extras: dict[str, float | Array]
    feasible: bool
    branch: int = 0


@dataclass(eq=False)
class Contents:
    """What a journal holds besides its entries. Of the iterates, the last of each branch.

    `void` has the numbers of the records that are retracted or replaced. `last` is that of the
    entry which a run must come to before it needs anything new. For an entry that may yet be
    retracted, `last_before` has the `last` that it found, unless that is the record before it.
    """

    header: dict[str, Any] | None = None
    iterates: dict[int, Iterate] = field(default_factory=dict)
    inputs: dict[str, str | None] | None = None
    findings: dict[str, str] = field(default_factory=dict)
    void: set[int] = field(default_factory=set)
    studies: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    """Each with the number of its record."""
    run: dict[str, Any] | None = None
    standing: dict[str, Any] | None = None
    result: dict[str, Any] | None = None
    """The last run's goals, what it last noted, and its ending unless the journal has gone on."""
    last: int = 0
    last_before: dict[int, int] = field(default_factory=dict)
    reopened: dict[int, int] = field(default_factory=dict)
    """The records that the user has retracted, each with the number of its retraction."""
    branch: int = 0
    is_corrected: bool = False
    """Whether the user has retracted one since the last `branch` began."""
    trials: dict[tuple[int, int], dict[int, Array]] = field(default_factory=dict)
    """What `ask(n)` has handed out, by the branch and first place of its batch, and by place."""
    plate: int = 0
    """The `n` of a run's first `ask(n)`, which its algorithm plans by as it would by workers."""

    @property
    def study(self) -> dict[str, Any] | None:
        return self.studies[-1][1] if self.studies else None

    def note(self, number: int, entry: Entry) -> None:
        self.result = None
        if entry.branch > self.branch:
            self.branch, self.is_corrected = entry.branch, False
        if entry.replaces is not None:
            self.void.add(entry.replaces)
            return
        if not entry.has_worked and self.last != number - 1:
            self.last_before[number] = self.last
        self.last = number

    def retract(self, numbers: list[int]) -> None:
        self.void.update(numbers)
        first = min(numbers)
        self.last = min(self.last, self.last_before.get(first, first - 1))


def read_entries(
    records: Iterable[tuple[int, dict[str, Any]]], lines: Lines, contents: Contents, first: int = 0
) -> Iterator[tuple[int, Entry]]:
    """Each entry with the number of its record, one at a time. All else goes into `contents`."""
    for number, (line, record) in enumerate(records, first):
        try:
            entry = _take(contents, number, record)
        except (KeyError, TypeError, ValueError) as error:
            raise lines.damage(line, f"is no valid record ({error!r})") from None
        if entry is not None:
            yield number, entry


def _take(contents: Contents, number: int, record: dict[str, Any]) -> Entry | None:
    if contents.header is None:
        fits = record["version"] in range(1, VERSION + 1) and record["objective"] in OBJECTIVES
        if not fits or {"variables", "constraints", "seed", "workers"} - record.keys():
            raise ValueError("not a header")
        contents.header = record
        contents.inputs = dict(record["inputs"]) if "inputs" in record else None
    elif record["kind"] == "iterate":
        iterate = _read_iterate(record)
        contents.iterates[iterate.branch] = iterate
    elif record["kind"] == "inputs":
        contents.inputs = dict(record["inputs"])
    elif record["kind"] == "findings":
        contents.findings = dict(record["findings"])
    elif record["kind"] == "study":
        contents.studies.append((number, dict(record["study"])))
        contents.result = None
    elif record["kind"] == "run":
        contents.run, contents.standing, contents.result = dict(record["run"]), None, None
    elif record["kind"] == "trials":
        batch = contents.trials.setdefault((int(record["branch"]), int(record["batch"])), {})
        batch.update(zip(map(int, record["places"]), map(read_numbers, record["x"]), strict=True))
        contents.plate = contents.plate or int(record.get("plate", 0))
    elif record["kind"] == "standing":
        contents.standing = dict(record["standing"])
    elif record["kind"] == "result":
        contents.result = dict(record["result"])
    elif record["kind"] == "retraction" and record.get("reopens"):
        contents.reopened |= dict.fromkeys(map(int, record["records"]), number)
        contents.void.update(map(int, record["records"]))
        contents.is_corrected, contents.result = True, None
    elif record["kind"] == "retraction":
        contents.retract([int(one) for one in record["records"]])
    elif record["kind"] in ("point", "derivatives", "samples", "gradients"):
        entry = read_entry(record)
        if entry.evaluation.x.shape != (contents.header["variables"],):
            raise ValueError("x has the wrong length")
        contents.note(number, entry)
        return entry
    return None


def entry_record(entry: Entry) -> dict[str, Any]:
    evaluation, reading, is_point = entry.evaluation, entry.reading, entry.kind == "point"
    record: dict[str, Any] = {"kind": entry.kind, "branch": entry.branch}
    if entry.cost:
        record |= {"index": entry.index, "cost": entry.cost}
    record["x"] = evaluation.x.tolist()
    if evaluation.u is not None:
        record["u"] = written(evaluation.u)
    if entry.kind != "derivatives":
        record |= {"fun": written(evaluation.fun), "maxcv": written(evaluation.maxcv)}
    write = written if is_point else packed
    optional = {
        "ineq": entry.kind != "derivatives" and written(evaluation.ineq),
        "eq": entry.kind != "derivatives" and written(evaluation.eq),
        "failure": evaluation.failure,
        "said": getattr(reading.failure, "said", None),
        "withheld": entry.is_withheld,
        "asked": entry.asked is not None and entry.asked.tolist(),
        "added": entry.added,
        "draw": entry.draw,
        "repeat": entry.repeat,
        "replaces": entry.replaces,
        "until": entry.until,
        "raw": [None if block is None else write(block) for block in reading.blocks],
        "residuals": reading.residuals is not None and packed(reading.residuals),
        "objectives": reading.objectives is not None and written(reading.objectives),
        "outputs": written(reading.named),
        "jac": [None if block is None else packed(block) for block in reading.gradients or ()],
    }
    return record | {key: value for key, value in optional.items() if value}


def read_entry(record: dict[str, Any]) -> Entry:
    kind, failure, get = record["kind"], record.get("failure"), record.get
    failure = Failure(record["failure"], record["said"]) if "said" in record else failure
    fun, maxcv = read_number(get("fun")), read_number(get("maxcv"))
    ineq, eq = read_numbers(get("ineq", ())), read_numbers(get("eq", ()))
    u = read_numbers(record["u"]) if "u" in record else None
    evaluation = Evaluation(read_numbers(record["x"]), fun, maxcv, ineq, eq, failure, u)
    read = read_numbers if kind == "point" else unpacked
    blocks = [None if block is None else read(block) for block in get("raw", ())]
    gradients = [None if block is None else unpacked(block) for block in get("jac", ())]
    reading = Reading(blocks, fun if kind == "point" else math.nan, failure, gradients or None)
    reading.residuals = unpacked(record["residuals"]) if "residuals" in record else None
    reading.objectives = read_numbers(record["objectives"]) if "objectives" in record else None
    reading.named = tuple(
        read_numbers(cell) if isinstance(cell, list) else read_number(cell)
        for cell in get("outputs", ())
    )
    cost = int(get("cost", 0))
    index = int(record["index"]) if cost else None
    replaces, until = (int(record[key]) if key in record else None for key in ("replaces", "until"))
    marks = get("draw"), bool(get("repeat")), replaces, until, bool(get("withheld"))
    entry = Entry(kind, evaluation, reading, int(record["branch"]), index, cost, *marks)
    entry.asked = read_numbers(record["asked"]) if "asked" in record else None
    entry.added = int(get("added", 0))
    return entry


def kind_of(job: Job) -> str:
    if isinstance(job, SampleJob):
        return "gradients" if job.gradient else "samples"
    return "derivatives" if isinstance(job, DerivativeJob) else "point"


def iterate_record(iterate: Iterate) -> dict[str, Any]:
    return {
        "kind": "iterate",
        "branch": iterate.branch,
        "x": iterate.x.tolist(),
        "fun": written(iterate.fun),
        "maxcv": written(iterate.maxcv),
        "nfev": iterate.nfev,
        "maxfev": iterate.maxfev,
        "success": iterate.success,
        "feasible": iterate.feasible,
        "extras": {
            name: packed(value) if isinstance(value, np.ndarray) else written(value)
            for name, value in iterate.extras.items()
        },
    }


def _read_iterate(record: dict[str, Any]) -> Iterate:
    extras = {
        name: unpacked(value) if isinstance(value, dict) else read_number(value)
        for name, value in dict(record["extras"]).items()
    }
    fun, maxcv = read_number(record["fun"]), read_number(record["maxcv"])
    nfev, maxfev, branch = (int(record[key]) for key in ("nfev", "maxfev", "branch"))
    x, success = read_numbers(record["x"]), bool(record["success"])
    return Iterate(
        x, fun, maxcv, nfev, maxfev, success, extras, bool(record.get("feasible", True)), branch
    )
