"""Raise `result.fun` to the highest value that the history holds for `result.x`."""

import math
from contextlib import suppress

import numpy as np

from dfo_core import Result, Status
from dfo_core.engine import Array
from dfo_minimax._uncertainty.domain import Domain

# With these the algorithm has ended of its own accord, and has said what it knows of failures.
_CONCLUDED = (Status.CONVERGED, Status.STALLED, Status.MAXFEV)


def revise(domain: Domain, adds: bool, tolerance: float, result: Result) -> None:
    """Count the values for `x` that the algorithm has not.

    They come from an unfinished batch, or from other designs if `fun` `adds` `u` to `x`.
    """
    for name in ("worst_case", "scenarios", "worst_ineq", "worst_ineq_cases"):
        result.setdefault(name, None)
    history = result.history
    if history.u is None or result.fun == math.inf:
        return
    known = np.empty(0) if result.worst_ineq is None else result.worst_ineq
    ineq = history.ineq[:, history.ineq.shape[1] - known.size :]
    is_worse = ~(history.fun <= result.fun) | (ineq > known).any(axis=1)
    relevant = np.flatnonzero(is_worse & ~history.reused)
    xs, us, values = history.x[relevant], history.u[relevant], history.fun[relevant]
    counts = (xs == result.x).all(axis=1)
    if adds:
        us = np.where(counts[:, None], us, xs + us - result.x)
    # A user's projection may be what has ended the run, and must not cost it its result.
    with suppress(Exception):
        # The run's journal may be from another set.
        counts[counts] = [domain.holds(u) for u in us[counts]]
        if adds:
            counts |= domain.are_members(us)
    failed = np.isnan(values)
    if (higher := np.flatnonzero(counts & ~failed & ~(values <= result.fun))).size:
        i = higher[values[higher].argmax()]
        others = [] if result.scenarios is None else result.scenarios
        scenarios = domain.distinct([us[i], *others])
        result.update(fun=float(values[i]), worst_case=us[i].copy(), scenarios=scenarios)
    if known.size and (counts & ~failed).any():
        _raise_constraints(
            result, ineq[relevant][counts & ~failed], us[counts & ~failed], tolerance
        )
    if (counts & failed).any() and result.status not in _CONCLUDED:
        result.message += " Some evaluations at x failed, and fun leaves them out."


def _raise_constraints(result: Result, ineq: Array, us: Array, tolerance: float) -> None:
    """`ineq` has a row for each of `us`. A violation beyond the `tolerance` undoes a success."""
    highest = ineq.max(axis=0)
    is_higher = highest > result.worst_ineq
    result["worst_ineq"] = np.where(is_higher, highest, result.worst_ineq)
    cases = us[ineq.argmax(axis=0)]
    result["worst_ineq_cases"] = np.where(is_higher[:, None], cases, result.worst_ineq_cases)
    if result.success and highest.max() > max(result.maxcv, tolerance):
        result.update(success=False, status=Status.STALLED)
        result.message = "The run stalled: x is not feasible in a scenario that others have met."
    result.maxcv = max(result.maxcv, float(highest.max()))
