"""What each status means to the user, and what to try next."""

from dfo_core._engine.status import Status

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
    Status.TARGET: "The target is reached.",
    Status.OUTAGE: (
        "A point that worked before now fails too, so something that the functions need is down. "
        "When it is back, repeat the call with its journal, or restart from result.x. With "
        "outage_wait, a run waits for that."
    ),
    Status.FAILED_START: (
        "The evaluation at x0 failed, and no point that works was found. Check the functions, try "
        "another x0, narrow the bounds, or raise maxfev."
    ),
}
