"""SZO-QQ: Algorithm 1 of Guo, Jiang, Ferrari-Trecate and Kamgarpour."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Unpack

from numpy.typing import ArrayLike

from dfo_core import Noise, Options, Result
from dfo_core.engine import Method, Safety, check_choice, check_number, override, solve, solver
from dfo_qcqp._arguments import Arguments, check_constant, check_sizes, check_units
from dfo_qcqp._loop import iterate
from dfo_qcqp._parameters import PUBLISHED
from dfo_qcqp._steps.cvxpy_subproblem import conic_solver

_MOST_VARIABLES = 1000


@solver
def szo_qq(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    lipschitz: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    noise: ArrayLike | Noise | None = None,
    noise_sd: ArrayLike | None = None,
    risk: float = 1e-3,
    units: ArrayLike | None = None,
    subproblem: Literal["fast", "cvxpy"] = "fast",
    growth: float | None = None,
    regularization: float | None = None,
    multiplier_bound: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise a smooth `fun` without ever sampling a point that violates a constraint.

    `result.x` and `result.multipliers` are an η-KKT pair for η = `result.stationarity`, however
    the run ends. It succeeds when that is at most `tol`. Without a `tol`, it goes on to about
    `1e-6` times the length of the gradient at `x`, or to the noise floor, and either is a success.

    `result.unsafe_count` counts the samples that violated a constraint by more than the noise.
    `result.lipschitz` and `result.smoothness` are the constants at the end of the run.
    `result.rounding` has, in the same form, the unit of the last digit of each output that seems
    to be rounded, and zero for the others.

    Parameters
    ----------
    fun
        The objective, `fun(x, *args)`. It returns a number or `dfo_core.Outputs`.
    x0
        The start. It must be strictly feasible, but may lie on a bound or a `LinearConstraint`.
    args
        Further arguments of `fun`.
    lipschitz
        L, required: a bound on the length of each function's gradient on the feasible set. One
        number for all, or a sequence as in `dfo_core.Noise`: the objective's, then one for each
        value of each constraint. Bounds and linear constraints need none.
    smoothness
        M, required: a Lipschitz constant of each gradient, such as a bound on the Hessian's
        2-norm, in the same form.
    noise
        A bound on the error of each measured value, in the same form, or a `dfo_core.Noise`.
        Without it, the values are taken to be exact but for the rounding that they show.
    noise_sd
        The standard deviation of Gaussian noise that is new at each call, in the same form. The
        run then pools its readings, and its claims hold but for the `risk`.
    risk
        With `noise_sd`, the allowed chance of any unsafe sample in the whole run.
    units
        The constants and `tol` refer to the variables `x / units`. By default they refer to `x`
        itself, whatever `x_scale` is. Give it if the variables differ much in size.
    subproblem
        `"cvxpy"` solves the subproblems with cvxpy and ECOS or Clarabel, as a reference.
    growth
        β > 1: the factor by which a constant or Λ grows when it proves too small. Default 2.
    regularization
        μ > 0: the weight of the squared step in (SP1) of `preset="paper"`. Default `1e-3`.
    multiplier_bound
        Λ > 0: the first guess at the largest multiplier in `preset="paper"`. Default 1.5.
    **options
        The keywords of every solver; see `dfo_core.Options`.
    """
    check_choice("subproblem", subproblem, ("fast", "cvxpy"))
    if subproblem == "cvxpy":
        conic_solver()
    noise = noise.values if isinstance(noise, Noise) else noise
    arguments = Arguments(
        check_constant("lipschitz", lipschitz),
        check_constant("smoothness", smoothness),
        check_sizes("noise", 0 if noise is None else noise),
        check_sizes("noise_sd", 0 if noise_sd is None else noise_sd),
        check_number("risk", risk, 0, 1),
        check_units(units, x0),
        override(
            PUBLISHED,
            growth=growth,
            regularization=regularization,
            multiplier_bound=multiplier_bound,
        ),
        options.get("tol"),
        is_paper=options.get("preset") == "paper",
        uses_cvxpy=subproblem == "cvxpy",
    )
    if arguments.is_paper and arguments.noise_sd.any():
        raise ValueError(
            "preset='paper' has no noise_sd. Give a bound as noise, or use the default."
        )
    algorithm = partial(iterate, arguments)
    method = Method("szo_qq", algorithm, 0.0, _MOST_VARIABLES, keeps_linear=True, stages=[Safety()])
    return solve(method, fun, x0, args, options)
