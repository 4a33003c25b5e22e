"""The progress bar, and the way in which the `dfo` command follows a run."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from dfo_core._journal.run_notes import Ending
from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Reading

if TYPE_CHECKING:
    from dfo_core._run.driver import Run


class Observer(ABC):
    """Given as `progress`, it is shown each evaluation in this process, replayed ones too."""

    @abstractmethod
    def open(self, run: "Run") -> None:
        """Called when the input is checked and the journal is locked."""

    @abstractmethod
    def advance(self, job: Job, reading: Reading) -> None:
        """Called when the run has booked the reading."""

    @abstractmethod
    def end(self, ending: Ending) -> None:
        """Called when a run with a journal has ended, also by an error."""


class ProgressBar:
    def __init__(self, name: str, budget: int) -> None:
        from tqdm.auto import tqdm  # noqa: PLC0415  (slow to import, and seldom needed)

        self._bar = tqdm(desc=name, total=budget, unit="eval")

    def show(self, fun: float, maxcv: float, spent: int) -> None:
        self._bar.set_postfix_str(f"fun={fun:.6g}, maxcv={maxcv:.2g}", refresh=False)
        self._bar.update(spent - self._bar.n)

    def close(self) -> None:
        self._bar.close()
