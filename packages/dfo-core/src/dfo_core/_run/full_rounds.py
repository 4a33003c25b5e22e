"""Fills a batch beyond what the algorithm has asked for: for idle workers, or for a plate."""

from collections.abc import Sequence

import numpy as np

from dfo_core._evaluations.table import key_of
from dfo_core._journal.journal import Journal
from dfo_core._numerics.arrays import Array
from dfo_core._problem.jobs import Job, PointJob
from dfo_core._run.driver import Run

# A proposal is lost if a kept constraint rules it out, or if it is known and there is no noise.
_ATTEMPTS = 4


def planned_jobs(
    run: Run, count: int, left: int, pending: Sequence[Job], early: Sequence[int]
) -> list[Job]:
    """Up to `count` further jobs beside the `pending` ones, of the `left` in the budget."""
    jobs, space = list[Job](), run.space
    keys = set(map(key_of, [*(job.x for job in pending), *run.table.points.take(early)]))
    known = [job.scaled for job in pending if isinstance(job, PointJob)]
    for _ in range(_ATTEMPTS * bool(space.start.size)):
        if (wanted := min(count, left) - len(jobs)) <= 0:
            break
        others = np.reshape(known, (-1, space.start.size))
        for scaled in run.planner.propose(early, others, wanted, left - len(jobs)):
            known.append(scaled)
            key = key_of(x := space.to_user(space.clip(scaled)))
            is_new = key not in keys and run.table.find(key) is None
            if (is_new or run.settings.noise_sd is not None) and (job := run.add_job(x)):
                jobs.append(job)
                keys.add(key)
    return jobs


def handed_out(journal: Journal, batch: int, is_first: bool) -> list[tuple[int | None, Array]]:
    """The points that `ask(n)` has given out for the batch that begins at this place, with theirs.

    The `is_first` batch of a branch also takes over those that the last branch has left open.
    """
    rows, branch, trials = journal.replay.rows, journal.replay.branch, journal.contents.trials
    own = trials.get((branch, batch), {})
    found: list[tuple[int | None, Array]] = [(place, own[place]) for place in sorted(own)]
    if is_first and branch and trials:
        told = set(zip(rows.branches, rows.indices, strict=True))
        found += [
            (None, x)
            for (earlier, _), points in trials.items()
            for place, x in points.items()
            if earlier == branch - 1
            and (earlier, place) not in told
            and not any((x == other).all() for other in own.values())
        ]
    return found
