"""Where a program puts its values: its first evaluation shows that, and later ones keep to it."""

from collections.abc import Sequence

import numpy as np

from dfo_core._problem.outputs import EvaluationFailed
from dfo_core._programs.output_values import find_values
from dfo_core._workers.findings import current_findings


class ValueSource:
    """Keeps to one place, lest a number in the log is read where a run leaves out its values.

    `name` tells this program from others in a run. `given` is the user's `values_at`.
    `prefers_first` is as in `find_values`.
    """

    def __init__(self, name: str, given: str | None, prefers_first: bool) -> None:
        self._prefers_first = prefers_first
        self._name, self._is_given = name, given is not None
        self._settled: dict[str, str] = {}
        if given is not None:
            self._settled = {"stream": "file" if given == "file" else "output"}
            self._settled |= {} if given == "file" else {"place": given}

    def read(self, output: bytes, file: bytes | None, used: Sequence[bool]) -> list[float]:
        """The values in the standard output or the output file. It raises as `find_values` does."""
        stream = self._recall("stream") or ("output" if file is None else "file")
        printed = file if stream == "file" else output
        if printed is None:
            raise EvaluationFailed("did not write its values to POINT_FILE.output this time")
        values, place = find_values(printed, used, self._recall("place"), self._prefers_first)
        is_second_set = stream == "output" and file is not None and not self._is_given
        if is_second_set and _contradicts(file or b"", values, used):
            raise EvaluationFailed(
                "wrote other values to POINT_FILE.output than it printed, and at first it wrote "
                "no such file. Say with values_at which are meant"
            )
        if np.isfinite(values)[list(used)].all():
            self._settle("stream", stream)
            self._settle("place", place)
        return values

    def _recall(self, what: str) -> str | None:
        shared = {} if self._is_given else current_findings() or {}
        return shared.get(f"{self._name} {what}", self._settled.get(what))

    def _settle(self, what: str, found: str | None) -> None:
        if found is not None:
            self._settled.setdefault(what, found)
            if (shared := current_findings()) is not None:
                shared.setdefault(f"{self._name} {what}", found)


def _contradicts(file: bytes, values: list[float], used: Sequence[bool]) -> bool:
    try:
        pair = np.array([find_values(file, used)[0], values])[:, list(used)]
        return not np.array_equal(pair[0], pair[1], equal_nan=True)
    except (EvaluationFailed, ValueError):
        return False
