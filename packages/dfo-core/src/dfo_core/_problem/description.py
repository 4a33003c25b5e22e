"""A study's variables and outputs by name, and the objective and constraints that they make."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.oracle import Reading, read_value
from dfo_core._problem.outputs import EvaluationFailed, NamedOutputs, NamedValue

MOST_VARIABLES, MOST_OUTPUTS = 1000, 10_000


@dataclass(frozen=True)
class Variable:
    """One number that a study varies. `was` is its value in reused rows that lack it."""

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    integer: bool = False
    step: float = 0.0
    log: bool = False
    was: float | None = None


@dataclass(frozen=True)
class Output:
    """A value that the program gives. Without a goal, limit or measured value it is only kept."""

    name: str
    goal: str | None = None
    lower: float = -math.inf
    upper: float = math.inf
    equals: float | None = None
    measured: float | None = None
    sigma: float = 1.0

    @property
    def demands(self) -> str:
        """What is asked of it, in words; empty if nothing is."""
        limits = ((">=", self.lower), ("<=", self.upper), ("=", self.equals))
        words = [self.goal] if self.goal else []
        if self.measured is not None:
            words.append(f"measured {self.measured:.15g}")
            words += [f"sigma {self.sigma:.15g}"] * (self.sigma != 1)
        words += [f"{sign} {v:.15g}" for sign, v in limits if v is not None and math.isfinite(v)]
        return ", ".join(words)


class Limit(NamedTuple):
    """The constraint `sign * (outputs[output] - value) <= 0`, or `== 0`."""

    output: int
    sign: int
    value: float
    is_equality: bool = False

    def excess(self, outputs: Array) -> Array:
        """How far beyond the limit these outputs are. It is negative within an inequality."""
        excess: Array = self.sign * (outputs[self.output] - self.value)
        return np.abs(excess) if self.is_equality else excess


@dataclass(frozen=True)
class Description:
    variables: tuple[Variable, ...]
    outputs: tuple[Output, ...]
    feasibility_tol: float | None = None

    @property
    def goal(self) -> int | None:
        """Which output is the objective. In a fit none is."""
        return next((i for i, output in enumerate(self.outputs) if output.goal), None)

    @property
    def sign(self) -> int:
        """The factor between the objective that a solver minimises and the user's."""
        return -1 if any(output.goal == "maximize" for output in self.outputs) else 1

    @property
    def objective_name(self) -> str:
        return "sum of squares" if self.goal is None else self.outputs[self.goal].name

    def limits(self) -> Iterator[Limit]:
        """The outputs' limits, in the order of a solver's constraints."""
        for i, output in enumerate(self.outputs):
            for sign, value in ((1, output.upper), (-1, output.lower)):
                if math.isfinite(value):
                    yield Limit(i, sign, value)
        for i, output in enumerate(self.outputs):
            if output.equals is not None:
                yield Limit(i, 1, output.equals, is_equality=True)

    def has_worked(self, rows: Array) -> Mask:
        """Which rows of outputs have a finite value for each that is not only recorded."""
        is_used = [bool(output.demands) for output in self.outputs]
        return np.asarray(np.isfinite(rows[:, is_used]).all(axis=1))

    def for_solver(self, values: Array) -> NamedValue | NamedOutputs:
        named, limits = tuple(values.tolist()), list(self.limits())
        ineq, eq = (
            [one.sign * (named[one.output] - one.value) for one in limits if one.is_equality == is_]
            for is_ in (False, True)
        )
        parts = [np.array(part) if part else None for part in (ineq, eq)]
        if self.goal is None:
            pairs = zip(named, self.outputs, strict=True)
            misfits = [
                (v - one.measured) / one.sigma for v, one in pairs if one.measured is not None
            ]
            return NamedOutputs(None, parts[0], parts[1], np.array(misfits), named)
        objective = NamedValue(self.sign * named[self.goal])
        objective.named = named
        return (
            NamedOutputs(float(objective), parts[0], parts[1], None, named) if limits else objective
        )

    def restate(self, old: Reading, names: Sequence[str], count: int) -> Reading:
        """The reading that a study with outputs of these `names` gave, under this one's goals.

        Its first `count` blocks are those of other constraints. A failure stays one.
        """
        values, own = dict(zip(names, old.named, strict=False)), [o.name for o in self.outputs]
        named = [values[name] for name in own] if values.keys() >= set(own) else old.named
        if len(named) != len(own):
            return old
        new = Reading(old.blocks[:count], failure=old.failure)
        with suppress(EvaluationFailed):
            read_value(self.for_solver(np.array(named)), new)
        return (
            replace(new, objective=math.nan, residuals=None) if math.isnan(old.objective) else new
        )

    def record(self) -> dict[str, Any]:
        """The description as JSON for a journal, without defaults and so without infinities."""
        lists = {"variables": self.variables, "outputs": self.outputs}
        record: dict[str, Any] = {key: list(map(_given, items)) for key, items in lists.items()}
        if self.feasibility_tol is not None:
            record["feasibility_tol"] = self.feasibility_tol
        return record


def read_description(record: Mapping[str, Any]) -> Description:
    """The inverse of `Description.record`. A later release may have added keys."""
    variables, outputs = (
        tuple(
            kind(**{field.name: item[field.name] for field in fields(kind) if field.name in item})
            for item in record[key]
        )
        for key, kind in dict[str, Any](variables=Variable, outputs=Output).items()
    )
    return Description(variables, outputs, record.get("feasibility_tol"))


def _given(item: Any) -> dict[str, Any]:
    values = ((field, getattr(item, field.name)) for field in fields(item))
    return {field.name: value for field, value in values if value != field.default}
