"""The keywords that every solver takes."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.parameters import check_choice, check_count, check_number
from dfo_core._engine.method import Defaults
from dfo_core._engine.status import Status
from dfo_core._numerics.arrays import Array

_EVALUATIONS_PER_VARIABLE = 500


class Options(TypedDict, total=False):
    """The keywords that every solver takes. `None` always selects the default.

    The options of SciPy's methods, such as `rhobeg`, `ftol` and `maxfun`, are accepted too. They
    are translated to these, and one warning lists any that have no meaning here.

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
        The largest constraint violation that counts as feasible. A given number is absolute. The
        default is `1e-6`: less for a constraint that varies little, and more where its rounding or
        noise exceeds that. `szo_qq` tolerates none.
    target
        Stop with success at a feasible point whose objective is this low, once the evaluations
        that were asked for with it are done. A value with known noise must be lower by the noise,
        and one of `stochastic_sqp` by four standard errors. `outer_approximation` knows a worst
        case, and so can stop early, only over `Scenarios`.
    integrality
        A flag for each variable, or one for all: whether it takes only whole numbers.
    granularity
        A step for each variable, whose multiples alone are evaluated; 0 for none. This,
        `integrality` and `choices` are for `log_ds`, `lam` and `log_dfl`.
    choices
        For each variable `None`, or the numbers that it may take, such as stock diameters.
    categorical
        A flag for each variable: whether its whole numbers within the bounds stand for options
        that have no order, such as materials. Only `log_ds` takes it.
    log_scale
        A flag for each variable: whether to search its logarithm. Its bounds must exclude zero.
        Everything that you give or get stays in your own units. `szo_qq` refuses it.
    absolute_sigma
        For a fit, as in `scipy.optimize.curve_fit`: the residuals are already in units of their
        errors, so the covariance is not scaled by their scatter.
    failed_start
        What to do if the evaluation at `x0` fails: `"raise"` an error, which is the default, or
        `"search"` from near `x0` to far for a point that works, and start there. If none is found,
        the result has `x0`, an infinite `fun` and no success. `szo_qq` does not search.
    maxfev
        The most points to evaluate. Default `500 * (n + 1)`, unless the solver says otherwise.
    maxiter
        The most iterations. No limit by default.
    maxtime
        Seconds after which no further evaluation is started. No limit by default.
    x_scale
        The typical size of each variable, rounded to a power of two. By default it is guessed from
        `x0` and the bounds, and corrected by a few evaluations.
    callback
        Called after each iteration, as `callback(x)` with the best point so far, or with a
        `Result` if its only parameter is named `intermediate_result`. It can raise
        `StopIteration` to end the run. One that needs two arguments is called as
        `callback(x, state)`, as in SciPy's trust-constr, and can also end the run by returning
        true. `state` is a `Result` with `niter`, `constr_violation`, `optimality`, `grad`, `v` and
        `execution_time` added.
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
    reuse
        Evaluations of earlier runs: a journal's path, a `Result`, a pair `(X, values)` with what
        `fun` gave at each row of `X`, or a list of these. Today's bounds and limits judge them, the
        best competes with `x0`, and the first models are made from them. `nfev` and `maxfev` count
        only new evaluations. `stochastic_sqp` and `szo_qq` refuse it.
    accept_changes
        Go on with a journal although `args`, the functions or a `Command` have changed, because
        you know that its values still hold.
    retry_failed
        Evaluate a journal's failed points again, instead of replaying them.
    outage_wait
        Seconds to wait and retry when a point that worked before fails too, as when a licence
        server is down. After that, or at once by default, the run ends with the status `OUTAGE`.
    timeout
        Seconds for one evaluation, after which it is ended and its point has failed. The
        functions then run in another process, as with `workers`.
    progress
        Show a progress bar on standard error.
    disp
        SciPy's name for `progress`. A level above 0 counts as true.
    """

    bounds: Any
    constraints: Any
    jac: Any
    hess: Any
    hessp: Any
    tol: float | None
    feasibility_tol: float | None
    target: float | None
    integrality: ArrayLike | None
    granularity: ArrayLike | None
    choices: Sequence[ArrayLike | None] | None
    categorical: ArrayLike | None
    log_scale: ArrayLike | None
    absolute_sigma: bool | None
    failed_start: Literal["raise", "search"] | None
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
    reuse: Any
    accept_changes: bool | None
    retry_failed: bool | None
    outage_wait: float | None
    timeout: float | None
    progress: bool | None
    disp: bool | int | None


@dataclass(frozen=True)
class AbsoluteTol:
    """A `tol` given as a `length` in the user's units, with limits on its value in scaled ones."""

    length: float
    least: float
    most: float


@dataclass(frozen=True)
class Settings:
    """The options that the driver acts on, checked and with defaults filled in."""

    tol: float
    is_tol_given: bool
    feasibility_tol: float
    is_tolerance_given: bool
    maxfev: int
    maxiter: float
    maxtime: float
    catch: tuple[type[BaseException], ...]
    seed: int | np.random.Generator | None
    progress: bool
    target: float
    searches_start: bool
    absolute_tol: AbsoluteTol | None
    accept_changes: bool
    retry_failed: bool
    outage_wait: float
    timeout: float
    absolute_sigma: bool
    successes: tuple[Status, ...] = (Status.CONVERGED, Status.NOISE_FLOOR, Status.TARGET)
    noise_sd: Any = None

    def tol_at(self, scale: Array) -> float:
        """The stopping tolerance for variables with these scales."""
        if (given := self.absolute_tol) is None or not scale.size:
            return self.tol
        # A length that suits variables of size 1 must not end a run on tiny ones at its start.
        most = min(given.most, max(given.length, self.tol))
        return max(min(given.length / float(scale.max()), most), given.least)


def read_settings(options: Options, size: int, defaults: Defaults) -> Settings:
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    maxfev = given.get("maxfev", defaults.default_maxfev or _EVALUATIONS_PER_VARIABLE * (size + 1))
    maxiter = given.get("maxiter", math.inf)
    for flag in ("progress", "disp", "accept_changes", "retry_failed", "absolute_sigma"):
        if not isinstance(given.get(flag, False), int | np.bool_):
            raise TypeError(f"{flag} must be True or False, not {given[flag]!r}")
    feasibility_tol = check_number("feasibility_tol", given.get("feasibility_tol", 1e-6), ends="[)")
    check_choice("failed_start", given.get("failed_start", "raise"), ("raise", "search"))
    absolute_tol = given.pop("tol") if isinstance(given.get("tol"), AbsoluteTol) else None
    return Settings(
        tol=check_number("tol", given.get("tol", defaults.default_tol), ends="[)"),
        is_tol_given="tol" in given,
        feasibility_tol=feasibility_tol,
        is_tolerance_given="feasibility_tol" in given,
        maxfev=check_count("maxfev", maxfev, 1),
        maxiter=maxiter if maxiter == math.inf else check_count("maxiter", maxiter, 0),
        maxtime=check_number("maxtime", given.get("maxtime", math.inf), ends="[]"),
        catch=_read_catch(given.get("catch", ())),
        seed=_read_seed(given.get("seed")),
        progress=bool(given.get("progress") or given.get("disp", 0) > 0),
        target=check_number("target", given.get("target", -math.inf), -math.inf, ends="[]"),
        searches_start=given.get("failed_start") == "search",
        absolute_tol=absolute_tol,
        accept_changes=bool(given.get("accept_changes")),
        retry_failed=bool(given.get("retry_failed")),
        outage_wait=check_number("outage_wait", given.get("outage_wait", 0.0), ends="[]"),
        timeout=check_number("timeout", given.get("timeout", math.inf), ends="(]"),
        absolute_sigma=bool(given.get("absolute_sigma")),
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
