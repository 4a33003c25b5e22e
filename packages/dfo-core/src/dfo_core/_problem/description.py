"""A study's variables, outputs and formulas by name, with its goal and its limits."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.formula import Formula
from dfo_core._problem.outputs import EvaluationFailed

MOST_VARIABLES, MOST_OUTPUTS, MOST_ENTRIES = 1000, 10_000, 100_000


def base_name(name: str) -> str:
    """The list `level` of the measured value `level[3]`, or else the name itself."""
    return name.partition("[")[0]


@dataclass(frozen=True)
class Variable:
    """One number that a study varies. `was` is its value in reused rows that lack it.

    It may be held to `choices`. Or it is the place of one of the `options`, each of which has its
    entry in each list of `properties`.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    integer: bool = False
    step: float = 0.0
    log: bool = False
    was: float | None = None
    choices: Sequence[float] = ()
    options: Sequence[str] = ()
    properties: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def shown(self, value: float) -> Any:
        """A value as the user writes it: an option's name, a whole number or a float."""
        if self.options and value in range(len(self.options)):
            return self.options[int(value)]
        return int(value) if self.integer and value.is_integer() else value

    def inputs(self, value: float) -> dict[str, Any]:
        """What placeholders and formulas get of a value, by name: numbers, or text."""
        if not self.options:
            return {self.name: value}
        if value not in range(len(self.options)):
            raise EvaluationFailed(f"{self.name} has no option with the number {value:g}.")
        own = {f"{self.name}.{key}": row[int(value)] for key, row in self.properties.items()}
        return {self.name: self.options[int(value)]} | own


def numeric_inputs(variables: Iterable[Variable]) -> list[str]:
    """The names of the variables and properties that formulas can use."""
    pairs = (pair for one in variables for pair in one.inputs(0.0).items())
    return [name for name, value in pairs if not isinstance(value, str)]


@dataclass(frozen=True)
class Output:
    """A value or list that is read or computed. It is only kept if nothing is asked of it."""

    name: str
    goal: str | None = None
    lower: float = -math.inf
    upper: float = math.inf
    equals: float | None = None
    measured: float | None = None
    sigma: float = 1.0
    tolerance: float | None = None
    is_list: bool = False

    @property
    def base(self) -> str:
        return base_name(self.name)

    @property
    def index(self) -> int:
        """Its place among the measured values of its `base`."""
        return int(self.name.partition("[")[2][:-1] or 0)

    @property
    def sides(self) -> tuple[float, float]:
        """Its lower and upper limit, both of which `equals` is."""
        return (self.lower, self.upper) if self.equals is None else (self.equals, self.equals)

    def critical(self, entries: Array) -> float:
        """The entry of a list that is nearest to its limits or furthest beyond; or the largest."""
        lower, upper = self.sides
        if math.isinf(lower) and math.isinf(upper):
            return float(entries.max())
        return float(entries[np.fmax(entries - upper, lower - entries).argmax()])

    @property
    def demands(self) -> str:
        """What is asked of it, in words; empty if nothing is."""
        limits = ((">=", self.lower), ("<=", self.upper), ("=", self.equals))
        words = [self.goal] if self.goal else []
        if self.measured is not None:
            words.append(f"measured {self.measured:.15g}")
            words += [f"sigma {self.sigma:.15g}"] * (self.sigma != 1)
        words += [f"{sign} {v:.15g}" for sign, v in limits if v is not None and math.isfinite(v)]
        words += [] if self.tolerance is None else [f"tolerance {self.tolerance:.15g}"]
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
    """Each of the `formulas` comes after those that it uses. Those of no output derive inputs.

    One that `takes_infinity` holds a limit to be met by an infinite value on its good side.
    """

    variables: tuple[Variable, ...]
    outputs: tuple[Output, ...]
    feasibility_tol: float | None = None
    formulas: dict[str, str] = field(default_factory=dict)
    takes_infinity: bool = False

    @cached_property
    def compiled(self) -> dict[str, Formula]:
        known = {*numeric_inputs(self.variables), *self.formulas, *self.read_names}
        return {name: Formula(text, known) for name, text in self.formulas.items()}

    @cached_property
    def formulas_digest(self) -> str:
        return f"{zlib.crc32(ascii(self.formulas).encode()):08x}"

    @cached_property
    def derived(self) -> list[str]:
        """The names of the inputs that formulas give."""
        outputs = {one.base for one in self.outputs}
        return [name for name in self.formulas if name not in outputs]

    @cached_property
    def read_names(self) -> list[str]:
        """Those of the values and lists that come from the program."""
        return [*dict.fromkeys(one.base for one in self.outputs if one.base not in self.formulas)]

    @cached_property
    def lengths(self) -> dict[str, int]:
        """Of the lists that are measured."""
        return Counter(one.base for one in self.outputs if one.base != one.name)

    @cached_property
    def needed(self) -> set[str]:
        """The names on which the goal, the limits and the fit depend."""
        return self.with_uses(one.base for one in self.outputs if one.demands)

    def with_uses(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their formulas use."""
        found = set(names)
        for name in reversed(self.formulas):
            found.update(self.compiled[name].names if name in found else ())
        return found

    @cached_property
    def goals(self) -> list[int]:
        """Which outputs are objectives. In a fit none is."""
        return [i for i, output in enumerate(self.outputs) if output.goal]

    @property
    def goal_names(self) -> list[str]:
        return [self.outputs[i].name for i in self.goals]

    @property
    def goal(self) -> int | None:
        """The first of those."""
        return next(iter(self.goals), None)

    @cached_property
    def signs(self) -> list[int]:
        """The factor between each objective that a solver minimises and the user's."""
        return [-1 if self.outputs[i].goal == "maximize" else 1 for i in self.goals]

    @property
    def sign(self) -> int:
        """That of the first."""
        return next(iter(self.signs), 1)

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

    def record(self) -> dict[str, Any]:
        """The description as JSON for a journal, without defaults and so without infinities."""
        lists = {"variables": self.variables, "outputs": self.outputs}
        record: dict[str, Any] = {key: list(map(_given, items)) for key, items in lists.items()}
        if self.feasibility_tol is not None:
            record["feasibility_tol"] = self.feasibility_tol
        extras = {"formulas": self.formulas, "takes_infinity": self.takes_infinity}
        return record | {key: value for key, value in extras.items() if value}


def read_description(record: Mapping[str, Any]) -> Description:
    """The inverse of `Description.record`. A later release may have added keys."""
    variables, outputs = (
        tuple(
            kind(**{one.name: item[one.name] for one in fields(kind) if one.name in item})
            for item in record[key]
        )
        for key, kind in dict[str, Any](variables=Variable, outputs=Output).items()
    )
    extras = dict(record.get("formulas", {})), bool(record.get("takes_infinity"))
    return Description(variables, outputs, record.get("feasibility_tol"), *extras)


def _given(item: Any) -> dict[str, Any]:
    values = ((one, getattr(item, one.name)) for one in fields(item))
    return {one.name: value for one, value in values if value != one.default and value != {}}
