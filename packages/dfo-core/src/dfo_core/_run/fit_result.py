"""The fields that a result gains when `fun` gives residuals."""

import numpy as np

from dfo_core._engine.fits.covariance import Fit
from dfo_core._numerics.arrays import Array
from dfo_core._problem.variables import SearchSpace
from dfo_core._results.result import Result

_UNIDENTIFIABLE = (
    " The parameters are not identifiable: some combination of them has no effect on the "
    "residuals, so covariance is infinite."
)
_NO_FREEDOM = " There are no more residuals than parameters, so covariance is infinite."
_UNMEASURED = " A variable could not be moved by itself, so there is no covariance."


def add_fit(result: Result, residuals: Array | None, fit: Fit | None, space: SearchSpace) -> None:
    """Add the residuals and what `fit`, in the user's units, tells of the parameters."""
    result.residuals = None if residuals is None else residuals.copy()
    result.residual_jac, result.covariance = None if fit is None else fit.slopes.copy(), None
    if fit is None:
        return
    is_open = space.free & ~space.is_stepped
    if fit.inverse is None:
        result.message += _UNMEASURED * bool(np.isnan(fit.slopes[0, is_open]).any())
        return
    freedom = len(fit.slopes) - len(fit.inverse)
    result.covariance = np.zeros((is_open.size, is_open.size))
    block = np.ix_(is_open, is_open)
    if np.isinf(fit.inverse).any() or freedom <= 0:
        result.covariance[block] = np.inf
        result.message += _UNIDENTIFIABLE if np.isinf(fit.inverse).any() else _NO_FREEDOM
    else:
        result.covariance[block] = fit.inverse * result.fun / freedom
