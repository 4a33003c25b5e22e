"""What every solver returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from dfo_core._engine.status import Status
from dfo_core._numerics.arrays import Array
from dfo_core._results.front_plot import draw_front
from dfo_core._results.history import History
from dfo_core._results.noise import Noise
from dfo_core._results.plot import draw_histories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = ("message", "success", "status", "fun", "x", "maxcv", "stationarity", "nfev", "nit")


class Result(OptimizeResult):
    """The outcome of a run: a SciPy `OptimizeResult` that prints briefly and pickles.

    Attributes
    ----------
    x
        The best point evaluated: the lowest of the feasible ones, or else the least infeasible.
        A solver that has met noise chooses the point itself. `pareto_front` gives a row for each
        feasible point that no other dominates.
    fun
        The objective at `x`; or a row of objectives for each of its rows.
    maxcv
        The largest constraint violation at `x`. If a front is empty, the least of any point.
    success
        Whether `x` is feasible, and the run has measured that nothing better is near or has met
        its `target`.
    status
        Why the run ended.
    message
        The same in words, with what to try next, and how many evaluations failed and why.
    nfev
        The number of points at which any of the user's functions was called.
    njev
        The number of points at which the user's derivatives were taken.
    nit
        The number of completed iterations.
    history
        Every evaluation, in order.
    active_bounds
        For each variable: -1 at its lower bound (or fixed), 1 at its upper bound, otherwise 0.
    multipliers
        One array for each entry of `constraints`, then one each for `ineq` and `eq` if `fun`
        returns `Outputs`. The Lagrangian is `f + sum(multiplier * constraint)`, so a multiplier
        is positive at an upper limit and negative at a lower one, as for an active `"ineq"`
        dict. `None` while the solver has no estimate.
    stationarity
        The `bound_criticality` of the Lagrangian's estimated gradient: zero at a KKT point.
        It belongs to the last iterate that has an estimate, and is `None` before that.
        `check_point` measures it at `x` itself.
    noise
        The bounds on the noise that the solver was given or has estimated, if it has any.
    jac
        The last estimate of the objective's gradient, or `None`. It is NaN for a fixed variable
        and one on a grid.
        If a budget, `target` or the callback ends the run, it may belong to an earlier iterate.
        In `outer_approximation` it is that of the worst case: a weighted mean over the scenarios
        that share it.
    fun_stderr
        Only with `noise_sd`: the standard error of `fun`, which is then an estimate.
    options
        Only with `categorical`. `options[i][k]` has the `x`, `fun` and `maxcv` of the best point at
        which variable `i` has the option `k`. The options come best first. Those that lose are
        optimised only until that is clear.
    residuals
        Only if `fun` returns `Outputs(residuals=...)`, like the next four: those at `x`, flattened.
    residual_jac
        Their Jacobian, with NaN for a variable that is fixed, on a grid or in a kept equality.
        Without a `covariance` it is the solver's last estimate, or `None`.
    covariance
        Of the parameters, as `scipy.optimize.curve_fit` defines it, within the active constraints.
        It is zero for a variable that is fixed, on a grid or at a bound, infinite for one that is
        not identifiable, and NaN where it is withheld; the message says which, and why. It is
        `None` if the run has not come within a standard error of a minimum.
    stderr
        The parameters' standard errors: the roots of that matrix's diagonal, or `None`.
    degrees_of_freedom
        The residuals less the combinations of parameters that they determine, or `None`.
    """

    __module__ = "dfo_core"
    x: Array
    fun: float
    maxcv: float
    success: bool
    status: Status
    message: str
    nfev: int
    njev: int
    nit: int
    history: History
    active_bounds: NDArray[np.int64]
    multipliers: list[Array] | None
    stationarity: float | None
    noise: Noise | None
    jac: Array | None
    residuals: Array | None
    residual_jac: Array | None
    covariance: Array | None
    stderr: Array | None
    degrees_of_freedom: int | None

    def __init__(self, *args: Any, **fields: Any) -> None:
        super().__init__(*args, **fields)

    def plot(self) -> "Figure":
        """Draw the run as `plot_history` does. It needs `dfo-core[plot]`.

        A front is drawn among the dominated and infeasible points, with the variables along it.
        """
        if self.history._table.objective_count > 1:
            return draw_front(self.history, self.x, np.asarray(self.fun))
        return draw_histories([self.history], ["run"], None)

    def __repr__(self) -> str:
        shown = (key for key in _PRINTED if self.get(key) is not None)
        return "\n".join(f"{key:>12}: {_brief(self[key])}" for key in shown)


def _brief(value: object) -> str:
    if isinstance(value, Status):
        return value.name
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=12, prefix=" " * 14)
    return f"{value:.10g}" if isinstance(value, float) else str(value)
