"""SciPy's three forms of a constraint, read into one."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfo_core._checks.arrays import as_floats, as_limits, as_vector
from dfo_core._numerics.arrays import Array, Mask

_DICT_KEYS = ("type", "fun", "jac", "args")


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= value <= upper`, where the value is `fun(x, *args)` or `matrix @ x`.

    The three arrays have one entry, or one for each value.
    """

    name: str
    lower: Array
    upper: Array
    keep_feasible: Mask
    fun: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    matrix: Any = None
    jac: Callable[..., Any] | None = None

    @property
    def restricts(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def keeps_equality(self) -> bool:
        return bool(np.any(self.keep_feasible & (self.lower == self.upper)))

    def kept_limits(self, tolerance: float = 0.0) -> tuple[Array, Array]:
        """The limits of the rows with `keep_feasible`; `tolerance` widens only equalities."""
        slack = np.where(self.lower == self.upper, tolerance, 0.0)
        return (
            np.where(self.keep_feasible, self.lower - slack, -np.inf),
            np.where(self.keep_feasible, self.upper + slack, np.inf),
        )

    def kept_if_linear(self) -> "Constraint":
        return replace(self, keep_feasible=self.keep_feasible | (self.matrix is not None))


def read_constraints(constraints: Any, size: int) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [_read(constraints, "constraints", size)]
    return [_read(item, f"constraints[{i}]", size) for i, item in enumerate(constraints)]


def _read(item: Any, name: str, size: int) -> Constraint:
    # Not at the top, since a worker needs `Constraint` and starts faster without SciPy.
    from scipy.optimize import LinearConstraint, NonlinearConstraint  # noqa: PLC0415

    if isinstance(item, LinearConstraint):
        matrix = _read_matrix(item.A, name, size)
        return Constraint(name, *_read_limits(item, name, matrix.shape[0]), matrix=matrix)
    if isinstance(item, NonlinearConstraint):
        functions = _read_functions(item.fun, item.jac, name)
        constraint = Constraint(name, *_read_limits(item, name), **functions)
        if constraint.keeps_equality:
            raise ValueError(
                f"{name}: no solver can keep a nonlinear equality feasible from its values "
                "alone. Set keep_feasible=False for the rows with equal limits."
            )
        return constraint
    if isinstance(item, Mapping):
        return _read_dict(item, name)
    raise TypeError(
        f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict with 'type' and "
        f"'fun', not {type(item).__name__}"
    )


def _read_limits(item: Any, name: str, rows: int | None = None) -> tuple[Array, Array, Mask]:
    flags = as_vector(item.keep_feasible, f"keep_feasible of {name}")
    lower, upper = as_limits(item.lb, item.ub, name, rows)
    if flags.size > 1 and lower.size == 1 and rows is None:
        lower, upper = np.repeat(lower, flags.size), np.repeat(upper, flags.size)
    return lower, upper, as_vector(flags, f"keep_feasible of {name}", lower.size) != 0


def _read_matrix(given: Any, name: str, size: int) -> Any:
    from scipy import sparse  # noqa: PLC0415  (as above)

    matrix: Any = given
    if sparse.issparse(given):
        matrix = matrix.tocsr().astype(np.float64)
        entries = matrix.data
    else:
        matrix = entries = np.atleast_2d(as_floats(given, f"the matrix of {name}"))
    if matrix.shape[1:] != (size,):
        raise ValueError(
            f"the matrix of {name} has shape {matrix.shape}, but x0 has {size} entries"
        )
    if not np.isfinite(entries).all():
        raise ValueError(f"the matrix of {name} must be finite")
    return matrix


def _read_functions(fun: Any, jac: Any, name: str) -> dict[str, Any]:
    """A constraint's `fun` and `jac`. A string for `jac` asks for differences."""
    functions = {"fun": fun} if jac is None or isinstance(jac, str) else {"fun": fun, "jac": jac}
    for key, given in functions.items():
        if not callable(given):
            raise TypeError(f"the {key!r} of {name} must be callable, not {given!r}")
    return functions


def _read_dict(item: Mapping[str, Any], name: str) -> Constraint:
    for key in item:
        if key not in _DICT_KEYS:
            raise ValueError(
                f"{name} has the unknown key {key!r}; a dict takes {_DICT_KEYS}. "
                "Other settings need a NonlinearConstraint."
            )
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"the 'type' of {name} must be 'eq' or 'ineq', not {item.get('type')!r}")
    functions = _read_functions(item.get("fun"), item.get("jac"), name)
    return Constraint(
        name,
        lower=np.zeros(1),
        upper=np.array([0.0 if kind == "eq" else np.inf]),
        keep_feasible=np.zeros(1, bool),
        args=_read_args(item.get("args", ()), functions["fun"]),
        **functions,
    )


def _read_args(args: Any, fun: Callable[..., Any]) -> tuple[Any, ...]:
    """Unpacked as in SciPy. What SciPy could not pass to `fun` in that way is one argument."""
    if isinstance(args, tuple | list):
        return tuple(args)
    if not (isinstance(args, range) or (hasattr(args, "__array__") and np.ndim(args))):
        return (args,)
    entries = tuple(args)
    try:
        inspect.signature(fun).bind(None, *entries)
    except TypeError:
        return (args,)
    except ValueError:  # some built-ins have no signature
        pass
    return entries
