"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. `Result.message` says what to try next."""

    CONVERGED = 0
    """The stopping test was met at a feasible point."""
    MAXFEV = 1
    """`maxfev` evaluations were spent."""
    MAXITER = 2
    """`maxiter` iterations were done."""
    MAXTIME = 3
    """`maxtime` seconds have passed."""
    INFEASIBLE = 4
    """The solver came to rest without finding a feasible point."""
    UNBOUNDED = 5
    """The objective falls without limit at feasible points."""
    STALLED = 6
    """The solver can make no progress, but the point is not known to be a minimum."""
    CALLBACK = 7
    """The callback raised `StopIteration`."""
    INTERRUPTED = 8
    """An exception or Ctrl-C ended the run. The result is the exception's `dfo_result`."""
    RUNNING = 9
    """The run has not ended. This is the status that a callback sees."""
    NOISE_FLOOR = 10
    """Further progress is hidden by noise. This is a success if `x` is feasible, except in
    `szo_qq`, where a given `tol` is a promise."""


MESSAGES = {
    Status.CONVERGED: "The stopping test was met.",
    Status.MAXFEV: "The evaluation budget is spent. Raise maxfev, or loosen tol.",
    Status.MAXITER: "The iteration limit is reached. Raise maxiter, or loosen tol.",
    Status.MAXTIME: "The time limit is reached. Raise maxtime, or loosen tol.",
    Status.INFEASIBLE: (
        "No feasible point was found; the problem may be infeasible. Check the signs of the "
        "constraints, try another x0, or loosen feasibility_tol."
    ),
    Status.UNBOUNDED: (
        "The objective seems to be unbounded below. Check its sign, or add bounds or constraints."
    ),
    Status.STALLED: "The run stalled. Try a restart from result.x, another x0, or an x_scale.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: (
        "An exception ended the run. To go on, repeat the call with its journal, or restart from "
        "result.x."
    ),
    Status.RUNNING: "The run is in progress.",
    Status.NOISE_FLOOR: (
        "Further progress is hidden by the noise in the values. For more digits, reduce the noise."
    ),
}
