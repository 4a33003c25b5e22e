"""What users do today for a worst case. Each returns the evaluations and best `x` as it goes."""

import contextlib
import io
import warnings

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from dfo_minimax import Ball, Scenarios


class _SpentError(Exception):
    pass


def nested_cobyqa(case, budget):
    """COBYQA on `x` around COBYQA on `u` from the set's centre, or around all of a finite set.

    Both have the default settings, but for a lower final radius in `x`.
    """
    # Not SciPy's copy, which holds a lock during a run, so that a nested one waits for ever.
    from cobyqa import minimize  # noqa: PLC0415

    trace, region = [(0, case.x0)], case.uncertainty
    spent, best = 0, np.inf

    def counted(x, u):
        nonlocal spent
        if spent == budget:
            raise _SpentError
        spent += 1
        return case.fun(x, u)

    def inner(x):
        if isinstance(region, Scenarios):
            return max(counted(x, u) for u in region.rows)
        if isinstance(region, Ball):
            start, bounds = region.center, None
            inside = NonlinearConstraint(lambda u: np.sum((u - start) ** 2), 0, region.radius**2)
        else:
            start, bounds = (region.lower + region.upper) / 2, Bounds(region.lower, region.upper)
            inside = ()
        return -minimize(lambda u: -counted(x, u), start, bounds=bounds, constraints=inside).fun

    def outer(x):
        nonlocal best
        if (value := inner(x)) < best:
            best = value
            trace.append((spent, x.copy()))
        return value

    with contextlib.suppress(_SpentError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"radius_final": 1e-8, "maxfev": budget}
        minimize(outer, case.x0, bounds=case.bounds, options=options)
    return [*trace, (spent, trace[-1][1])]


def manifold_sampling(case, budget):
    """The primal manifold sampling of `ibcdfo`, which gets all scenarios at each of its points."""
    import ibcdfo  # noqa: PLC0415  (optional)

    rows, trace = case.uncertainty.rows, [(0, case.x0)]
    spent, best = 0, np.inf

    def pieces(x):
        nonlocal spent, best
        x = np.ravel(x)
        values = np.array([case.fun(x, u) for u in rows])
        spent += len(rows)
        if values.max() < best:
            best = values.max()
            trace.append((spent, x.copy()))
        return values

    open_ = np.full(case.x0.size, np.inf)
    highest = ibcdfo.manifold_sampling.h_pw_maximum
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ibcdfo.run_MSP(highest, pieces, case.x0, -open_, open_, budget // len(rows), "linprog")
    return [*trace, (spent, trace[-1][1])]
