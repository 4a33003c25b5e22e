"""What users do today for a worst case. Each returns the evaluations and best `x` as it goes."""

import contextlib
import io
import warnings

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from benchmarks.robust_cases import VIOLATION
from dfo_minimax import Ball, Scenarios


class _SpentError(Exception):
    pass


def _highest(fun, region):
    from cobyqa import minimize  # noqa: PLC0415

    if isinstance(region, Ball):
        start, bounds = region.center, None
        inside = NonlinearConstraint(lambda u: np.sum((u - start) ** 2), 0, region.radius**2)
    else:
        start, bounds = (region.lower + region.upper) / 2, Bounds(region.lower, region.upper)
        inside = ()
    return -minimize(lambda u: -fun(u), start, bounds=bounds, constraints=inside).fun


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
        return _highest(lambda u: counted(x, u), region)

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


def nested_constrained_cobyqa(case, budget):
    """Like `nested_cobyqa`, with a run in `u` for each output that depends on it.

    No pair `(x, u)` is paid for twice. The best point is the lowest that seems feasible.
    """
    from cobyqa import minimize  # noqa: PLC0415

    x0, region, rng = np.array(case.x0, float), case.uncertainty, np.random.default_rng(0)
    some = region.sample(rng, 5)
    varies = np.ptp([case.outputs(x0 + 0.1, u) for u in some], axis=0) > 0
    trace, paid, known, best = [(0, x0)], set(), {}, np.inf

    def counted(x, u):
        if len(paid) == budget:
            raise _SpentError
        paid.add(x.tobytes() + u.tobytes())
        return case.outputs(x, u)

    def worst(x):
        nonlocal best
        if x.tobytes() not in known:
            values = known[x.tobytes()] = np.array(case.outputs(x, some[0]), float)
            for k in np.flatnonzero(varies):
                values[k] = _highest(lambda u, k=k: counted(x, u)[k], region)
            own = (max(c.lb - c.fun(x), c.fun(x) - c.ub) for c in case.constraints)
            if values[0] < best and max([*values[1:], *own]) < VIOLATION:
                best = values[0]
                trace.append((len(paid), x.copy()))
        return known[x.tobytes()]

    robust = [NonlinearConstraint(lambda x: worst(x)[1:], -np.inf, 0)] * (varies.size > 1)
    with contextlib.suppress(_SpentError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minimize(
            lambda x: worst(x)[0],
            x0,
            bounds=case.bounds,
            constraints=[*robust, *case.constraints],
            options={"radius_final": 1e-8, "maxfev": budget},
        )
    return [*trace, (len(paid), trace[-1][1])]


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
