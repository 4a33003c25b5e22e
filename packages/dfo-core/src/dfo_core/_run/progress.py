"""What the user sees during a run: the callback and the progress bar."""

import inspect
from collections.abc import Callable
from typing import Any

from dfo_core._engine.protocol import Point
from dfo_core._results.result import Result


def read_callback(callback: Any) -> Callable[[Result], object] | None:
    """Bring SciPy's two conventions to one."""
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
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError("callback must take one argument: x, or intermediate_result") from None
    return lambda result: callback(result.x)


class ProgressBar:
    def __init__(self, name: str, budget: int) -> None:
        from tqdm.auto import tqdm  # noqa: PLC0415  (slow to import, and seldom needed)

        self._bar = tqdm(desc=name, total=budget, unit="eval")

    def advance(self, best: Point, count: int) -> None:
        self._bar.set_postfix_str(f"fun={best.f:.6g}, maxcv={best.violation:.2g}", refresh=False)
        self._bar.update(count)

    def close(self) -> None:
        self._bar.close()
