"""LAM: Algorithm 6 of Brilli's thesis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfo_core import Options, Result, Status
from dfo_core.engine import (
    GridSteps,
    Method,
    Problem,
    Report,
    Reuse,
    Scales,
    Steps,
    Stop,
    SuccessTest,
    VariableScales,
    override,
    solve,
    solver,
    within,
)
from dfo_linesearch._line_search import LineSearch
from dfo_linesearch._parameters import MOST_VARIABLES, Parameters
from dfo_linesearch._quasi_newton import QuasiNewton
from dfo_linesearch._sweep import Sweep


@dataclass(frozen=True)
class LamParameters(Parameters):
    coupling: float = within(0, 1, "(]")


DEFAULT = LamParameters(0.5, None, 0.1, 4.0, accelerate=True, coupling=1e-3)
PAPER = LamParameters(1.0, 1e-6, 0.5, 2.0, accelerate=False, coupling=1e-3)


@solver
def lam(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    initial_step: float | None = None,
    sufficient_decrease: float | None = None,
    contraction: float | None = None,
    expansion: float | None = None,
    coupling: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise `fun` within bounds, by line searches along the variables.

    The run ends when nothing nearby is better by a few times `tol` (default `1e-7`) of the
    objective's variation. Steps are in units of `x_scale`.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args) -> float`.
    x0
        The start.
    args
        Further arguments of `fun`.
    initial_step
        The first step along each variable, α̃₀ > 0.
    sufficient_decrease
        γ > 0: a step of length α must lower the objective by γα².
    contraction
        θ in (0, 1): the steps' factor after a sweep that did not move.
    expansion
        1/δ > 1: the factor by which a successful step is lengthened.
    coupling
        c in (0, 1]: no variable's step is below this share of the longest.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    parameters = override(
        PAPER if options.get("preset") == "paper" else DEFAULT,
        initial_step=initial_step,
        sufficient_decrease=sufficient_decrease,
        contraction=contraction,
        expansion=expansion,
        coupling=coupling,
    )
    algorithm = partial(iterate, parameters)
    method = Method(
        "lam",
        algorithm,
        default_tol=1e-7,
        max_variables=MOST_VARIABLES if parameters.accelerate else None,
        constraints=False,
        stages=[
            SuccessTest(ends_early=parameters.accelerate),
            Reuse(parameters.accelerate),
            Scales(parameters.accelerate, True),
            GridSteps(algorithm),
        ],
    )
    return solve(method, fun, x0, args, options)


def iterate(parameters: LamParameters, problem: Problem) -> Steps[Stop]:
    search = LineSearch.of(problem, parameters)
    scales = VariableScales(problem)
    accelerator = QuasiNewton(problem, scales) if parameters.accelerate else None
    point = (yield from accelerator.begin()) if accelerator else problem.start
    steps = np.full(point.x.size, parameters.initial_step)
    # Algorithm 7 looks upward first, Algorithm 8 downward.
    first = -1.0 if np.isfinite([problem.lower, problem.upper]).any() else 1.0
    while True:
        steps = np.maximum(steps, parameters.coupling * steps.max())
        sweep = Sweep(point)
        for i, step in enumerate(steps.tolist()):
            sweep.add(i, (yield from search.lam(sweep.point, i, step, first)))
        if sweep.steps.any():
            steps = np.where(sweep.steps != 0, np.abs(sweep.steps), steps)
        else:
            steps = parameters.contraction * steps
        yield Report(sweep.point, gradient=sweep.slopes.first[0])
        point = (yield from accelerator.improve(sweep, steps)) if accelerator else sweep.point
        if not scales.is_negligible(point.x, np.maximum(steps, np.abs(point.x - sweep.start.x))):
            continue
        if not scales.refine(point, sweep.slopes.second[0]):
            return Stop(Status.CONVERGED)
        accelerator = accelerator and QuasiNewton(problem, scales)
