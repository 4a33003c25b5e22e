"""The records of a journal, in format version 1. The manual's page on long runs specifies them."""

import base64
import math
import os
from dataclasses import dataclass, field
from io import FileIO
from typing import Any

import numpy as np

from dfo_core._journal.file import read_bytes, read_path
from dfo_core._journal.lines import VERSION, Lines
from dfo_core._numerics.arrays import Array
from dfo_core._problem.oracle import Reading
from dfo_core._results.history import Evaluation, History, Records

OBJECTIVES = {"x": "fun(x)", "samples": "fun(x, samples)", "u": "fun(x, u)"}


@dataclass(slots=True, eq=False)
class Entry:
    """A finished job. `index` is its place in the history of its `branch`, if it has one there.

    `draw` identifies the samples of a job that has some and does not keep them as `u`.
    """

    kind: str
    evaluation: Evaluation
    reading: Reading
    branch: int
    index: int | None
    cost: int
    draw: str | None = None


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
    """All of a journal, in the order written. Of the iterates, the last of each branch."""

    header: dict[str, Any] | None = None
    entries: list[Entry] = field(default_factory=list)
    iterates: dict[int, Iterate] = field(default_factory=dict)

    def first_working(self) -> Entry | None:
        """It fixes the shape of the problem. Any before it are from the search for a start."""
        points = (entry for entry in self.entries if entry.kind == "point")
        return next((entry for entry in points if not math.isnan(entry.evaluation.fun)), None)


def read_journal(path: str | os.PathLike[str]) -> History:
    """The evaluations in a journal, in the order of the run that made them.

    It may be called while that run goes on. Where a run has diverged from the journal, its new
    evaluations follow the earlier ones.

    Raises
    ------
    ValueError
        If the file is damaged, has a newer format, or is no journal.
    """
    found = read_path(path)
    with FileIO(found) as file:
        contents = load(file, Lines(str(found)))
    header = contents.header or {"variables": 0, "objective": "x"}
    first = contents.first_working()
    counts = (0, 0) if first is None else (first.evaluation.ineq.size, first.evaluation.eq.size)
    records = Records(header["variables"], *counts, is_sampled=header["objective"] != "x")
    paid = [entry for entry in contents.entries if entry.cost]
    for entry in sorted(paid, key=lambda entry: (entry.branch, entry.index)):
        records.add(entry.evaluation, entry.cost)
    return History(records)


def load(file: FileIO, lines: Lines) -> Contents:
    contents = Contents()
    for number, record in lines.read(read_bytes(file, lines)):
        try:
            _take(contents, record)
        except (KeyError, TypeError, ValueError) as error:
            raise lines.damage(number, f"is no valid record ({error!r})") from None
    return contents


def _take(contents: Contents, record: dict[str, Any]) -> None:
    if contents.header is None:
        fits = record["version"] == VERSION and record["objective"] in OBJECTIVES
        if not fits or {"variables", "constraints", "seed", "workers"} - record.keys():
            raise ValueError("not a header of version 1")
        contents.header = record
    elif record["kind"] == "iterate":
        iterate = _read_iterate(record)
        contents.iterates[iterate.branch] = iterate
    elif record["kind"] in ("point", "derivatives", "samples", "gradients"):
        entry = _read_entry(record)
        if entry.evaluation.x.shape != (contents.header["variables"],):
            raise ValueError("x has the wrong length")
        contents.entries.append(entry)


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
        "raw": [None if block is None else write(block) for block in reading.blocks],
        "jac": [None if block is None else _packed(block) for block in reading.gradients or ()],
    }
    return record | {key: value for key, value in optional.items() if value}


def _read_entry(record: dict[str, Any]) -> Entry:
    kind, failure, get = record["kind"], record.get("failure"), record.get
    fun, maxcv = _read_number(get("fun")), _read_number(get("maxcv"))
    ineq, eq = _read_numbers(get("ineq", ())), _read_numbers(get("eq", ()))
    u = _read_numbers(record["u"]) if "u" in record else None
    evaluation = Evaluation(_read_numbers(record["x"]), fun, maxcv, ineq, eq, failure, u)
    read = _read_numbers if kind == "point" else _unpacked
    blocks = [None if block is None else read(block) for block in get("raw", ())]
    gradients = [None if block is None else _unpacked(block) for block in get("jac", ())]
    reading = Reading(blocks, fun if kind == "point" else math.nan, failure, gradients or None)
    cost = int(get("cost", 0))
    index = int(record["index"]) if cost else None
    return Entry(kind, evaluation, reading, int(record["branch"]), index, cost, get("draw"))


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
