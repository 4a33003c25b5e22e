"""The extreme barrier: of a nonlinear constraint, the algorithm learns only whether it holds."""

import math
from dataclasses import replace

import numpy as np

from dfo_core.engine import Point, Problem, Report, Request, Steps, Stop, evaluate_all, relay
from dfo_directsearch._earlier_points import Algorithm


def behind_extreme_barrier(
    algorithm: Algorithm, problem: Problem, earlier: list[Point]
) -> Steps[Stop]:
    """Run `algorithm` with the linear constraints kept, and no values where others are violated."""
    linear, start, split = problem.linear, problem.start, problem.n_ineq
    if not linear[split:].all():
        raise ValueError("extreme_barrier cannot hold a nonlinear equality. Turn it off.")
    if (start.c[:split] > 0).any() or start.violation > problem.feasibility_tol:
        raise ValueError("extreme_barrier needs a feasible x0. Start from one, or turn it off.")

    def hidden(point: Point) -> Point:
        if point.f == math.inf:
            return Point(point.x, math.inf, np.full(linear.sum(), np.nan), math.inf, point.failed)
        return replace(point, c=point.c[linear])

    inner = replace(
        problem,
        start=hidden(start),
        n_ineq=int(linear[:split].sum()),
        keep_feasible=linear[linear],
        linear=linear[linear],
        pinned=problem.pinned[linear],
        own_tolerances=problem.tolerances[linear],
    )

    def hide(message: Request | Report) -> Steps[list[Point] | None]:
        if isinstance(message, Request):
            return [*map(hidden, (yield from evaluate_all(message.points, np.ones(split, bool))))]
        point, noise = replace(message.point, c=np.zeros(linear.size)), message.noise
        noise = None if noise is None else np.pad(noise[:, :1], [(0, 0), (0, linear.size)])
        yield Report(point, noise=noise, objective_gradient=message.objective_gradient)
        return None

    # An earlier run may have called the objective beyond the barrier.
    earlier = [replace(one, f=math.inf) if (one.c[:split] > 0).any() else one for one in earlier]
    return (yield from relay(algorithm(inner, [*map(hidden, earlier)]), hide))
