"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. `Result.message` says what to try next."""

    __module__ = "dfo_core"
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
    """The callback raised `StopIteration`, or `callback(x, state)` returned true."""
    INTERRUPTED = 8
    """An exception or Ctrl-C ended the run. The result is the exception's `dfo_result`."""
    RUNNING = 9
    """The run has not ended. This is the status that a callback sees."""
    NOISE_FLOOR = 10
    """Further progress is hidden by noise. This is a success if `x` is feasible, except in
    `szo_qq`, where a given `tol` is a promise."""
    TARGET = 11
    """A feasible point is as low as `target`. This is a success."""
    FAILED_START = 12
    """The evaluation at `x0` failed, and `failed_start="search"` found no point that works."""
    OUTAGE = 13
    """A point that worked before has failed too, and went on failing for `outage_wait` seconds."""
