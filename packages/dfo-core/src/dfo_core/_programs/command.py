"""An executable as the function to minimise, by NOMAD's batch protocol."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.parameters import check_choice, check_count, check_number
from dfo_core._journal.digests import Input
from dfo_core._problem.outputs import Outputs
from dfo_core._programs.batch_program import ROLES, BatchProgram, read_roles
from dfo_core._programs.launcher import Launcher
from dfo_core._programs.paths import (
    PathName,
    anchor,
    find_program,
    read_files,
    read_scratch,
    read_words,
)


class Command:
    """A program to use as `fun`, such as a black box written for NOMAD's batch mode.

    Each call runs the program in a new scratch folder, with a file that holds the point as its
    last argument, and reads the values from its standard output. A `Command` can be pickled, and
    called from several threads at once.

    Parameters
    ----------
    argv
        The program and its first arguments. No shell is involved. The program, and any argument
        that names an existing file, may be relative to the current folder.
    outputs
        The role of each printed value, as in NOMAD's `BB_OUTPUT_TYPE`: `OBJ` for the objective;
        `PB` or `CSTR` for a value that must be `<= 0`, and `EB` if the objective is void where it
        is not; `EQPB` for one that must be `== 0`; `NOTHING` for one to ignore.
    timeout
        Seconds after which the program and all that it started are killed, and the point fails.
    max_output
        Bytes on standard output, or on standard error, beyond which the same happens.
    files
        Files and folders to copy into each scratch folder.
    scratch
        Where to make the scratch folders; by default, with the system's temporary files.
    values_at
        Where the values are: on the `"first"` line of the standard output, on its `"last"` lines,
        or in the `"file"` `POINT_FILE.output`. By default, where the first evaluation has them.
    """

    __module__ = "dfo_core"

    def __init__(
        self,
        argv: PathName | Sequence[PathName],
        outputs: str | Sequence[str] = "OBJ",
        *,
        timeout: float | None = None,
        max_output: int = 2**26,
        files: PathName | Iterable[PathName] = (),
        scratch: PathName | None = None,
        values_at: Literal["first", "last", "file"] | None = None,
    ) -> None:
        roles, base, scratch = read_roles(outputs), os.getcwd(), read_scratch(scratch)
        seconds = math.inf if timeout is None else check_number("timeout", timeout, ends="(]")
        max_output = check_count("max_output", max_output, 1)
        copies, words = read_files(files, scratch, base), read_words(argv)
        anchored = (find_program(words[0], base), *(anchor(w, copies, base) for w in words[1:]))
        shared = [path for word, path in zip(words[1:], anchored[1:], strict=True) if path != word]
        if values_at is not None:
            check_choice("values_at", values_at, ("first", "last", "file"))
        launcher = Launcher(seconds, max_output, scratch, copies, shared)
        self._program = BatchProgram(words, anchored, roles, launcher, values_at)
        self._dfo_objective_count = self._program.roles.count("OBJ")
        self._dfo_barriers = self._program.barriers

    def __repr__(self) -> str:
        return f"Command({list(self._program.argv)!r}, {' '.join(self._program.roles)!r})"

    def _dfo_inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        return self._program.inputs()

    def __call__(self, x: ArrayLike, *args: ArrayLike) -> float | Outputs:
        """Run the program at `x`. The numbers in `args` follow those of `x` in the point's file.

        Returns
        -------
        float | Outputs
            The objective, together with the constraints if any are declared.

        Raises
        ------
        EvaluationFailed
            If the program exits with a non-zero status, exceeds a limit or prints no values.
        ValueError
            If what it prints is ambiguous, or it writes to a file that all evaluations share.
        """
        values = self._program.values(self._program.task(x, *args))
        roles = np.array([ROLES[word] for word in self._program.roles])
        objective, ineq, eq = (values[roles == role] for role in ("objective", "ineq", "eq"))
        value = objective if objective.size > 1 else float(objective[0])
        if not ineq.size + eq.size:
            return Outputs(value) if objective.size > 1 else float(objective[0])
        return Outputs(value, ineq if ineq.size else None, eq if eq.size else None)
