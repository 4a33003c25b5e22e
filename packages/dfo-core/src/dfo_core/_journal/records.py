"""The records of a journal. The manual's page on long runs specifies them."""

import base64
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from io import FileIO
from typing import Any

import numpy as np

from dfo_core._journal.file import read_path
from dfo_core._journal.lines import VERSION, Lines
from dfo_core._numerics.arrays import Array
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation, History, Records

OBJECTIVES = {"x": "fun(x)", "samples": "fun(x, samples)", "u": "fun(x, u)"}


@dataclass(slots=True, eq=False)
class Entry:
    """A finished job. `index` is its place in the history of its `branch`, if it has one there.

    `draw` identifies the samples of a job that has some and does not keep them as `u`. A `repeat`
    of a job that worked has shown that failures were no outage. An entry that `replaces` a record
    is another try of its failed job. A failure among parallel jobs has their last index as `until`.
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
    study: dict[str, Any] | None = None
    result: dict[str, Any] | None = None
    """How the `dfo` command last ended, unless the journal has gone on since."""
    first_working: Entry | None = None
    """It fixes the shape of the problem. Any before it are from the search for a start."""
    last: int = 0
    last_before: dict[int, int] = field(default_factory=dict)

    def retract(self, numbers: list[int]) -> None:
        self.void.update(numbers)
        first = min(numbers)
        self.last = min(self.last, self.last_before.get(first, first - 1))


def read_journal(path: str | os.PathLike[str]) -> History:
    """The evaluations in a journal, in the order of the run that made them.

    It may be called while that run goes on. Where a run has diverged from the journal, its new
    evaluations follow the earlier ones.

    Raises
    ------
    ValueError
        If the file is damaged, has a newer format, or is no journal.
    """
    return read_with_names(path)[0]


def read_with_names(
    path: str | os.PathLike[str],
) -> tuple[History, list[tuple[float, ...]], Contents]:
    """The history, the named outputs of each of its entries, and the rest of the journal."""
    found, contents = read_path(path), Contents()
    with FileIO(found) as file:
        lines = Lines(str(found))
        paid = [
            (entry.branch, entry.index, number, entry.cost, entry.evaluation, entry.reading.named)
            for number, entry in read_entries(lines.read(file), lines, contents)
            if entry.cost
        ]
    header, first = contents.header or {"variables": 0, "objective": "x"}, contents.first_working
    counts = (0, 0) if first is None else (first.evaluation.ineq.size, first.evaluation.eq.size)
    records = Records(header["variables"], *counts, is_sampled=header["objective"] != "x")
    outputs = []
    for _, _, number, cost, evaluation, named in sorted(paid):
        if number not in contents.void:
            records.add(evaluation, cost)
            outputs.append(named)
    return History(records), outputs, contents


def read_entries(
    records: Iterable[tuple[int, dict[str, Any]]], lines: Lines, contents: Contents
) -> Iterator[tuple[int, Entry]]:
    """Each entry with the number of its record, one at a time. All else goes into `contents`."""
    for number, (line, record) in enumerate(records):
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
        contents.study, contents.result = dict(record["study"]), None
    elif record["kind"] == "result":
        contents.result = dict(record["result"])
    elif record["kind"] == "retraction":
        contents.retract([int(one) for one in record["records"]])
    elif record["kind"] in ("point", "derivatives", "samples", "gradients"):
        entry = read_entry(record)
        if entry.evaluation.x.shape != (contents.header["variables"],):
            raise ValueError("x has the wrong length")
        if contents.first_working is None and entry.kind == "point" and entry.has_worked:
            contents.first_working = entry
        contents.result = None
        if entry.replaces is None:
            if not entry.has_worked and contents.last != number - 1:
                contents.last_before[number] = contents.last
            contents.last = number
        else:
            contents.void.add(entry.replaces)
        return entry
    return None


def entry_record(entry: Entry) -> dict[str, Any]:
    evaluation, reading, is_point = entry.evaluation, entry.reading, entry.kind == "point"
    record: dict[str, Any] = {"kind": entry.kind, "branch": entry.branch}
    if entry.cost:
        record |= {"index": entry.index, "cost": entry.cost}
    record["x"] = evaluation.x.tolist()
    if evaluation.u is not None:
        record["u"] = _numbers(evaluation.u)
    if entry.kind != "derivatives":
        record |= {"fun": _number(evaluation.fun), "maxcv": _number(evaluation.maxcv)}
    write = _numbers if is_point else _packed
    optional = {
        "ineq": entry.kind != "derivatives" and _numbers(evaluation.ineq),
        "eq": entry.kind != "derivatives" and _numbers(evaluation.eq),
        "failure": evaluation.failure,
        "draw": entry.draw,
        "repeat": entry.repeat,
        "replaces": entry.replaces,
        "until": entry.until,
        "raw": [None if block is None else write(block) for block in reading.blocks],
        "residuals": reading.residuals is not None and _packed(reading.residuals),
        "outputs": [_number(value) for value in reading.named],
        "jac": [None if block is None else _packed(block) for block in reading.gradients or ()],
    }
    return record | {key: value for key, value in optional.items() if value}


def read_entry(record: dict[str, Any]) -> Entry:
    kind, failure, get = record["kind"], record.get("failure"), record.get
    fun, maxcv = _read_number(get("fun")), _read_number(get("maxcv"))
    ineq, eq = _read_numbers(get("ineq", ())), _read_numbers(get("eq", ()))
    u = _read_numbers(record["u"]) if "u" in record else None
    evaluation = Evaluation(_read_numbers(record["x"]), fun, maxcv, ineq, eq, failure, u)
    read = _read_numbers if kind == "point" else _unpacked
    blocks = [None if block is None else read(block) for block in get("raw", ())]
    gradients = [None if block is None else _unpacked(block) for block in get("jac", ())]
    reading = Reading(blocks, fun if kind == "point" else math.nan, failure, gradients or None)
    reading.residuals = _unpacked(record["residuals"]) if "residuals" in record else None
    reading.named = tuple(map(_read_number, get("outputs", ())))
    cost = int(get("cost", 0))
    index = int(record["index"]) if cost else None
    replaces, until = (int(record[key]) if key in record else None for key in ("replaces", "until"))
    marks = get("draw"), bool(get("repeat")), replaces, until
    return Entry(kind, evaluation, reading, int(record["branch"]), index, cost, *marks)


def iterate_record(iterate: Iterate) -> dict[str, Any]:
    return {
        "kind": "iterate",
        "branch": iterate.branch,
        "x": iterate.x.tolist(),
        "fun": _number(iterate.fun),
        "maxcv": _number(iterate.maxcv),
        "nfev": iterate.nfev,
        "maxfev": iterate.maxfev,
        "success": iterate.success,
        "extras": {
            name: _packed(value) if isinstance(value, np.ndarray) else _number(value)
            for name, value in iterate.extras.items()
        },
    }


def _read_iterate(record: dict[str, Any]) -> Iterate:
    extras = {
        name: _unpacked(value) if isinstance(value, dict) else _read_number(value)
        for name, value in dict(record["extras"]).items()
    }
    fun, maxcv = _read_number(record["fun"]), _read_number(record["maxcv"])
    nfev, maxfev, branch = (int(record[key]) for key in ("nfev", "maxfev", "branch"))
    x, success = _read_numbers(record["x"]), bool(record["success"])
    return Iterate(x, fun, maxcv, nfev, maxfev, success, extras, branch)


def _number(value: float) -> float | str | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None if math.isnan(value) else str(value)


def _numbers(values: Array) -> list[float | str | None]:
    return [_number(value) for value in values.tolist()]


def _read_number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _read_numbers(values: Any) -> Array:
    return np.array(values, float)


def _packed(values: Array) -> dict[str, Any]:
    """Samples and Jacobians can be many, and take half the room this way."""
    data = base64.b64encode(values.astype("<f8").tobytes())
    return {"shape": list(values.shape), "base64": data.decode()}


def _unpacked(packed: dict[str, Any]) -> Array:
    values = np.frombuffer(base64.b64decode(packed["base64"]), "<f8")
    return values.astype(float).reshape(packed["shape"])
