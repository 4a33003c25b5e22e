"""The one loop that takes a run from its start to its result."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from dfo_core._problem.options import Options
from dfo_core._results.result import Result
from dfo_core._run.driver import Run
from dfo_core._run.job_queue import JobQueue
from dfo_core._run.outages.outcomes import is_held
from dfo_core._stages.method import Method
from dfo_core._workers.evaluators import Serial, read_workers
from dfo_core._workers.findings import SharedFindings


class Handover(BaseException):
    """Given as `workers`, it makes `solve` raise it with the run, for the caller to drive."""

    run: Run


def solve(method: Method, fun: Callable[..., Any], x0: Any, args: Any, options: Options) -> Result:
    """Check the user's input, run `method` on it, and return the result.

    A solver returns that result unchanged, or `AskTell` would give another.
    """
    run, workers = Run(method, fun, x0, args, options), options.get("workers")
    if isinstance(workers, Handover):
        workers.run = run
        raise workers
    return complete(run, workers, options.get("journal"))


def complete(run: Run, workers: Any = None, journal: Any = None) -> Result:
    evaluator = read_workers(workers, run.oracle, run.settings.timeout)
    run.workers = evaluator.count
    with (
        closing(JobQueue(run, journal)) as queue,
        closing(evaluator),
        SharedFindings(queue.findings),
    ):
        try:
            if isinstance(evaluator, Serial) and journal is None and not run.is_searching:
                _do_in_turn(run, queue)
            while jobs := queue.next_jobs():
                evaluator.do(jobs, queue)
                queue.settle()
        except BaseException as error:
            queue.abandon(error)
            raise
        return queue.result()


def _do_in_turn(run: Run, queue: JobQueue) -> None:
    """With nothing to reorder or to record, cheap functions are spared the queue's overhead.

    The queue takes over at the first failure.
    """
    note_working = queue.outages.note_working
    while jobs := run.ask():
        for count, job in enumerate(jobs):
            try:
                reading = job.run(run.oracle)
                if not is_held(reading):
                    run.tell(job, reading)
            except BaseException as error:
                run.recorder.record_error(job, error)
                raise
            if is_held(reading) or not note_working(job, reading):
                queue.take_over(jobs[count:], reading)
                return
            if job.cost and run.runs_out_of_time():
                break
