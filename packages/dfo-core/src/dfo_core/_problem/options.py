"""The keywords that every solver takes."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.parameters import check_choice, check_count, check_number
from dfo_core._engine.method import Defaults

P = ParamSpec("P")
R = TypeVar("R")

_EVALUATIONS_PER_VARIABLE = 500


class Options(TypedDict, total=False):
    """The keywords that every solver takes. `None` always selects the default.

    Attributes
    ----------
    bounds
        A `scipy.optimize.Bounds`, or one `(lower, upper)` pair per variable with `None` for an
        open side. No function is called outside them. Equal bounds fix a variable.
    constraints
        A `LinearConstraint`, a `NonlinearConstraint` or a SciPy dict, or a sequence of them.
        Where one with `keep_feasible=True` is violated, no further function is called.
    jac, hess, hessp
        The SQP solvers use `jac`: a function, or `True` if `fun` returns its value and gradient.
        A solver warns of any of the three that is given and not used.
    tol
        The stopping tolerance; each solver says what it applies to.
    feasibility_tol
        The largest constraint violation that counts as feasible. Default `1e-6`; `szo_qq`
        tolerates none.
    maxfev
        The most points to evaluate. Default `500 * (n + 1)`, unless the solver says otherwise.
    maxiter
        The most iterations. No limit by default.
    maxtime
        Seconds after which no further evaluation is started. No limit by default.
    x_scale
        The typical size of each variable, rounded to a power of two. By default `abs(x0)`, or 1
        where that is zero; between two bounds, at most their distance and at least a tenth of
        it or 1, whichever is less. A start below about `1e-3` may stand for zero, so its scale is
        tried out with a few evaluations, and enlarged until the functions feel it.
    callback
        Called after each iteration, as `callback(x)` with the best point so far, or with a
        `Result` if its only parameter is named `intermediate_result`. It can raise
        `StopIteration` to end the run.
    catch
        Exception types that mean "this point failed", like `EvaluationFailed`.
    seed
        An integer or a `numpy.random.Generator`. Runs repeat exactly without one, too, except in
        `stochastic_sqp`.
    preset
        `"default"`, or `"paper"` for the published choices.
    workers
        Evaluates independent points at once: a number of processes (-1 for one per CPU; 1, the
        default, is this process), a `concurrent.futures.Executor`, or a callable like `map`.
    journal
        The path of a file to which each evaluation is appended. If it exists, the run replays it
        and goes on.
    progress
        Show a progress bar on standard error.
    disp
        SciPy's name for `progress`.
    """

    bounds: Any
    constraints: Any
    jac: Any
    hess: Any
    hessp: Any
    tol: float | None
    feasibility_tol: float | None
    maxfev: int | None
    maxiter: int | None
    maxtime: float | None
    x_scale: ArrayLike | None
    callback: Callable[..., object] | None
    catch: type[BaseException] | tuple[type[BaseException], ...] | None
    seed: int | np.random.Generator | None
    preset: Literal["default", "paper"] | None
    workers: int | Executor | Callable[..., Any] | None
    journal: str | os.PathLike[str] | None
    progress: bool | None
    disp: bool | None


def solver(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function whose last parameter is `**options: Unpack[Options]`.

    Its signature then lists those keywords, and any other one is refused with the nearest name.
    """
    signature = inspect.signature(function)
    common = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in Options.__annotations__.items()
    ]
    signature = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *common])

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for keyword in keywords:
            if keyword not in signature.parameters:
                (nearest,) = difflib.get_close_matches(keyword, signature.parameters, 1, 0)
                raise TypeError(
                    f"{function.__name__} has no keyword {keyword!r}. Did you mean {nearest!r}?"
                )
        if keywords.get("preset") is not None:
            check_choice("preset", keywords["preset"], ("default", "paper"))
        return function(*args, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


@dataclass(frozen=True)
class Settings:
    """The options that the driver acts on, checked and with defaults filled in."""

    tol: float
    feasibility_tol: float
    maxfev: int
    maxiter: float
    maxtime: float
    catch: tuple[type[BaseException], ...]
    seed: int | np.random.Generator | None
    progress: bool


def read_settings(options: Options, size: int, defaults: Defaults) -> Settings:
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    maxfev = given.get("maxfev", defaults.default_maxfev or _EVALUATIONS_PER_VARIABLE * (size + 1))
    maxiter = given.get("maxiter", math.inf)
    for flag in ("progress", "disp"):
        if not isinstance(given.get(flag, False), int | np.bool_):
            raise TypeError(f"{flag} must be True or False, not {given[flag]!r}")
    feasibility_tol = check_number("feasibility_tol", given.get("feasibility_tol", 1e-6), ends="[)")
    return Settings(
        tol=check_number("tol", given.get("tol", defaults.default_tol), ends="[)"),
        feasibility_tol=feasibility_tol,
        maxfev=check_count("maxfev", maxfev, 1),
        maxiter=maxiter if maxiter == math.inf else check_count("maxiter", maxiter, 0),
        maxtime=check_number("maxtime", given.get("maxtime", math.inf), ends="[]"),
        catch=_read_catch(given.get("catch", ())),
        seed=_read_seed(given.get("seed")),
        progress=bool(given.get("progress") or given.get("disp")),
    )


def _read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    kinds = tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be a subclass of Exception or a tuple of them, not {catch!r}")
    return kinds


def _read_seed(seed: Any) -> int | np.random.Generator | None:
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    if not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be an integer or a numpy.random.Generator, not {seed!r}")
    check_number("seed", seed, ends="[)")
    return int(seed)
