"""LOG-DS: section 3.3 of Brilli's thesis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dfo_core import Options, Result, Status
from dfo_core.engine import (
    Method,
    Problem,
    Steps,
    Stop,
    check_choice,
    check_count,
    override,
    solve,
    solver,
)
from dfo_directsearch._extreme_barrier import behind_extreme_barrier
from dfo_directsearch._parameters import DEFAULT, PAPER, Parameters
from dfo_directsearch._poll.poll import Poll, is_sufficient
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.merit_search import MeritSearch
from dfo_directsearch._search.model_search import ModelSearch

# A fit costs n³ for each output, and the Hessians of all outputs are held a few times over.
_MOST_VARIABLES = 300
_MOST_HESSIAN_ENTRIES = 30_000_000
# ζ of the thesis.
_WEIGHT_RATE = 1e-2


@solver
def log_ds(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    extreme_barrier: bool = False,
    points_at_once: int | None = None,
    initial_step: float | None = None,
    sufficient_decrease: float | None = None,
    contraction: float | None = None,
    expansion: float | None = None,
    barrier_weight: float | None = None,
    penalty_width: float | None = None,
    penalty_exponent: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `fun` under bounds and constraints, by quadratic models and a direct search.

    The run stops when no step longer than `tol` (default `1e-7`, in units of `x_scale`) gives a
    decrease, or when noise hides any further one.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun`.
    extreme_barrier
        Use only whether each nonlinear inequality holds, and never the objective where one does
        not. It is for constraints that say just yes or no, and needs a feasible `x0`.
    points_at_once
        How many points to ask for at once, in the poll and with each model step. By default the
        number of `workers`. More points take fewer rounds, but more evaluations.
    initial_step
        The poll's first step, α₀ > 0, which is also the models' first radius.
    sufficient_decrease
        γ > 0: with the step α, a point must lower the merit by γα².
    contraction
        θ in (0, 1): the step's factor after a failed poll.
    expansion
        φ >= 1: the step's factor after a success.
    barrier_weight
        The first weight of the logarithms, ρ^log > 0.
    penalty_width
        The first divisor of the penalty, ρ^ext > 0. Smaller is harder.
    penalty_exponent
        ν in (1, 2]: the power of the violations in the penalty.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    check_choice("extreme_barrier", extreme_barrier, (False, True))
    paper = options.get("preset") == "paper"
    parameters = override(
        PAPER if paper else DEFAULT,
        initial_step=initial_step,
        sufficient_decrease=sufficient_decrease,
        contraction=contraction,
        expansion=expansion,
        barrier_weight=barrier_weight,
        penalty_width=penalty_width,
        penalty_exponent=penalty_exponent,
    )
    if points_at_once is not None:
        parameters = replace(
            parameters, points_at_once=check_count("points_at_once", points_at_once, 1)
        )
    algorithm = partial(iterate, parameters)
    method = Method(
        "log_ds",
        partial(behind_extreme_barrier, algorithm) if extreme_barrier else algorithm,
        default_tol=1e-8 if paper else 1e-7,
        max_variables=_MOST_VARIABLES,
        keeps_equalities=True,
        keeps_linear=bool(extreme_barrier),
        barrier=bool(extreme_barrier),
        yes_no=bool(extreme_barrier),
        normalizes=not paper,
        verifies=True,
    )
    return solve(method, fun, x0, args, options)


def iterate(parameters: Parameters, problem: Problem) -> Steps[Stop]:
    _refuse_too_many_models(problem)
    state = RunState(parameters, problem)
    merit, poll = state.merit, Poll(state)
    search = MeritSearch(state) if parameters.paper else ModelSearch(state)
    point, step = problem.start, parameters.initial_step
    while True:
        decrease = state.sufficient_decrease * step**2
        trial = yield from search.propose(point, step)
        if is_sufficient(merit(point) - merit(trial), decrease):
            point = trial
            step = search.step_after_success(step)
        elif (
            found := (yield from poll.run(point, step, decrease, search.is_nonsmooth))
        ) is not None:
            point, step = found, step * parameters.expansion
        else:
            step *= (
                max(parameters.contraction, 0.5) if search.is_nonsmooth else parameters.contraction
            )
            merit.tighten(step, merit.slack(point), _WEIGHT_RATE, _WEIGHT_RATE)
            if (stop := (yield from search.conclude(point, step))) is not None:
                return stop
        state.admit_kept(point)
        yield search.report(point)
        at_rest = state.scales.is_negligible(point.x, poll.lengths(point.x, step))
        if at_rest and not search.refine(point):
            return Stop(Status.CONVERGED)


def _refuse_too_many_models(problem: Problem) -> None:
    size, count = problem.start.x.size, problem.start.c.size
    if (1 + count) * size**2 > _MOST_HESSIAN_ENTRIES:
        raise ValueError(
            f"log_ds cannot hold models of {count} constraints in the {size} variables of x0. "
            "Use dfo_linesearch.log_dfl."
        )
