"""The budgets, seed, threads and frame sizes of a parameter file, as a solver's keywords."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_core._cli.nomad.lines import Lines
from dfo_core._cli.nomad.vectors import entries, split_brackets
from dfo_core._numerics.arrays import Array
from dfo_core._problem.description import Variable
from dfo_core._problem.options import AbsoluteTol

_LARGEST_SEED = 2**32 - 1
_MOST_THREADS = 1024
# In scaled units: rounding ends a run at about the first, and the second would end it at once.
_TIGHTEST, _LOOSEST = 1e-12, 0.1


def read_budgets(lines: Lines, is_surrogate: bool, notes: list[str]) -> dict[str, Any]:
    def limit(*keywords: str, least: int = 1) -> float:
        """NOMAD 3 writes -1 for none."""
        found = [line for keyword in keywords for line in lines.all(keyword)]
        return min((one.whole(least) for one in found if one.word() != "-1"), default=math.inf)

    own = ("MAX_SURROGATE_EVAL_OPTIMIZATION", "MAX_SGTE_EVAL") if is_surrogate else ("MAX_BB_EVAL",)
    maxfev = limit(*own, "MAX_EVAL", "MAX_SIM_BB_EVAL")
    if (blocks := limit("MAX_BLOCK_EVAL")) < math.inf:
        maxfev = min(
            maxfev, blocks * (limit("BB_MAX_BLOCK_SIZE") if "BB_MAX_BLOCK_SIZE" in lines else 1)
        )
    if 0 < (samples := limit("LH_EVAL", least=0)) < math.inf:
        maxfev = min(maxfev, samples)
        notes.append("LH_EVAL is taken as a budget: the solver chooses the points.")
    budgets = {
        "maxfev": maxfev,
        "maxtime": limit("MAX_TIME"),
        "maxiter": limit("MAX_ITERATIONS", least=0),
    }
    keywords: dict[str, Any] = {key: int(n) for key, n in budgets.items() if n < math.inf}
    if (line := lines.get("F_TARGET")) is not None:
        words = [word for word in split_brackets(line) if word not in "()"]
        if not math.isnan(target := line.number(line._replace(words=words).word())):
            keywords["target"] = target
    if lines.flag("STOP_IF_FEASIBLE"):
        keywords["target"] = math.inf
    return keywords


def read_seed(lines: Lines, notes: list[str]) -> dict[str, Any]:
    if (line := lines.get("SEED")) is None:
        return {}
    if line.word().upper() in ("-1", "DIFF", "NONE"):
        notes.append("SEED asks for a new seed in each run. The default is used, so runs resume.")
        return {}
    return {"seed": int(line.whole(0, _LARGEST_SEED))}


def read_threads(lines: Lines) -> dict[str, Any]:
    line = lines.get("NB_THREADS_PARALLEL_EVAL", "NB_THREADS_OPENMP")
    return {} if line is None else {"workers": int(line.whole(-1, _MOST_THREADS)) or -1}


def read_tolerance(lines: Lines, constraints: int) -> float | None:
    """So much for each constraint that all together are within `H_MIN`, in any of its norms."""
    if (line := lines.get("H_MIN")) is None:
        return None
    if not 0 <= (total := line.number(line.word())) < math.inf:
        raise line.error("must be a finite number, and not negative.")
    share = total / max(constraints, 1)
    return min(share, math.sqrt(share)) or None


def read_frames(lines: Lines, variables: Sequence[Variable]) -> dict[str, Any]:
    """The first frame is the variables' scale. A run ends when all steps are below the last."""
    start, lower, upper = np.array([(one.start, one.lower, one.upper) for one in variables]).T
    widths, is_free = upper - lower, upper > lower
    first = _read_sizes(lines, ("INITIAL_FRAME_SIZE", "INITIAL_POLL_SIZE"), widths)
    meshes = _read_sizes(lines, ("INITIAL_MESH_SIZE",), widths)
    first = np.where(first > 0, first, meshes * math.sqrt(start.size))
    last = np.fmax(
        _read_sizes(lines, ("MIN_FRAME_SIZE", "MIN_POLL_SIZE"), widths),
        _read_sizes(lines, ("MIN_MESH_SIZE",), widths),
    )
    keywords: dict[str, Any] = {}
    if (first > 0).any():
        usual = np.where(np.isfinite(widths), widths, np.abs(start)) / 10
        scales = np.where(first > 0, first, np.where(usual > 0, usual, 1.0))
        steps = [max(one.step, one.integer) for one in variables]
        keywords["x_scale"] = scales = np.maximum(scales, steps)
    is_given = (last > 0) & is_free & [not (one.integer or one.step) for one in variables]
    if is_given.any() and keywords:
        keywords["tol"] = float(np.clip((last / scales)[is_given].min(), _TIGHTEST, _LOOSEST))
    elif is_given.any():
        keywords["tol"] = AbsoluteTol(float(last[is_given].min()), _TIGHTEST, _LOOSEST)
    return keywords


def _read_sizes(lines: Lines, keywords: Sequence[str], widths: Array) -> Array:
    """NaN where none is given. One value alone is for all, and `r0.1` is a share of the range."""
    sizes = np.full(widths.size, np.nan)
    for line in (line for keyword in keywords for line in lines.all(keyword)):
        words = split_brackets(line)
        for where, word in entries(line, ["*", *words] if len(words) == 1 else words, sizes.size):
            is_relative = word[0] in "rR"
            if (value := line.number(word[is_relative:])) < 0 or value == math.inf:
                raise line.error(f"must be positive and finite, not {word[:60]}.")
            if is_relative and np.isinf(widths[where]).any():
                raise line.error(f"{word[:60]} is relative, and needs both bounds.")
            sizes[where] = value * widths[where] if is_relative else value
    return sizes
