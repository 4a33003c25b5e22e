"""LOG-DS: section 3.3 of Brilli's thesis."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result, Status
from dfo_core.engine import (
    Campaign,
    GridSteps,
    Method,
    Point,
    Problem,
    Reuse,
    Scales,
    Steps,
    Stop,
    SuccessTest,
    check_choice,
    check_count,
    override,
    solve,
    solver,
)
from dfo_directsearch import _tuning as tuning
from dfo_directsearch._contest import Contest
from dfo_directsearch._earlier_points import earlier_points
from dfo_directsearch._extreme_barrier import behind_extreme_barrier
from dfo_directsearch._global.search import GlobalSearch
from dfo_directsearch._grid.search import search_grid
from dfo_directsearch._options.search import OptionSearch, run_with_options_held
from dfo_directsearch._parameters import DEFAULT, PAPER, PAPER_TOL, TOL, Parameters
from dfo_directsearch._poll.poll import Poll, is_sufficient
from dfo_directsearch._run_state import RunState
from dfo_directsearch._search.merit_search import MeritSearch
from dfo_directsearch._search.model_search import ModelSearch
from dfo_directsearch._yes_no import hiding_verdicts

# A fit costs n³ for each output, and the Hessians of all outputs are held a few times over.
MOST_VARIABLES = 300
_MOST_HESSIAN_ENTRIES = 30_000_000
# ζ of the thesis.
_WEIGHT_RATE = 1e-2
# The evaluations of a global search that has only `maxtime`.
NO_LIMIT = 10**9


@solver
def log_ds(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    global_search: bool = False,
    noise_sd: ArrayLike | None = None,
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

    The run ends when nothing nearby is better by a few times `tol` (default `1e-7`) of the
    objective's variation, or when noise hides any gain.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun`.
    global_search
        Spend all of `maxfev` or `maxtime`, one of which is needed, on finding the lowest minimum.
        `result.minima` then lists the distinct ones, best first, each with `x`, `fun` and `maxcv`.
    noise_sd
        The deviation of noise that is new at each call: a number, or one for the objective and
        one for each value of each constraint. The run then fits one model to all values, fills each
        round of the workers, and returns the point that the model believes in. `fun` is its
        estimate, with `result.fun_stderr`. A failed start is then no error.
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
    check_choice("global_search", global_search, (False, True))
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
    campaign = [] if noise_sd is None else [Campaign(noise_sd)]
    if not np.any(noise_sd):
        campaign = []
    elif paper:
        raise ValueError('noise_sd is no part of preset="paper". Use the default preset.')
    else:
        parameters = replace(parameters, noise=tuning.CLEAR_OF_NOISE * np.asarray(noise_sd, float))
        options["failed_start"] = options.get("failed_start") or "search"
    local = partial(_run_locally, bool(extreme_barrier), tried=WeakSet())
    algorithm = partial(local, parameters, None)
    method = Method(
        "log_ds",
        algorithm,
        default_tol=PAPER_TOL if paper else TOL,
        max_variables=MOST_VARIABLES,
        keeps_equalities=True,
        keeps_linear=bool(extreme_barrier),
        barrier=bool(extreme_barrier),
        yes_no=bool(extreme_barrier),
        takes_options=not paper,
        stated_noise=parameters.noise,
        stages=[
            *campaign,
            SuccessTest(ends_early=not (paper or global_search)),
            Reuse(descends=not (paper or global_search or campaign)),
            Scales(not paper),
            GridSteps(algorithm, searches_grid=not paper),
        ],
    )
    if global_search:
        _refuse_global_search(options)
        is_timed = options.get("maxtime") is not None
        search = GlobalSearch(parameters, local, is_timed, bool(extreme_barrier))
        method = replace(
            method, algorithm=search.run, revise=search.revise, default_maxfev=NO_LIMIT
        )
    return solve(method, fun, x0, args, options)


def _refuse_global_search(options: Options) -> None:
    if options.get("preset") == "paper":
        raise ValueError('global_search is no part of preset="paper". Use the default preset.')
    require_budget("global_search", options)


def require_budget(search: str, options: Options) -> None:
    if all(options.get(name) in (None, math.inf) for name in ("maxfev", "maxfun", "maxtime")):
        raise ValueError(f"{search} spends its whole budget, so it needs maxfev or maxtime")


def _run_locally(
    is_barred: bool,
    parameters: Parameters,
    contest: Contest | None,
    problem: Problem,
    tried: WeakSet[Any] | None = None,
) -> Steps[Stop]:
    """`tried` has the archives of the runs that have tried their options, and now hold them."""
    algorithm = partial(search_grid, iterate, parameters, contest)
    if problem.grid is not None and problem.grid.nominal.any() and tried is not None:
        algorithm = partial(_with_options, parameters, contest, tried)
    most = tuning.EARLIER_POINTS * (problem.start.x.size + 1)
    earlier = [] if parameters.paper else earlier_points(problem, most)
    if is_barred:
        return behind_extreme_barrier(algorithm, problem, earlier)
    if parameters.paper:
        return algorithm(problem, earlier)
    return hiding_verdicts(algorithm, problem, earlier)


def _with_options(
    parameters: Parameters,
    contest: Contest | None,
    tried: WeakSet[Any],
    problem: Problem,
    earlier: list[Point],
) -> Steps[Stop]:
    local = partial(search_grid, iterate)
    if problem.archive in tried:
        return run_with_options_held(local, parameters, contest, problem)
    tried.add(problem.archive)
    return OptionSearch(local, parameters, problem, earlier).run()


def iterate(
    parameters: Parameters, contest: Contest | None, problem: Problem, earlier: list[Point]
) -> Steps[Stop]:
    _refuse_too_many_models(problem)
    state = RunState(parameters, problem, contest, earlier)
    merit, poll = state.merit, Poll(state)
    search = MeritSearch(state) if parameters.paper else ModelSearch(state)
    point, step = problem.start, parameters.initial_step
    while True:
        decrease = state.sufficient_decrease * step**2
        trial = yield from search.propose(point, step)
        if isinstance(trial, Stop):
            return trial
        if is_sufficient(merit(point) - merit(trial), decrease):
            point = trial
            step = search.step_after_success(step)
        else:
            if (found := (yield from poll.run(point, step, decrease, search.is_rough))) is not None:
                point, step = found, step * parameters.expansion
                step = min(step, 1.0) if search.is_rough else step
            else:
                # On a rough problem each length of step is worth a poll.
                step *= max(parameters.contraction, search.is_rough / 2)
                merit.tighten(step, merit.slack(point), _WEIGHT_RATE, _WEIGHT_RATE)
            if (stop := (yield from search.conclude(point))) is not None:
                return stop
        state.admit_kept(point)
        yield search.report(point)
        if state.scales.is_negligible(point.x, poll.lengths(point.x, step)):
            return Stop(Status.CONVERGED)


def _refuse_too_many_models(problem: Problem) -> None:
    size, count = problem.start.x.size, problem.start.c.size
    if (1 + count) * size**2 > _MOST_HESSIAN_ENTRIES:
        raise ValueError(
            f"log_ds cannot hold models of {count} constraints in the {size} variables of x0. "
            "Use dfo_linesearch.log_dfl."
        )
