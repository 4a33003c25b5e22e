"""LOG-DFL: section 3.2 of Brilli's thesis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result, Status
from dfo_core.engine import (
    Merit,
    Method,
    Point,
    Problem,
    Report,
    Ruler,
    Steps,
    Stop,
    override,
    solve,
    solver,
    stop_at_rest,
    stop_if_stationary,
    within,
)
from dfo_linesearch._explorer import Explorer
from dfo_linesearch._parameters import MOST_VARIABLES, Parameters
from dfo_linesearch._step_three import StepThree

# θ^in and θ^ex of the thesis.
_BARRIER_RATE, _PENALTY_RATE = 0.35, 1e-2
# Sweeps confirm a solution of the SQP steps down to this multiple of the tolerance. Shorter
# steps would only nibble at the margin that those keep from the barrier.
_CONFIRMATION = 1000


@dataclass(frozen=True)
class LogDflParameters(Parameters):
    penalty_exponent: float = within(1, 2, "(]")
    barrier_weight: float | None = None
    penalty_width: float | None = None


DEFAULT = LogDflParameters(0.1, 1e-9, 0.1, 4.0, 2.0, accelerate=True)
PAPER = LogDflParameters(1.0, 1e-4, 0.5, 2.0, 2.0, accelerate=False, barrier_weight=0.1)


@solver
def log_dfl(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    initial_step: float | None = None,
    sufficient_decrease: float | None = None,
    contraction: float | None = None,
    expansion: float | None = None,
    barrier_weight: float | None = None,
    penalty_width: float | None = None,
    penalty_exponent: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `fun` under bounds and constraints, by line searches on a barrier function.

    An inequality that holds strictly at `x0`, or later at the end of a sweep, goes into the
    barrier: from then on the objective is not used where it is violated. The run stops when no
    step longer than `tol` (default `1e-7`) gives a decrease, as in `lam`.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun`.
    initial_step
        The first step along each variable, α̃₀ > 0.
    sufficient_decrease
        γ > 0: a step of length α must lower the merit by γα².
    contraction
        δ in (0, 1): a variable's step is multiplied by it after a failed search.
    expansion
        1/δ > 1: the factor by which a successful step is lengthened.
    barrier_weight
        The first weight of the logarithms, ρ^log > 0.
    penalty_width
        The first divisor of the penalty, ρ^ext > 0. Smaller is harder.
    penalty_exponent
        ν in (1, 2]: the power of the violations in the penalty.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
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
    method = Method(
        "log_dfl",
        partial(iterate, parameters),
        default_tol=1e-8 if paper else 1e-7,
        max_variables=None if paper else MOST_VARIABLES,
        barrier=True,
    )
    return solve(method, fun, x0, args, options)


def iterate(parameters: LogDflParameters, problem: Problem) -> Steps[Stop]:
    point, merit = problem.start, first_merit(parameters, problem)
    ruler = Ruler(problem)
    explorer = Explorer(parameters, problem, ruler, merit)
    step_three = StepThree(problem, ruler, merit) if parameters.accelerate else None
    if step_three is not None:
        point = yield from step_three.improve(point)
        merit.admit(point)
    while True:
        sweep, longest, slack = yield from explorer.sweep(point)
        multipliers = step_three.multipliers if step_three else merit.multipliers(sweep.point.c)
        changed = merit.tighten(longest, slack, _BARRIER_RATE, _PENALTY_RATE)
        if step_three is not None:
            changed |= step_three.schedule.keep_pace(longest / parameters.initial_step)
        merit.admit(sweep.point)
        point = yield from explorer.search.onward(merit, sweep.start, sweep.point)  # S1
        if changed:
            point = best_in_history(problem, merit, point)  # S2
        if step_three is not None:
            point = yield from step_three.improve(point, longest if sweep.steps.any() else None)
        merit.admit(point)
        yield Report(
            point, multipliers, sweep.slopes.first[0] + multipliers @ sweep.slopes.first[1:]
        )
        solved = step_three is not None and step_three.has_solved(point)
        moves = np.maximum(explorer.steps, np.abs(point.x - sweep.start.x))
        if not ruler.is_negligible(point.x, moves / (_CONFIRMATION if solved else 1)):
            continue
        second = np.nan_to_num(sweep.slopes.second)
        if ruler.refine(point, second[0] + multipliers @ second[1:]):
            if step_three is not None:
                step_three.restart()
        elif solved or not explorer.harden(point):
            stop = yield from stop_at_rest(sweep.point, sweep.failed)
            if solved or stop.status != Status.CONVERGED or not point.c.size:
                return stop
            return (yield from stop_if_stationary(problem, ruler, point, merit.barrier))


def first_merit(parameters: LogDflParameters, problem: Problem) -> Merit:
    size = abs(problem.start.f)
    return Merit(
        barrier=problem.start.c[: problem.n_ineq] < 0,
        # A barrier that outweighs a small objective would drive the first sweep far away.
        barrier_weight=parameters.barrier_weight or 1e-3 * min(1.0, size or 1.0),
        penalty_width=parameters.penalty_width or 1 / max(size, 1e3),
        exponent=parameters.penalty_exponent,
    )


def best_in_history(problem: Problem, merit: Merit, point: Point) -> Point:
    merits = merit.of(*problem.archive.values())
    index = int(merits.argmin())
    return problem.archive.point(index) if merits[index] < merit(point) else point
