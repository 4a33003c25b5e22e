"""NOMAD's batch protocol: a file holds the point, and the program prints a value for each role."""

import hashlib
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector
from dfo_core._journal.digests import Input
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.inputs import argv_inputs, copied_inputs
from dfo_core._programs.launcher import Launcher, Step, Task, excerpt
from dfo_core._programs.value_source import ValueSource

# The words of BB_OUTPUT_TYPE in NOMAD 3 and 4, and the field of `Outputs` that each fills.
ROLES = {
    "OBJ": "objective",
    **dict.fromkeys(["PB", "CSTR", "EB", "PEB", "F"], "ineq"),
    "EQPB": "eq",
    **dict.fromkeys(
        ["NOTHING", "-", "EXTRA_O", "BBO_UNDEFINED", "CNT_EVAL", "STAT_AVG", "STAT_SUM"], "unused"
    ),
}


class BatchProgram:
    """A program for NOMAD's batch mode, with the user's `words` and the `argv` that it gets.

    One that runs `as_in_nomad` has failed wherever its values cannot be read.
    """

    def __init__(
        self,
        words: Sequence[str],
        argv: Sequence[str],
        roles: Sequence[str],
        launcher: Launcher,
        values_at: str | None,
        as_in_nomad: bool = False,
    ) -> None:
        self._words, self.argv, self.roles, self.launcher = words, argv, roles, launcher
        name = hashlib.sha256(ascii((words, roles)).encode()).hexdigest()[:16]
        self._source = ValueSource(name, values_at, as_in_nomad)
        self._as_in_nomad = as_in_nomad

    @property
    def barriers(self) -> Mask | None:
        """Which inequalities void the objective where they are violated, if any do."""
        marks = np.array([word == "EB" for word in self.roles if ROLES[word] == "ineq"])
        return marks if marks.any() else None

    def inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        roles = {"outputs": Input(" ".join(self.roles))}
        return roles | argv_inputs(self._words, self.argv) | copied_inputs(self.launcher.copies)

    def task(self, x: ArrayLike, *args: ArrayLike) -> Task:
        numbers = _spell(x, "x")
        for argument in args:
            numbers += _spell(argument, "an argument of a Command after x")
        # Programs that share a folder tell their work files apart by the name of the point's.
        point = f"dfo_point{'' if self.launcher.cwd is None else f'_{uuid.uuid4().hex}'}.txt"
        files = {point: f"{' '.join(numbers)}\n".encode()}
        # The second file is for NOMAD's `BB_REDIRECTION no`.
        return Task([Step(self.argv)], files, [f"{point}.output"], last_argument=point)

    def values(self, task: Task, keep: str | None = None) -> Array:
        """Run the task, and read a value for each role. `keep` is as in `Launcher.run`."""
        stdout, stderr, written = self.launcher.run(task, keep)
        used = [ROLES[word] != "unused" for word in self.roles]
        try:
            return np.array(self._source.read(stdout, written.get(task.wanted[0]), used))
        except (EvaluationFailed, ValueError) as error:
            kind = EvaluationFailed if self._as_in_nomad else type(error)
            raise kind(f"{task.name} {error}.{excerpt(stderr, 'error')}") from None


def read_roles(outputs: Any) -> tuple[str, ...]:
    items = [outputs] if isinstance(outputs, str) or not isinstance(outputs, Iterable) else outputs
    words: list[str] = []
    for item in items:
        if not isinstance(item, str):
            raise TypeError(f"outputs must be roles such as 'OBJ PB PB', not {outputs!r}")
        # `-R` marks an output for NOMAD's DiscoMads, and does not change its meaning.
        words += [word.removesuffix("-R") for word in item.upper().split()]
    for word in words:
        if word not in ROLES:
            raise ValueError(f"outputs: {word!r} is none of the roles {' '.join(ROLES)}")
    if "OBJ" not in words:
        raise ValueError("outputs must have OBJ, for the objective")
    return tuple(words)


def _spell(value: Any, name: str) -> list[str]:
    """The shortest digits that read back exactly. Whole numbers suit an integer's reader too."""
    floats = as_vector(value, name)
    given = np.atleast_1d(value)
    numbers = given if given.dtype.kind in "iu" else floats
    return [repr(number).removesuffix(".0") for number in numbers.tolist()]
