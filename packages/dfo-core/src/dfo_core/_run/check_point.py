"""A second opinion on any point, from finite differences of the user's own functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dfo_core._checks.parameters import check_number
from dfo_core._engine.differences import central_differences
from dfo_core._engine.oblique_differences import fill_in_slopes
from dfo_core._engine.problem import Problem
from dfo_core._engine.protocol import Point, Steps, Stop
from dfo_core._engine.status import Status
from dfo_core._measures.kkt import estimate_multipliers, kkt_residual
from dfo_core._measures.linearization import Linearization
from dfo_core._measures.subproblems import linearized_criticality
from dfo_core._numerics.arrays import Array
from dfo_core._problem.options import Options
from dfo_core._run.driver import Run
from dfo_core._run.solve import complete
from dfo_core._stages.method import Method


@dataclass(frozen=True, eq=False)
class PointCheck:
    """What `check_point` found."""

    __module__ = "dfo_core"
    fun: float
    """The objective."""
    maxcv: float
    """The largest violation of a constraint or bound."""
    kkt_residual: float
    """See `kkt_residual`. Judge it against the length of `linearization.gradient`."""
    criticality: float
    """See `linearized_criticality`."""
    multipliers: list[Array]
    """As in `Result.multipliers`."""
    nfev: int
    """The evaluations that the check took."""
    linearization: Linearization = field(repr=False)
    """The values and gradients, for the other measures. The constraints are ordered as in
    `Evaluation`, and a fixed variable has zero derivatives."""


def check_point(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = None,
    step: float = 1e-5,
    x_scale: ArrayLike | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] | None = None,
) -> PointCheck:
    """Measure how feasible and how stationary `x` is, whichever solver found it.

    It takes `2 n + 1` evaluations, more if some fail or are blocked, and like a solver it
    respects the bounds and `keep_feasible`. A point outside the bounds is checked at the nearest
    one inside, with a warning; `maxcv` includes the distance.

    Parameters
    ----------
    fun, args, bounds, constraints, catch
        The problem, as for a solver.
    x
        The point.
    step
        The difference step, relative to `x_scale`. The default suits values that are exact to
        rounding; with relative noise `e`, take about `e ** (1 / 3)`.
    x_scale
        The typical size of each variable. By default `max(|x|, 1)`, at most the distance between
        its bounds: a solution near zero says nothing about size.

    Raises
    ------
    ValueError
        If the functions fail at `x`, or on both sides of it along some variable.
    """
    step = check_number("step", step, 0, 1)
    found: list[tuple[Point, Array]] = []

    def differentiate(problem: Problem) -> Steps[Stop]:
        sizes = np.ones(problem.scale.size)
        if x_scale is None:
            sizes = np.minimum(np.maximum(sizes, 1 / problem.scale), problem.upper - problem.lower)
        slopes, _ = yield from central_differences(problem, problem.start, step * sizes)
        slopes = yield from fill_in_slopes(problem, problem.start, slopes, step * sizes / 100)
        found.append((problem.start, slopes / problem.scale))
        return Stop(Status.CONVERGED)

    options = Options(bounds=bounds, constraints=constraints, x_scale=x_scale, catch=catch)
    run = Run(
        Method("check_point", differentiate, 0.0, keeps_equalities=True), fun, x, args, options
    )
    complete(run)
    space, form = run.space, run.view.goals.form
    point = found[0][0] if found else run.view.best
    slopes = np.zeros((1 + point.c.size, space.x0.size))
    if found:
        slopes[:, space.free] = found[0][1]
    if np.isnan(slopes).any():
        raise ValueError(
            f"no point next to x along variable {np.isnan(slopes).any(axis=0).argmax()} gave "
            "values: each failed, or violated a constraint with keep_feasible=True"
        )
    split = form.n_ineq
    at = Linearization(
        space.x0,
        slopes[0],
        ineq=point.c[:split],
        ineq_jacobian=slopes[1 : 1 + split],
        eq=point.c[split:],
        eq_jacobian=slopes[1 + split :],
        lower=space.user_lower,
        upper=space.user_upper,
    )
    multipliers = estimate_multipliers(at)
    return PointCheck(
        fun=point.f,
        maxcv=max(point.violation, space.moved_by),
        kkt_residual=max(kkt_residual(at, multipliers), space.moved_by),
        criticality=linearized_criticality(at),
        multipliers=form.user_multipliers(np.concatenate(multipliers)),
        nfev=len(run.view.rows),
        linearization=at,
    )
