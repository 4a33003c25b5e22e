"""LOG-DFL: section 3.2 of Brilli's thesis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import (
    Array,
    Merit,
    Method,
    Point,
    Problem,
    Report,
    Steps,
    Stop,
    solve,
    solver,
    stop_at_rest,
)
from dfo_linesearch._line_search import LineSearch
from dfo_linesearch._parameters import MOST_VARIABLES, Parameters, choose
from dfo_linesearch._rest import judge
from dfo_linesearch._step_three import StepThree
from dfo_linesearch._sweep import Sweep, is_negligible, resolution

# θ^in and θ^ex of the thesis.
_BARRIER_RATE, _PENALTY_RATE = 0.35, 1e-2
# Sweeps confirm a solution of the SQP steps down to this multiple of the tolerance. Shorter
# steps would only nibble at the margin that those keep from the barrier.
_CONFIRMATION = 1000


@dataclass(frozen=True)
class LogDflParameters(Parameters):
    penalty_exponent: float = 2.0
    barrier_weight: float | None = None
    penalty_width: float | None = None


DEFAULT = LogDflParameters(0.1, 1e-9, 0.1, 4.0, accelerate=True)
PAPER = LogDflParameters(1.0, 1e-4, 0.5, 2.0, accelerate=False, barrier_weight=0.1)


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
    parameters = choose(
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
    explorer = Explorer(parameters, problem, merit)
    step_three = StepThree(problem, merit) if parameters.accelerate else None
    violation_at_rest = math.inf
    if step_three is not None:
        point = yield from step_three.improve(point)
        merit.admit(point)
    while True:
        sweep, longest, slack = yield from explorer.sweep(point)
        changed = merit.tighten(longest, slack, _BARRIER_RATE, _PENALTY_RATE)
        if step_three is not None:
            changed |= step_three.keep_pace(longest / parameters.initial_step)
        multipliers = step_three.multipliers if step_three else merit.multipliers(sweep.point.c)
        slopes = sweep.slopes.first
        point = yield from explorer.search.onward(merit, sweep.start, sweep.point)  # S1
        if changed:
            point = best_in_history(problem, merit, point)  # S2
        if step_three is not None:
            point = yield from step_three.improve(point, longest if sweep.steps.any() else None)
        merit.admit(point)
        yield Report(point, multipliers, slopes[0] + multipliers @ slopes[1:])
        moves = np.maximum(explorer.steps, np.abs(point.x - sweep.start.x))
        solved = step_three is not None and step_three.has_solved(point)
        if solved and is_negligible(problem, point, moves / _CONFIRMATION):
            return (yield from stop_at_rest(sweep.point, sweep.failed))
        if is_negligible(problem, point, moves):
            if not problem.feasibility_tol < point.violation < violation_at_rest / 2:
                return (yield from judge(problem, sweep, merit.barrier, multipliers))
            # The penalty may just be too soft. Harden it for as long as that helps.
            violation_at_rest = point.violation
            merit.penalty_width *= _PENALTY_RATE
            explorer.steps[:] = parameters.initial_step * min(1.0, point.violation)


class Explorer:
    """Step 1: the line searches, with a step and a preferred side for each variable."""

    def __init__(self, parameters: Parameters, problem: Problem, merit: Merit) -> None:
        self.search = LineSearch(problem, parameters.sufficient_decrease, parameters.expansion)
        self.steps: Array = np.full(problem.start.x.size, parameters.initial_step)
        self._sides = [1.0] * self.steps.size
        self._problem, self._merit, self._contraction = problem, merit, parameters.contraction

    def sweep(self, point: Point) -> Steps[tuple[Sweep, float, float]]:
        """Returns the sweep, its longest step tried or taken, and g_min along it."""
        problem, merit = self._problem, self._merit
        sweep, slack = Sweep(point), merit.slack(point)
        for i, step in enumerate(self.steps.tolist()):
            line = yield from self.search.log_dfl(merit, sweep.point, i, step, self._sides[i])
            sweep.add(i, line)
            if line.step:
                self._sides[i] = math.copysign(1.0, line.step)
                slack = min(slack, merit.slack(line.point))
        # A step cut short by a bound, or one that shrinks while others work, must stay usable.
        reached = np.maximum(self.steps, np.abs(sweep.steps))
        shrunk = np.maximum(self._contraction * self.steps, resolution(problem, sweep.point) / 10)
        self.steps = np.where(sweep.steps != 0, reached, shrunk)
        return sweep, float(reached.max()), slack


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
