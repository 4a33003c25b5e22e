"""NOMAD 4's cache file. A line is `( point ) BB_EVAL_OK ( outputs )`, then the surrogate's part."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dfo_core._cli.nomad.black_box import name_outputs
from dfo_core._cli.nomad.lines import Lines
from dfo_core._cli.reuse.named_journal import read_named_journal
from dfo_core._cli.studies.input_files import MOST_TABLE_BYTES, read_bytes, read_text
from dfo_core._cli.studies.tables import quoted
from dfo_core._journal.lines import HEAD_BYTES
from dfo_core._journal.reader import is_journal
from dfo_core._numerics.arrays import Array
from dfo_core._programs.batch_program import ROLES
from dfo_core._programs.number_formats import to_number

# In older files a status has no prefix.
_STATUS = re.compile(r"\b(?:(BB|SURROGATE)_)?EVAL_([A-Z_]+)")


@dataclass(frozen=True)
class CacheFile:
    """A cache of points in `size` variables, with an output for each of the `roles`."""

    path: Path
    size: int
    roles: Sequence[str]
    is_surrogate: bool

    def read(self) -> Array:
        """A row for each evaluation: the point, then the outputs, which are NaN if it failed."""
        if is_journal(self.path):
            return self._read_journal()
        values = array("d")
        for number, line in enumerate(read_text(self.path, MOST_TABLE_BYTES).split("\n"), 1):
            try:
                values.extend(self._read_line(line))
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
        return np.array(values).reshape(-1, self.size + len(self.roles))

    def _read_journal(self) -> Array:
        """The journal of another parameter file stands in for the cache that NOMAD would write."""
        study, rows = read_named_journal(self.path)
        if rows.size and (len(study.variables), study.outputs) != (
            self.size,
            name_outputs(self.roles),
        ):
            raise ValueError("is the journal of a file with another DIMENSION or BB_OUTPUT_TYPE.")
        return rows.reshape(-1, self.size + len(self.roles))

    def _read_line(self, line: str) -> list[float]:
        keyword, *words = line.split() or [""]
        if keyword == "BB_OUTPUT_TYPE" and words:
            kinds = [ROLES.get(word.removesuffix("-R")) for word in words]
            if kinds != [ROLES[role] for role in self.roles]:
                raise ValueError(f"has the outputs {' '.join(words)}, not {' '.join(self.roles)}.")
        if keyword in ("", "CACHE_HITS", "BB_OUTPUT_TYPE"):
            return []
        point, *parts = _STATUS.split(line)
        if not all(map(math.isfinite, x := _numbers(point, self.size, "variables"))):
            raise ValueError("has a variable that is no finite number.")
        for source, status, outputs in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            if (source == "SURROGATE") == self.is_surrogate:
                if status == "OK":
                    return x + _numbers(outputs, len(self.roles), "outputs")
                if status in ("FAILED", "ERROR"):
                    return x + [math.nan] * len(self.roles)
        return []


def find_cache(
    lines: Lines, folder: Path, size: int, roles: Sequence[str], surrogate: bool, notes: list[str]
) -> tuple[CacheFile | None, Array]:
    """The file that `CACHE_FILE` names, if it has evaluations, and its rows."""
    rows = np.empty((0, size + len(roles)))
    if (line := lines.get("CACHE_FILE")) is None or not (name := line.word()):
        return None, rows
    cache = CacheFile(folder / name, size, roles, surrogate)
    try:
        if not cache.path.exists():
            notes.append(f"CACHE_FILE: {name} does not exist, and is not written.")
        elif b"\0\0" in read_bytes(cache.path, MOST_TABLE_BYTES)[:HEAD_BYTES]:
            notes.append(f"CACHE_FILE: {name} is binary, as NOMAD 3's are, and is not read.")
        else:
            rows = cache.read()
    except (OSError, ValueError) as error:
        raise line.error(f"{name[:200]}: {error}") from None
    return cache if rows.size else None, rows


def _numbers(text: str, count: int, what: str) -> list[float]:
    """The `count` words in parentheses. NOMAD writes `-` for one that is undefined."""
    if not re.fullmatch(r"\(.*\)", text := text.strip()):
        raise ValueError(f"has no {what} in parentheses.")
    if len(words := text[1:-1].split()) != count:
        raise ValueError(f"has {len(words)} {what}, not {count}.")
    return [_number(word) for word in words]


def _number(word: str) -> float:
    if (value := math.nan if word == "-" else to_number(word)) is None:
        raise ValueError(f"{quoted(word)} is not a number.")
    return value
