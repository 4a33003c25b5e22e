"""Burke and Han's robust SQP, as Algorithm 1 of Qiu and Kungurtsev states it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dfo_core import Options, Result
from dfo_core.engine import Method, Reuse, Scales, SuccessTest, solve, solver
from dfo_sqp._deterministic.loop import iterate
from dfo_sqp._parameters import MOST_VARIABLES, burke_han_parameters


@solver
def burke_han(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    sufficient_decrease: float | None = None,
    initial_penalty: float | None = None,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise a smooth, exact `fun` under constraints, by SQP whose subproblem always has a step.

    Derivatives are optional, and `tol` is as in `rsqp`.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun` and `jac`.
    sufficient_decrease
        θ in (0, 1): the share of the predicted decrease that a step must achieve.
    initial_penalty
        ρ₀ > 0: the first and least weight of the violation in the merit function.
    max_step
        β > 0: the longest move of a variable in one step, in units of `x_scale`.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    preset = burke_han_parameters(options, sufficient_decrease, initial_penalty, max_step)
    method = Method(
        "burke_han",
        partial(iterate, preset, None),
        1e-7,
        MOST_VARIABLES,
        derivatives=True,
        stages=[
            SuccessTest(ends_early=not preset.paper),
            Reuse(not preset.paper),
            Scales(not preset.paper, starts_with_slopes=True),
        ],
    )
    return solve(method, fun, x0, args, options)
