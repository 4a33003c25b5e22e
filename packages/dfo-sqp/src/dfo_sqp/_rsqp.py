"""rSQP: Algorithm 1 of Oztoprak and Byrd."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Unpack

from numpy.typing import ArrayLike

from dfo_core import Noise, Options, Result
from dfo_core.engine import (
    Method,
    Reuse,
    Scales,
    SuccessTest,
    check_choice,
    override,
    solve,
    solver,
)
from dfo_sqp._deterministic.loop import iterate
from dfo_sqp._parameters import MOST_VARIABLES, RSQP, RSQP_PAPER


@solver
def rsqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    noise: ArrayLike | Noise | Literal["auto"] = "auto",
    sufficient_decrease: float | None = None,
    initial_penalty: float | None = None,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise a smooth `fun` under constraints, from values and derivatives that may be noisy.

    Derivatives are optional: any that is not given, or is NaN, comes from differences. The run
    stops at a feasible stationary point whose step is below `tol` (default `1e-7`, in units of
    `x_scale`), or at the noise floor.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`. In the second
        case `jac` may return `Outputs` too, with the gradient and the two Jacobians.
    x0
        The start, which may be infeasible.
    args
        Further arguments of `fun` and `jac`.
    noise
        A bound on the error of each value, as in `dfo_core.Noise.values`; or a `dfo_core.Noise`;
        or `"auto"`, to estimate it when progress stalls. `result.noise` is what the run used.
    sufficient_decrease
        θ₂ in (0, 1): the share of the predicted decrease that a step must achieve.
    initial_penalty
        π₀ > 0: the first and least weight of the violation in the merit function.
    max_step
        The longest move of a variable in one step, in units of `x_scale`.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    if isinstance(noise, str):
        check_choice("noise", noise, ("auto",))
    known = None if isinstance(noise, str) else noise if isinstance(noise, Noise) else Noise(noise)
    paper = options.get("preset") == "paper"
    preset = override(
        RSQP_PAPER if paper else RSQP,
        sufficient_decrease=sufficient_decrease,
        initial_penalty=initial_penalty,
        max_step=max_step,
    )
    algorithm = partial(iterate, preset, known)
    method = Method(
        "rsqp",
        algorithm,
        1e-8 if paper else 1e-7,
        MOST_VARIABLES,
        derivatives=True,
        stages=[
            SuccessTest(ends_early=not paper),
            Reuse(not paper),
            Scales(not paper, starts_with_slopes=True),
        ],
        stated_noise=known and known.values,
    )
    return solve(method, fun, x0, args, options)
