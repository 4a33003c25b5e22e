"""Raise `result.fun` to the highest value that the history holds for `result.x`."""

import math
from contextlib import suppress

import numpy as np

from dfo_core import Result, Status
from dfo_minimax._uncertainty.domain import Domain

# With these the algorithm has ended of its own accord, and has said what it knows of failures.
_CONCLUDED = (Status.CONVERGED, Status.STALLED, Status.MAXFEV)


def revise(domain: Domain, adds: bool, result: Result) -> None:
    """Count the values for `x` that the algorithm has not.

    They come from an unfinished batch, or from other designs if `fun` `adds` `u` to `x`.
    """
    result.setdefault("worst_case", None)
    result.setdefault("scenarios", None)
    history = result.history
    if history.u is None or result.fun == math.inf:
        return
    relevant = np.flatnonzero(~(history.fun <= result.fun))
    xs, us, values = history.x[relevant], history.u[relevant], history.fun[relevant]
    counts = (xs == result.x).all(axis=1)
    if adds:
        us = np.where(counts[:, None], us, xs + us - result.x)
        # A user's projection may be what has ended the run, and must not cost it its result.
        with suppress(Exception):
            counts |= domain.are_members(us)
    failed = np.isnan(values)
    if (higher := np.flatnonzero(counts & ~failed)).size:
        i = higher[values[higher].argmax()]
        others = [] if result.scenarios is None else result.scenarios
        scenarios = domain.distinct([us[i], *others])
        result.update(fun=float(values[i]), worst_case=us[i].copy(), scenarios=scenarios)
    if (counts & failed).any() and result.status not in _CONCLUDED:
        result.message += " Some evaluations at x failed, and fun leaves them out."
