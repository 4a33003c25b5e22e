"""The fields that a result gains when `fun` gives residuals, and what its message says of them."""

import numpy as np
from numpy.linalg import norm

from dfo_core._engine.fits.covariance import Spread
from dfo_core._numerics.arrays import Array, Mask
from dfo_core._results.result import Result
from dfo_core._stages.reports import Reports

# A covariance holds within so many standard errors of where it was measured.
_NEAR = 2.0
_MOST_NAMED, _STRONG = 8, 0.9
_UNMEASURED = " There is no covariance, since the run could not measure one at a minimum near x."
_NO_FREEDOM = (
    " There are no more residuals than parameters, so covariance is infinite: if the residuals are"
    " in units of their errors, give absolute_sigma."
)
_ROUGH = (
    " The covariance of {} is withheld, since the model's own numerical error changes its slopes:"
    " tighten its tolerances, such as an integrator's, or print more digits."
)


def add_fit(
    result: Result, residuals: Array | None, reports: Reports | None, is_absolute: bool
) -> None:
    """Add the residuals at `x`, and what the `reports` tell of the parameters there."""
    result.residuals = None if residuals is None else residuals.copy()
    result.residual_jac = result.covariance = result.stderr = result.degrees_of_freedom = None
    if reports is not None and reports.residual_jac is not None:
        result.residual_jac = reports.residual_jac.copy()
    spread = None if reports is None else reports.spread
    if reports is None or spread is None or residuals is None:
        result.message += _UNMEASURED * result.success
        return
    freedom = residuals.size - spread.root.shape[1]
    variance = result.fun / max(freedom, 1)
    if norm(residuals - spread.residuals) > _NEAR * (variance**0.5 + 3 * reports.residual_noise):
        result.message += _UNMEASURED * result.success
        return
    result.degrees_of_freedom = freedom
    result.covariance = spread.root @ spread.root.T * (1.0 if is_absolute else variance)
    unknown, withheld = np.asarray(spread.blind.any(axis=0)), spread.rough | spread.hidden
    for which, value in ((withheld, np.nan), (unknown, np.inf)):
        result.covariance[which] = result.covariance[:, which] = value
    result.message += _describe_blind(spread)
    if (withheld & ~unknown).any():
        result.message += _ROUGH.format(_names(withheld & ~unknown))
    if freedom <= 0 and not is_absolute:
        is_open = spread.root.any(axis=1) | unknown
        result.covariance[np.ix_(is_open, is_open)] = np.inf
        result.message += _NO_FREEDOM
    if spread.held.any():
        result.message += f" The covariance takes {_names(spread.held)} as fixed at a bound."
    result.stderr = np.sqrt(result.covariance.diagonal())


def strong_correlations(covariance: Array | None) -> list[tuple[int, int, float]]:
    """The few strongest, each after the indices of its two parameters."""
    if covariance is None:
        return []
    with np.errstate(all="ignore"):
        errors = np.sqrt(covariance.diagonal())
        values = np.triu(np.nan_to_num(covariance / errors / errors[:, None]), 1).clip(-1, 1)
    pairs = [(i, j, float(values[i, j])) for i, j in np.argwhere(abs(values) >= _STRONG).tolist()]
    return sorted(pairs, key=lambda pair: -abs(pair[2]))[:_MOST_NAMED]


def _describe_blind(spread: Spread) -> str:
    if not (which := np.asarray(spread.blind.any(axis=0))).any():
        return ""
    names, way = _names(which), spread.blind[0][which]
    if way.size == 1:
        return f" The parameter {names} is not identifiable: it has no effect on the residuals."
    change = f"{len(spread.blind)} combinations of them have"
    if len(spread.blind) == 1:
        ratio = " : ".join(f"{share:.3g}" for share in way[:_MOST_NAMED] / way[0])
        change = f"a change in the ratio {ratio}{' : ...' * (way.size > _MOST_NAMED)} has"
    return (
        f" The parameters {names} are not identifiable: {change} no effect on the residuals, so"
        " their covariance is infinite. Fix one of them, or add data."
    )


def _names(which: Mask) -> str:
    *names, last = (f"x[{i}]" for i in np.flatnonzero(which).tolist())
    if len(names) >= _MOST_NAMED:
        names, last = names[:_MOST_NAMED], f"{len(names) + 1 - _MOST_NAMED} more"
    return f"{', '.join(names)} and {last}" if names else last
