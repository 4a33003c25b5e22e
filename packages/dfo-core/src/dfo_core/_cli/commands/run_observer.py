"""What `dfo run` does after each evaluation: progress, kept folders and NOMAD's files."""

import math
from contextlib import suppress

from dfo_core._cli.commands.kept_folders import KeptFolders
from dfo_core._cli.commands.progress import Progress
from dfo_core._cli.commands.terminal import tell
from dfo_core._cli.nomad.result_files import write_rows
from dfo_core._cli.nomad.work_files import WorkFiles
from dfo_core._cli.studies.setup import Setup
from dfo_core._cli.study import key_of
from dfo_core._journal.run_notes import Ending
from dfo_core._problem.jobs import Job
from dfo_core._problem.oracle import Reading
from dfo_core._run.driver import Run
from dfo_core._run.progress import Observer


class RunObserver(Observer):
    """`known` counts the evaluations in the journal. `notes` are told once the start has worked."""

    def __init__(
        self, setup: Setup, kept: KeptFolders, known: int, notes: list[str], is_quiet: bool
    ) -> None:
        self._setup, self._kept, self._known, self._notes = setup, kept, known, notes
        self._is_quiet, self._failed = is_quiet, 0
        self._progress: Progress | None = None
        self._work_files: WorkFiles | None = None
        self.run: Run | None = None
        self.ending: Ending | None = None

    def open(self, run: Run) -> None:
        self.run = run
        write_rows(self._setup.history_file, [], 0)
        if not self._known:
            self._kept.clear()
        if self._setup.program.launcher.cwd and run.workers != 1 and not self._known:
            self._work_files = WorkFiles(self._setup.program.launcher.cwd)
        if not self._is_quiet:
            self._progress = Progress(run.method.name, run.settings.maxfev, self._known)

    def advance(self, job: Job, reading: Reading) -> None:
        assert self.run is not None
        if self._work_files is not None:
            self._notes += filter(None, [self._work_files.warning()])
            self._work_files = None
        while self._notes:
            tell(self._notes.pop(0))
        setup, (stop, answer) = self._setup, self.run.answer()
        so_far = self.run.quietly(self.run.builder.result, stop, answer)
        entry, key, best = so_far.history[-1], key_of(job.x), key_of(answer.x)
        if entry.failure is None:
            self._kept.add(key, best)
        else:
            self._kept.add_failure(key, entry.failure)
            self._failed += 1
        is_found = math.isfinite(answer.fun)
        is_feasible = is_found and self.run.own_answer()[1].is_feasible
        rows, count = [(job.x.tolist(), reading.named)], len(setup.description.outputs)
        # They are written again at the end, where an error costs no run.
        with suppress(OSError):
            write_rows(setup.history_file, rows, count, append=True)
            if (
                (is_feasible or setup.writes_infeasible)
                and key == best
                and so_far.nfev > self._known
            ):
                write_rows(setup.solution_file, rows, count)
        if self._progress is not None:
            value = setup.description.sign * answer.fun
            state = f"{setup.description.objective_name} = {value:.7g}"
            state = f"{len(so_far.x)} on the front" if so_far.x.ndim > 1 else state
            state += "" if is_feasible else f", infeasible by {so_far.maxcv:.2g}"
            self._progress.advance(
                so_far.nfev, self._failed, state if is_found else "no point works"
            )

    def end(self, ending: Ending) -> None:
        self.ending = ending

    def close(self) -> None:
        if self._progress is not None:
            self._progress.close()
