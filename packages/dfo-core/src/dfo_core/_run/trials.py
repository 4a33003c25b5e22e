"""The trials of `AskTell`, and how the user names them."""

import copy
import numbers
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_floats
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, SampleJob
from dfo_core._problem.variables import SearchSpace

# A point that was written down with three or four digits is this near to the one asked for,
# relative to its size. It is taken for that one if all others are this many times as far.
_ROUNDED, _DISTINCT = 5e-3, 10.0


@dataclass(frozen=True, eq=False)
class Trial:
    """An evaluation that `AskTell` asks for: `fun(trial.x, *trial.args)`."""

    __module__ = "dfo_core"
    number: int
    """Its index in the history. It is the same in a run that is resumed from a journal."""
    x: Array
    """The point."""
    args: tuple[Any, ...]
    """Empty; or the batch of samples, or `u`, for a solver whose objective takes one."""
    u: Array | None
    """The vector of a solver of `fun(x, u)`; otherwise `None`."""
    size: int
    """How many values are wanted: 1, or one for each sample of the batch."""


def trial_of(number: int, job: Job) -> Trial:
    if not isinstance(job, SampleJob):
        return Trial(number, job.x.copy(), (), None, 1)
    argument = job.argument.copy() if isinstance(job.argument, np.ndarray) else job.argument
    return Trial(number, job.x.copy(), (argument,), copy.copy(job.u), job.cost)


def read_pairs(trial: Any, value: Any) -> list[tuple[Any, Any]]:
    """Each trial or point with its value, whether one is given or several."""
    is_list = isinstance(trial, list | tuple) and all(isinstance(one, Trial) for one in trial)
    if not is_list:
        if isinstance(trial, Trial) or (rows := as_floats(trial, "trial")).ndim < 2:
            return [(trial, value)]
        trial = list(rows)
    values = list(value) if np.iterable(value) else None
    if values is None or len(values) != len(trial):
        raise ValueError(
            f"value must be a sequence with one for each of the {len(trial)} points, not "
            f"{reprlib.repr(value)}"
        )
    return list(zip(trial, values, strict=True))


def read_points(x: Any, space: SearchSpace, count: int | None = None) -> Array:
    """The argument `x`, as rows of points; as `count` rows, if that is given."""
    xs, size = as_floats(x, "x"), space.x0.size
    rows = xs[:, None] if xs.ndim == 1 and size == 1 and count else np.atleast_2d(xs)
    if rows.shape != (len(rows) if count is None else count, size):
        wanted = (size,) if count in (None, 1) else (count, size)
        raise ValueError(f"x must have shape {wanted}, not {xs.shape}")
    if not np.isfinite(rows).all():
        raise ValueError(f"x must be finite, not {xs}")
    return space.region.multiples.snap(rows) + 0.0


def identify(
    trial: Any,
    points: Mapping[int, Array],
    space: SearchSpace,
    others: Callable[[], Array],
    lack: str,
) -> int:
    """The key in `points` that a `Trial`, a number or a point stands for.

    A rounded point must not be taken for any of the `others`. `lack` is said of one not found.
    """
    if isinstance(trial, Trial | numbers.Integral) and not isinstance(trial, bool):
        number = trial.number if isinstance(trial, Trial) else int(trial)
        if (x := points.get(number)) is None:
            raise ValueError(f"trial {number} {lack}")
        if isinstance(trial, Trial) and not _distances(trial.x, x[None], space)[0] <= _ROUNDED:
            raise ValueError(f"trial {number} is at {x} in this run, not at {trial.x}")
        return number
    x = np.atleast_1d(as_floats(trial, "trial"))
    rivals = own = _distances(x, np.reshape([*points.values()], (-1, space.x0.size)), space)
    if not (nearest := own.min(initial=np.inf)) <= _ROUNDED:
        raise ValueError(f"the point {x} {lack}")
    if nearest > 0:
        rivals = np.append(own, _distances(x, others(), space))
    if (rivals <= _DISTINCT * nearest).sum() > 1:
        raise ValueError(
            f"the point {x} could be one of several: give the Trial or its number. Or it {lack}"
        )
    return list(points)[int(own.argmin())]


def _distances(x: Array, rows: Array, space: SearchSpace) -> Array:
    """Relative to the variables' sizes. Another point of the grid is infinitely far."""
    if x.shape != space.x0.shape:
        raise ValueError(f"the point of a trial has shape {space.x0.shape}, not {x.shape}")
    sizes = np.ones(x.size)
    sizes[space.free] = space.scale * ~space.is_logarithmic[space.free]
    with np.errstate(all="ignore"):
        shares = np.abs(rows - x) / np.maximum(np.abs(rows), sizes)
        shares[(rows != space.region.multiples.nearest(x)) & space.is_stepped] = np.inf
    return np.asarray(shares.max(axis=1))
