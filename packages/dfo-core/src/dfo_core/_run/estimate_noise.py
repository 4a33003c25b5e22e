"""The noise estimator, for a user's own functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._engine.noise_estimate import noise_near
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Options
from dfo_core._results.noise import Noise
from dfo_core._run.driver import Run
from dfo_core._run.solve import complete
from dfo_core._stages.method import Method


def estimate_noise(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = None,
    x_scale: ArrayLike | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] | None = None,
    seed: int | np.random.Generator | None = None,
) -> Noise:
    """Estimate a bound on the noise of each output near `x`, from a table of differences.

    This is the method of Moré and Wild (2011). It evaluates distinct points on a short line, so it
    also finds noise that repeats at the same point, such as that of a mesh or of rounded output.
    It takes 5 evaluations if there is none, and otherwise 13; up to 40 for rounded output.

    The bound is 2.5 estimated standard deviations, and usually right within a factor of 3. Scatter
    below `1e-12` of a value counts as rounding and gives zero.

    Parameters
    ----------
    fun, args, bounds, constraints, x_scale, catch, seed
        As for a solver.
    x
        The point.
    """
    found: list[Array] = []

    def look(problem: Problem) -> Steps[Stop]:
        found.append((yield from noise_near(problem, problem.start, np.ones(problem.scale.size))))
        return Stop(Status.CONVERGED)

    options = Options(
        bounds=bounds, constraints=constraints, x_scale=x_scale, catch=catch, seed=seed
    )
    run = Run(Method("estimate_noise", look, 0.0), fun, x, args, options)
    complete(run)
    if not found:
        raise ValueError("the bounds fix every variable, so there is no line to look along")
    return Noise(run.view.goals.form.to_outputs(found[0]))
