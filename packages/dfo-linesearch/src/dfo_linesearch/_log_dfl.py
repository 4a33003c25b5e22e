"""LOG-DFL: section 3.2 of Brilli's thesis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result, Status
from dfo_core.engine import (
    GridSteps,
    Merit,
    Method,
    Problem,
    Report,
    Reuse,
    Scales,
    Steps,
    Stop,
    SuccessTest,
    VariableScales,
    check_choice,
    override,
    solve,
    solver,
    within,
)
from dfo_linesearch._acceleration import Acceleration, SqpAcceleration
from dfo_linesearch._coordinate_search import CoordinateSearch
from dfo_linesearch._parameters import MOST_VARIABLES, Parameters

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
    acceleration: str = "sqp"


DEFAULT = LogDflParameters(0.1, None, 0.1, 4.0, 2.0, accelerate=True)
PAPER = LogDflParameters(1.0, 1e-4, 0.5, 2.0, 2.0, accelerate=False, barrier_weight=0.1)


@solver
def log_dfl(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    acceleration: Literal["none", "S1", "S2", "S1+S2", "sqp"] | None = None,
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
    barrier: from then on the objective is not used where it is violated. `tol` (default `1e-7`)
    is as in `lam`.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun`.
    acceleration
        What follows each sweep. `"none"` is the thesis's plain LOG-DFL. `"S1"` searches on in the
        sweep's overall direction, and `"S2"` returns to the best point seen when the weights fall.
        The paper preset has `"S1+S2"`, which is X-LOG-DFL. The default, `"sqp"`, adds SQP steps.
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
    if acceleration is None:
        acceleration = "S1+S2" if paper else "sqp"
    check_choice("acceleration", acceleration, ("none", "S1", "S2", "S1+S2", "sqp"))
    parameters = replace(parameters, acceleration=acceleration)
    algorithm = partial(iterate, parameters)
    method = Method(
        "log_dfl",
        algorithm,
        default_tol=1e-8 if paper else 1e-7,
        max_variables=MOST_VARIABLES if acceleration == "sqp" else None,
        barrier=True,
        stages=[
            SuccessTest(ends_early=not paper),
            Reuse(not paper),
            Scales(not paper, starts_with_slopes=True),
            GridSteps(algorithm),
        ],
    )
    return solve(method, fun, x0, args, options)


def iterate(parameters: LogDflParameters, problem: Problem) -> Steps[Stop]:
    merit, scales = first_merit(parameters, problem), VariableScales(problem)
    coordinates = CoordinateSearch(parameters, problem, scales, merit)
    acceleration = (
        SqpAcceleration(parameters, problem, scales, merit)
        if parameters.acceleration == "sqp"
        else Acceleration(parameters, problem, scales, merit, parameters.acceleration)
    )
    point = yield from acceleration.begin()
    while True:
        sweep, longest, slack = yield from coordinates.sweep(point)  # Step 1
        multipliers = acceleration.multipliers(sweep.point)
        tightened = merit.tighten(longest, slack, _BARRIER_RATE, _PENALTY_RATE)  # Step 2
        point = yield from acceleration.accelerate(sweep, longest, tightened)  # Step 3
        merit.admit(point)
        yield Report(
            point,
            multipliers,
            sweep.lagrangian(multipliers),
            objective_gradient=sweep.slopes.first[0],
        )
        # The thesis stops at short steps. Finer units or a harder penalty may still help.
        solved = acceleration.has_solved(point)
        moves = np.maximum(coordinates.steps, np.abs(point.x - sweep.start.x))
        if not scales.is_negligible(point.x, moves / (_CONFIRMATION if solved else 1)):
            continue
        second = np.nan_to_num(sweep.slopes.second)
        if scales.refine(point, second[0] + multipliers @ second[1:]):
            acceleration.restart()
        elif solved or not coordinates.harden(point):
            return Stop(Status.CONVERGED)


def first_merit(parameters: LogDflParameters, problem: Problem) -> Merit:
    weight, width = parameters.barrier_weight, parameters.penalty_width
    default_width = 1e-3 if parameters.accelerate else 1 / max(abs(problem.start.f), 1e3)
    return Merit(
        barrier=problem.start.c[: problem.n_ineq] < 0,
        barrier_weight=1e-3 if weight is None else weight / problem.value_scale,
        penalty_width=default_width if width is None else width * problem.value_scale,
        exponent=parameters.penalty_exponent,
    )
