"""An executable as the function to minimise, by NOMAD's batch protocol."""

import hashlib
import math
import os
import tempfile
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.arrays import as_vector
from dfo_core._checks.parameters import check_choice, check_count, check_number
from dfo_core._journal.digests import Input
from dfo_core._problem.outputs import EvaluationFailed, Outputs
from dfo_core._programs.inputs import argv_inputs, copied_inputs
from dfo_core._programs.interrupt_guard import run_uninterrupted
from dfo_core._programs.number_formats import decode, split_lines
from dfo_core._programs.paths import (
    PathName,
    anchor_words,
    copy_files,
    read_files,
    read_scratch,
    read_words,
)
from dfo_core._programs.shared_files import unchanged
from dfo_core._programs.value_source import ValueSource

if TYPE_CHECKING:
    from dfo_core._programs.process import Finished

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
# Seconds before a program that was ended by a signal runs again. A scheduler signals a job's
# processes one by one, and should have reached this one by then.
_SIGNAL_PAUSE = 2.0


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
        self._outputs = _read_roles(outputs)
        barriers = np.array([word == "EB" for word in self._outputs if _ROLES[word] == "ineq"])
        self._dfo_barriers = barriers if barriers.any() else None
        self._timeout = math.inf if timeout is None else check_number("timeout", timeout, ends="(]")
        self._max_output = check_count("max_output", max_output, 1)
        self._scratch = read_scratch(scratch)
        self._copies = read_files(files, self._scratch)
        self._words = words = read_words(argv)
        self._argv = anchor_words(words, self._copies)
        pairs = zip(words[1:], self._argv[1:], strict=True)
        self._shared = [anchored for word, anchored in pairs if anchored != word]
        if values_at is not None:
            check_choice("values_at", values_at, ("first", "last", "file"))
        name = hashlib.sha256(ascii((words, self._outputs)).encode()).hexdigest()[:16]
        self._source = ValueSource(name, values_at)

    def __repr__(self) -> str:
        return f"Command({list(self._argv)!r}, {' '.join(self._outputs)!r})"

    def _dfo_inputs(self) -> dict[str, Input]:
        """What the values depend on, for a journal's fingerprint."""
        roles = {"outputs": Input(" ".join(self._outputs))}
        return roles | argv_inputs(self._words, self._argv) | copied_inputs(self._copies)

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
        numbers = _spell(x, "x")
        for argument in args:
            numbers += _spell(argument, "an argument of a Command after x")
        with unchanged(self._shared):
            finished, written = run_uninterrupted(partial(self._run, " ".join(numbers)))
        printed, stderr, failure, _ = finished
        roles = np.array([_ROLES[word] for word in self._outputs])
        name = " ".join([os.path.basename(word) for word in self._argv[:2]])[:80]
        if failure is not None:
            log = _excerpt(stderr, "error") or _excerpt(printed, "output")
            raise EvaluationFailed(f"{name} {failure}.{log}")
        try:
            values = np.array(self._source.read(printed, written, (roles != "unused").tolist()))
        except (EvaluationFailed, ValueError) as error:
            raise type(error)(f"{name} {error}.{_excerpt(stderr, 'error')}") from None
        objective, ineq, eq = (values[roles == role] for role in ("objective", "ineq", "eq"))
        if not ineq.size + eq.size:
            return float(objective[0])
        return Outputs(float(objective[0]), ineq if ineq.size else None, eq if eq.size else None)

    def _run(self, line: str, cancelled: threading.Event) -> "tuple[Finished, bytes | None]":
        """How the program ended, and the contents of its output file if it wrote one."""
        finished, written = self._run_once(line, cancelled)
        if finished.was_signalled and not cancelled.wait(_SIGNAL_PAUSE):
            return self._run_once(line, cancelled)
        return finished, written

    def _run_once(self, line: str, cancelled: threading.Event) -> "tuple[Finished, bytes | None]":
        from dfo_core._programs.process import run  # noqa: PLC0415  (psutil is slow to import)

        with tempfile.TemporaryDirectory(
            prefix="dfo-", dir=self._scratch, ignore_cleanup_errors=True
        ) as folder:
            copy_files(self._copies, folder)
            point, answer = Path(folder, _POINT_FILE), Path(folder, f"{_POINT_FILE}.output")
            point.write_text(f"{line}\n", "ascii")
            answer.unlink(missing_ok=True)  # `files` may have brought one from a trial by hand
            finished = run(
                [*self._argv, str(point)], folder, self._timeout, self._max_output, cancelled
            )
            # NOMAD's `BB_REDIRECTION no`.
            if finished.failure is not None or not answer.is_file():
                return finished, None
            if answer.stat().st_size > self._max_output:
                failure = f"wrote more than max_output={self._max_output} bytes to its file"
                return finished._replace(failure=failure), None
            return finished, answer.read_bytes()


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
