"""The Pareto front of several objectives, from the models and steps of `log_ds`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import GridSteps, Method, Problem, Reuse, Steps, Stop, solve, solver
from dfo_directsearch._front.search import FrontSearch
from dfo_directsearch._grid.search import search_grid
from dfo_directsearch._log_ds import MOST_VARIABLES, NO_LIMIT, iterate, require_budget
from dfo_directsearch._parameters import TOL


@solver
def pareto_front(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Unpack[Options]
) -> Result:
    """Find the trade-off between two to six objectives, under bounds and constraints.

    It spends all of `maxfev` or `maxtime`, one of which is needed. `result.x` and `result.fun` have
    a row for each feasible point that no other evaluation dominates, by the first objective.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns a sequence of objectives to minimise,
        or `dfo_core.Outputs` with one.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun`.
    **options
        The keywords of every solver, but for `target` and `preset="paper"`; see `dfo_core.Options`.
    """
    if options.get("preset") == "paper":
        raise ValueError('pareto_front has no preset="paper". Use the default preset.')
    if options.get("target") not in (None, -math.inf):
        raise ValueError("pareto_front takes no target, since no one value ranks its points")
    require_budget("pareto_front", options)
    method = Method(
        "pareto_front",
        _search,
        default_tol=TOL,
        default_maxfev=NO_LIMIT,
        max_variables=MOST_VARIABLES,
        keeps_equalities=True,
        takes_options=True,
        seeks_front=True,
        stages=[Reuse(descends=False), GridSteps(_search, searches_grid=True)],
    )
    return solve(method, fun, x0, args, options)


def _search(problem: Problem) -> Steps[Stop]:
    return FrontSearch(partial(search_grid, iterate), problem).run()
