"""SciPy's three conventions for a callback, brought to one."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dfo_core._results.result import Result


def read_callback(callback: Any) -> Callable[[Result], object] | None:
    """A function of the result so far, which raises `StopIteration` to end the run."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-ins have none
        return lambda result: callback(result.x)
    if set(signature.parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    if _takes(signature, 1):
        return lambda result: callback(result.x)
    if _takes(signature, 2):
        return _with_state(callback)
    raise TypeError("callback must take x, or intermediate_result, or x and state")


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _with_state(callback: Callable[..., object]) -> Callable[[Result], None]:
    """As in trust-constr, whose names the state has too. NaN stands for no estimate."""
    began = time.monotonic()

    def call(state: Result) -> None:
        state.update(
            niter=state.nit,
            constr_violation=state.maxcv,
            optimality=math.nan if state.stationarity is None else state.stationarity,
            grad=np.full(state.x.size, np.nan) if state.jac is None else state.jac,
            v=state.multipliers or [],
            execution_time=time.monotonic() - began,
        )
        if callback(state.x.copy(), state):
            raise StopIteration

    return call
