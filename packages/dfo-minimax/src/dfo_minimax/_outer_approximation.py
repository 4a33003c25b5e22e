"""The derivative-free method of outer approximations."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import (
    Array,
    Method,
    Reuse,
    check_choice,
    check_count,
    check_number,
    override,
    solve,
    solver,
)
from dfo_minimax._objective import Objective
from dfo_minimax._outer_loop.final_value import revise
from dfo_minimax._outer_loop.loop import iterate
from dfo_minimax._parameters import DEFAULT, MOST_UNCERTAIN, MOST_VARIABLES, PAPER
from dfo_minimax._uncertainty.domain import Domain
from dfo_minimax._uncertainty.sets import UncertaintySet, read_array

_EVALUATIONS_PER_VARIABLE = 500


@solver
def outer_approximation(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    uncertainty: UncertaintySet,
    implementation_error: bool = False,
    scenarios: ArrayLike | None = None,
    search: Literal["ascent", "random", "rbf"] | Callable[[Array], ArrayLike] | None = None,
    sample_size: int | Callable[[int], int] | None = None,
    reserve: float | None = None,
    initial_step: float | None = None,
    expansion: float | None = None,
    sufficient_decrease: float | None = None,
    acceptability: float | None = None,
    max_curvature: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise over `x` the maximum of `fun(x, u)` over `u` in a set, under constraints.

    `result.fun` is the worst value found at `result.x`: a lower bound on the true worst case,
    unless the set is finite. `result.worst_case` is its `u`, and the rows of `result.scenarios`
    are the active scenarios, that one first. `result.worst_ineq` has the worst value found of each
    entry of `Outputs.ineq`, and the rows of `result.worst_ineq_cases` are their `u`.

    The run stops when neither a step in `x` nor a thorough search in `u` changes the worst value
    by `tol` times the variation of `fun` that the run has seen, or times `abs(result.fun)` if that
    is less. The default is `1e-8`; for a finite set in the default preset, `1e-10`. `nfev` counts
    calls of `fun`. For `n` variables, `maxfev` is by default `500 (n + k)`, where `k` is the number
    of `Scenarios`, or twice the length of `u`.

    Parameters
    ----------
    fun
        `fun(x, u, *args)` returns one number, or `dfo_core.Outputs` whose `ineq` must hold for
        every `u`. The keyword `constraints` is for functions of `x` alone.
    x0
        The start.
    args
        Further arguments of `fun`.
    uncertainty
        A `Box`, a `Ball`, `Scenarios`, or an `UncertaintySet` of your own.
    implementation_error
        Whether `u` is an error in `x`. The function is then called as `fun(x + u, *args)`, and
        each value serves every `x`. The bounds hold for `x`, so `x + u` may lie beyond them.
    scenarios
        Members of the set to start with, a row each: the paper's 𝔘⁰.
    search
        Phase 2. `"ascent"` is global sampling with local ascent; `"random"` and `"rbf"` are the
        paper's. A function `search(x)` returns the worst `u` at `x`, and is trusted; with
        `Outputs.ineq`, several rows that include each output's. Without one, all members of a
        finite set are tried.
    sample_size
        The random members that a search tries, or a function of the iteration that returns
        their number. For `"random"` the default is twice the length of `u`.
    reserve
        The share of `maxfev`, below 1, that is kept for a last search at the returned point. By
        default an eighth, but no more than such a search needs.
    initial_step
        The first trust-region radius Δ_init, in units of `x_scale`.
    expansion
        The factor γ > 1 by which the radius grows and shrinks.
    sufficient_decrease
        The share η₁ of its predicted decrease that a step must achieve.
    acceptability
        η₂: a step is accepted only if the radius is below η₂ χ. Infinite, the default, is no test.
    max_curvature
        κ_mh: a model Hessian with a larger Frobenius norm is replaced by zero.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    domain = Domain(uncertainty)
    check_choice("implementation_error", implementation_error, (False, True))
    preset = override(
        PAPER if options.get("preset") == "paper" else DEFAULT,
        initial_step=initial_step,
        expansion=expansion,
        sufficient_decrease=sufficient_decrease,
        acceptability=acceptability,
        max_curvature=max_curvature,
    )
    if not (sample_size is None or callable(sample_size)):
        check_count("sample_size", sample_size, 1)
    preset = replace(
        preset,
        search=preset.search if search is None else search,
        sample_size=sample_size,
        scenarios=_read_scenarios(scenarios, domain),
        reserve=None if reserve is None else check_number("reserve", reserve, 0, 1, "[)"),
        implementation_error=bool(implementation_error),
        is_tolerance_given=options.get("feasibility_tol") is not None,
    )
    _check_search(preset.search, domain)
    size = _count_variables(x0, domain, preset.implementation_error)
    width = 2 * domain.size if domain.rows is None else len(domain.rows)
    method = Method(
        "outer_approximation",
        partial(iterate, preset, domain),
        default_tol=1e-8 if domain.rows is None or preset.paper else 1e-10,
        max_variables=MOST_VARIABLES,
        default_maxfev=_EVALUATIONS_PER_VARIABLE * (size + width),
        typical_sample=lambda problem: (domain.nominal, 1),
        keeps_argument=True,
        revise=partial(revise, domain, preset.implementation_error, _tolerance(options)),
        stages=[Reuse()],
    )
    # For jac=True SciPy wraps fun in a cache that is blind to u, and the driver must see that.
    is_cached = getattr(options.get("jac"), "__self__", None) is fun and not implementation_error
    if callable(fun) and not is_cached:
        fun = Objective(fun, preset.implementation_error)
    return solve(method, fun, x0, args, options)


def _tolerance(options: Options) -> float:
    given = options.get("feasibility_tol")
    return 1e-6 if given is None else given


def _check_search(search: Any, domain: Domain) -> None:
    if not callable(search):
        check_choice("search", search, ("ascent", "random", "rbf"))
        if domain.rows is None and domain.size > MOST_UNCERTAIN:
            raise ValueError(
                f"uncertainty has {domain.size} entries, but the dense models of the search hold "
                f"at most {MOST_UNCERTAIN}. Give Scenarios, or your own maximiser as search."
            )


def _read_scenarios(given: Any, domain: Domain) -> tuple[Array, ...]:
    if given is None:
        return ()
    rows = read_array(given, "scenarios", 2)
    if rows.ndim == 1:
        rows = rows[:, None] if domain.size == 1 else rows[None]
    return tuple(domain.member(row, f"scenarios[{i}]") for i, row in enumerate(rows))


def _count_variables(x0: Any, domain: Domain, adds: bool) -> int:
    size = 0
    # The driver names whatever else is wrong with x0.
    with suppress(ValueError):
        size = int(np.size(x0))
    if adds and size and size != domain.size:
        raise ValueError(
            f"with implementation_error, uncertainty needs an entry for each of the {size} of x0, "
            f"but has {domain.size}"
        )
    return size
