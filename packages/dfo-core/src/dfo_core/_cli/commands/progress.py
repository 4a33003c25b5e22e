"""Shows how a run is going, on standard error: a bar on a terminal, and lines in a log."""

import math
import sys
import time
from typing import Any

from dfo_core._cli.commands.terminal import show

# Seconds between the lines of a log: after an improvement, and without one.
_SOON, _LATE = 1.0, 30.0
# A larger budget stands for none.
_LARGEST_BUDGET = 10**8


class Progress:
    """The first `known` evaluations come from the journal, and are not shown."""

    def __init__(self, solver: str, budget: int, known: int) -> None:
        self._solver, self._known = solver, known
        self._budget = budget if budget <= _LARGEST_BUDGET else None
        self._bar: Any = None
        self._shown, self._shown_at = "", -math.inf

    def advance(self, count: int, failed: int, best: str) -> None:
        if count <= self._known:
            return
        state = best + f", {failed} failed" * bool(failed)
        if sys.stderr.isatty():
            self._advance_bar(count, state)
        elif time.monotonic() - self._shown_at > (_LATE if best == self._shown else _SOON):
            self._shown, self._shown_at = best, time.monotonic()
            budget = f" of at most {self._budget}" * bool(self._budget)
            show(f"{self._solver}: evaluation {count}{budget}: {state}", sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _advance_bar(self, count: int, state: str) -> None:
        from tqdm import tqdm  # noqa: PLC0415  (slow to import)

        if self._bar is None:
            layout = "{desc}: {n_fmt}/{total_fmt} |{bar}| {elapsed}{postfix}"
            self._bar = tqdm(
                desc=self._solver,
                total=self._budget,
                initial=count,
                postfix=state,
                miniters=1,
                bar_format=layout if self._budget else None,
            )
        self._bar.set_postfix_str(state, refresh=False)
        self._bar.update(count - self._bar.n)
