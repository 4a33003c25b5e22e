"""An executable as the function to minimise, by NOMAD's batch protocol."""

import math
import os
import tempfile
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector
from dfo_core._checks.parameters import check_count, check_number
from dfo_core._problem.outputs import EvaluationFailed, Outputs
from dfo_core._programs.interrupt_guard import run_uninterrupted
from dfo_core._programs.number_formats import decode, split_lines
from dfo_core._programs.output_values import read_values
from dfo_core._programs.paths import PathName, copy_files, read_argv, read_files, read_scratch

# The words of BB_OUTPUT_TYPE in NOMAD 3 and 4, and the field of `Outputs` that each fills.
_ROLES = {
    "OBJ": "objective",
    **dict.fromkeys(["PB", "CSTR", "EB", "PEB", "F"], "ineq"),
    "EQPB": "eq",
    **dict.fromkeys(
        ["NOTHING", "-", "EXTRA_O", "BBO_UNDEFINED", "CNT_EVAL", "STAT_AVG", "STAT_SUM"], "unused"
    ),
}
_POINT_FILE = "dfo_point.txt"
# Characters kept from each end of a log: the cause may come before a backtrace or after it.
_EXCERPT = 600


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
    ) -> None:
        self._outputs = _read_roles(outputs)
        barriers = np.array([word == "EB" for word in self._outputs if _ROLES[word] == "ineq"])
        self._dfo_barriers = barriers if barriers.any() else None
        self._timeout = math.inf if timeout is None else check_number("timeout", timeout, ends="(]")
        self._max_output = check_count("max_output", max_output, 1)
        self._scratch = read_scratch(scratch)
        self._copies = read_files(files, self._scratch)
        self._argv = read_argv(argv, self._copies)

    def __repr__(self) -> str:
        return f"Command({list(self._argv)!r}, {' '.join(self._outputs)!r})"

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
            If what it prints is ambiguous.
        """
        numbers = _spell(x, "x")
        for argument in args:
            numbers += _spell(argument, "an argument of a Command after x")
        printed, stderr, failure = run_uninterrupted(partial(self._run, " ".join(numbers)))
        roles = np.array([_ROLES[word] for word in self._outputs])
        name = " ".join([os.path.basename(word) for word in self._argv[:2]])[:80]
        if failure is not None:
            log = _excerpt(stderr, "error") or _excerpt(printed, "output")
            raise EvaluationFailed(f"{name} {failure}.{log}")
        try:
            values = np.array(read_values(printed, (roles != "unused").tolist()))
        except (EvaluationFailed, ValueError) as error:
            raise type(error)(f"{name} {error}.{_excerpt(stderr, 'error')}") from None
        objective, ineq, eq = (values[roles == role] for role in ("objective", "ineq", "eq"))
        if not ineq.size + eq.size:
            return float(objective[0])
        return Outputs(float(objective[0]), ineq if ineq.size else None, eq if eq.size else None)

    def _run(self, line: str, cancelled: threading.Event) -> tuple[bytes, bytes, str | None]:
        """What holds the values, the standard error, and how the program failed, if it did."""
        from dfo_core._programs.process import run  # noqa: PLC0415  (psutil is slow to import)

        with tempfile.TemporaryDirectory(
            prefix="dfo-", dir=self._scratch, ignore_cleanup_errors=True
        ) as folder:
            copy_files(self._copies, folder)
            point, answer = Path(folder, _POINT_FILE), Path(folder, f"{_POINT_FILE}.output")
            point.write_text(f"{line}\n", "ascii")
            answer.unlink(missing_ok=True)  # `files` may have brought one from a trial by hand
            printed, stderr, failure = run(
                [*self._argv, str(point)], folder, self._timeout, self._max_output, cancelled
            )
            # NOMAD's `BB_REDIRECTION no`.
            if failure is None and answer.is_file():
                if answer.stat().st_size > self._max_output:
                    failure = f"wrote more than max_output={self._max_output} bytes to its file"
                else:
                    printed = answer.read_bytes()
        return printed, stderr, failure


def _read_roles(outputs: Any) -> tuple[str, ...]:
    items = [outputs] if isinstance(outputs, str) or not isinstance(outputs, Iterable) else outputs
    words: list[str] = []
    for item in items:
        if not isinstance(item, str):
            raise TypeError(f"outputs must be roles such as 'OBJ PB PB', not {outputs!r}")
        # `-R` marks an output for NOMAD's DiscoMads, and does not change its meaning.
        words += [word.removesuffix("-R") for word in item.upper().split()]
    for word in words:
        if word not in _ROLES:
            raise ValueError(f"outputs: {word!r} is none of the roles {' '.join(_ROLES)}")
    if words.count("OBJ") != 1:
        raise ValueError(
            f"outputs must have OBJ exactly once, not {words.count('OBJ')} times. "
            "NOTHING ignores a value."
        )
    return tuple(words)


def _spell(value: Any, name: str) -> list[str]:
    """The shortest digits that read back exactly. Whole numbers suit an integer's reader too."""
    floats = as_vector(value, name)
    given = np.atleast_1d(value)
    numbers = given if given.dtype.kind in "iu" else floats
    return [repr(number).removesuffix(".0") for number in numbers.tolist()]


def _excerpt(printed: bytes, stream: str) -> str:
    text = decode(printed).strip()
    if len(text) > 2 * _EXCERPT:
        text = f"{text[:_EXCERPT]} ... {text[-_EXCERPT:]}"
    return f" Its standard {stream}: {' | '.join(split_lines(text))}" if text else ""
