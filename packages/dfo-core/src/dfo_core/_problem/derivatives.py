"""The user's derivatives: which are given, and what their values mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_floats
from dfo_core._checks.warn import warn_caller
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Options
from dfo_core._problem.outputs import Outputs

_DIFFERENCE_NAMES = ("2-point", "3-point", "cs")


@dataclass(frozen=True)
class Objective:
    """The user's `fun` and `jac`. If `paired`, `fun` returns its value and gradient together."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    paired: bool

    @property
    def has_gradient(self) -> bool:
        return self.paired or self.jac is not None


def read_objective(name: str, fun: Any, options: Options, uses_jac: bool) -> Objective:
    """Check `fun` and `jac`, and warn of derivatives that go unused."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r}")
    jac = options.get("jac")
    for keyword in ("hess", "hessp") if uses_jac else ("jac", "hess", "hessp"):
        given = options.get(keyword)
        if given is not None and given is not False:
            warn_caller(f"{name} does not use {keyword}")
    wrapper: Any = getattr(jac, "__self__", None)
    if wrapper is fun and type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True would call the function again behind the driver's back.
        return Objective(vars(fun)["fun"], None, paired=True)
    if callable(jac):
        return Objective(fun, jac if uses_jac else None, paired=False)
    if not (
        jac is None or isinstance(jac, bool) or (isinstance(jac, str) and jac in _DIFFERENCE_NAMES)
    ):
        raise TypeError(f"jac must be callable, True or None, not {jac!r}")
    return Objective(fun, None, paired=jac is True)


def split_pair(returned: Any) -> tuple[Any, Any]:
    """The value and the gradient from a `fun` with `jac=True`; a lone NaN is a failure."""
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    if isinstance(returned, float) and not np.isfinite(returned):
        return returned, None
    raise TypeError("with jac=True, fun must return the pair (value, gradient)")


def read_gradients(returned: Any) -> list[Array | None]:
    """What `jac` gave: the objective's gradient, then those of `ineq`, `eq` and `residuals`."""
    parts = (
        [returned.objective, returned.ineq, returned.eq]
        if isinstance(returned, Outputs)
        else [returned]
    )
    if isinstance(returned, Outputs) and returned.residuals is not None:
        parts.append(returned.residuals)
    return [None if part is None else read_jacobian(part, "jac") for part in parts]


def read_jacobian(returned: Any, name: str) -> Array:
    return as_floats(
        returned.toarray() if hasattr(returned, "toarray") else returned, f"the value of {name}"
    )


def stack(
    blocks: Sequence[Array | None], sizes: Sequence[int], names: Sequence[str], n: int
) -> Array:
    """The blocks one above the other, NaN for those that are missing and for infinities."""
    rows = []
    for block, size, name in zip(blocks, sizes, names, strict=True):
        if block is None or (block.size == 1 and not np.isfinite(block).all()):
            rows.append(np.full((size, n), np.nan))
        elif block.shape == (size, n) or (block.size == size * n and min(size, n) <= 1):
            rows.append(block.reshape(size, n))
        else:
            raise ValueError(f"{name} must have shape {(size, n)}, but has shape {block.shape}")
    matrix = np.concatenate(rows)
    matrix[np.isinf(matrix)] = np.nan
    return matrix
