"""The options of SciPy's methods and of the cobyqa package, in terms of the solvers' keywords."""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from dfo_core._checks.arrays import as_vector
from dfo_core._checks.parameters import check_count, check_number
from dfo_core._checks.warn import warn_caller
from dfo_core._problem.options import AbsoluteTol, Options
from dfo_core._problem.variables import read_bounds

_FIRST_STEPS = ("rhobeg", "initial_tr_radius", "initial_trust_radius", "radius_init")
_LAST_STEPS = ("xatol", "xtol", "final_tr_radius", "radius_final", "rhoend")
_OTHER_TOLERANCES = ("ftol", "fatol", "gtol", "xrtol")
_VERBOSITIES = ("verbose", "iprint", "mesg_num")
_MEANINGLESS = frozenset(
    {
        # Finite differences and line searches
        *("eps", "finite_diff_rel_step", "c1", "c2", "maxls", "norm", "return_all"),
        # Nelder-Mead, Powell, BFGS, L-BFGS-B
        *("initial_simplex", "adaptive", "direc", "hess_inv0", "maxcor"),
        # TNC
        *("offset", "maxCGit", "eta", "stepmx", "accuracy", "minfev", "rescale"),
        # trust-constr and the other trust-region methods
        *("barrier_tol", "sparse_jacobian", "initial_constr_penalty", "factorization_method"),
        *("initial_barrier_parameter", "initial_barrier_tolerance"),
        *("max_trust_radius", "inexact", "subproblem_maxiter"),
        # The cobyqa package
        *("debug", "filter_size", "history_size", "nb_points", "improve_tcg"),
        *("decrease_radius_factor", "increase_radius_factor", "low_radius_factor"),
        *("decrease_radius_threshold", "increase_radius_threshold", "short_step_threshold"),
        *("decrease_resolution_factor", "resolution_factor", "byrd_omojokun_factor"),
        *("large_resolution_threshold", "moderate_resolution_threshold"),
        *("low_ratio", "high_ratio", "very_low_ratio", "threshold_ratio_constraints"),
        *("penalty_increase_threshold", "penalty_increase_factor"),
        *("large_shift_factor", "large_gradient_factor"),
    }
)
SCIPY_OPTIONS = _MEANINGLESS.union(
    _FIRST_STEPS,
    _LAST_STEPS,
    _OTHER_TOLERANCES,
    _VERBOSITIES,
    ("maxfun", "catol", "f_target", "scale", "store_history"),
)
# A tolerance near the machine's precision asks for all that rounding allows, which is about this.
_TIGHTEST = 1e-12


def translate_lengths(given: Mapping[str, Any], x0: Any, has_initial_step: bool) -> dict[str, Any]:
    """`x_scale` and `initial_step`, which a solver reads before it starts its run.

    SciPy's first step is one length in the user's units, so it says how large the variables are.
    """
    found: dict[str, Any] = {}
    x_scale, factors = given.get("x_scale"), given.get("scale", False)
    # TNC's is an array. COBYQA's is a flag, for what the solvers do anyway.
    if x_scale is None and np.ndim(factors):
        found["x_scale"] = x_scale = np.abs(as_vector(factors, "scale"))
    steps = [check_number(key, given[key]) for key in _FIRST_STEPS if given.get(key) is not None]
    if not steps or given.get("initial_step") is not None:
        return found
    step = min(steps)
    if x_scale is None:
        lower, upper = read_bounds(given.get("bounds"), as_vector(x0, "x0").size)
        if not (widths := upper - lower).any():
            return found
        step = min(step, float(widths.max()))
        found["x_scale"] = x_scale = np.where(widths > 0, np.minimum(step, widths), step)
    largest = float(as_vector(x_scale, "x_scale").max(initial=0.0))
    if has_initial_step and 0 < largest < math.inf:
        found["initial_step"] = step / 2.0 ** round(math.log2(largest))
    return found


def translate_options(options: Options, name: str, promises_tol: bool) -> Options:
    """The other keywords, with one warning for all that mean nothing. The solver's own win."""
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    if SCIPY_OPTIONS.isdisjoint(given):
        return options
    found: dict[str, Any] = {}
    if given.get("maxfun", math.inf) != math.inf:
        found["maxfev"] = check_count("maxfun", given["maxfun"], 1)
    if "catol" in given:
        found["feasibility_tol"] = check_number("catol", given["catol"], ends="[)")
    if "f_target" in given:
        found["target"] = check_number("f_target", given["f_target"], -math.inf, ends="[]")
    if levels := [_level(key, given[key]) for key in _VERBOSITIES if key in given]:
        found["progress"] = "disp" not in given and max(levels) > 0
    ignored = set(_MEANINGLESS)
    if promises_tol:
        # Its `tol` is a promise about the KKT residual, which none of these asks for.
        ignored.update(_LAST_STEPS, _OTHER_TOLERANCES)
    elif (tol := _read_tolerances(given)) is not None:
        found["tol"] = tol
    if names := [key for key in given if key in ignored]:
        warn_caller(
            f"{name} ignores these options of SciPy's methods, which have no meaning for "
            f"it: {', '.join(names)}"
        )
    return cast("Options", found | given)


def _read_tolerances(given: Mapping[str, Any]) -> float | AbsoluteTol | None:
    """The tightest. In SciPy zero turns a test off, and TNC's -1 selects the default."""

    def tightest(keys: tuple[str, ...]) -> float:
        values = [
            check_number(key, given[key], -math.inf, ends="(]") for key in keys if key in given
        ]
        return min((value for value in values if value > 0), default=math.inf)

    length, other = tightest(_LAST_STEPS), max(tightest(_OTHER_TOLERANCES), _TIGHTEST)
    if length < math.inf:
        return AbsoluteTol(length, least=_TIGHTEST, most=other)
    return other if other < math.inf else None


def _level(name: str, value: Any) -> float:
    is_flag = isinstance(value, bool | np.bool_)
    return float(value) if is_flag else check_number(name, value, -math.inf)
