"""The protocol's measures; docs/benchmarks.md defines them."""

import numpy as np

from benchmarks.cases import best_known

ACCURACY, ROUGH_ACCURACY = 1e-5, 1e-3
NOISY_ACCURACY = 1e-2


def _gap(run):
    best = best_known(run.problem)
    gap, size = abs(run.start_value - best), max(1, abs(best))
    return size if gap < 1e-6 * size else gap


def evaluations_to_reach(run, target):
    reached = np.flatnonzero(np.array(run.trace) <= target)
    return reached[0] + 1 if reached.size else np.inf


def evaluations_to_solve(run, accuracy=ACCURACY):
    return evaluations_to_reach(run, best_known(run.problem) + accuracy * _gap(run))


def solved_share(runs, gradients, accuracy=ACCURACY):
    """The percentage of problems solved within `gradients * (n + 1)` evaluations."""
    return 100 * np.mean(
        [evaluations_to_solve(run, accuracy) <= gradients * (run.n + 1) for run in runs]
    )


def ended_share(runs, gradients):
    """The percentage of problems that are solved, in a run of at most that many evaluations."""
    is_solved = np.array([*map(evaluations_to_solve, runs)]) < np.inf
    return 100 * np.mean(is_solved & [len(run.trace) <= gradients * (run.n + 1) for run in runs])


def share_after_answer(runs):
    """The median percentage of a solved run's evaluations that follow its first solving one."""
    shares = np.array([1 - evaluations_to_solve(run) / len(run.trace) for run in runs])
    return 100 * np.median(shares[shares > -np.inf])


def returned_well(run):
    target = best_known(run.problem) + NOISY_ACCURACY * (_gap(run) + 1)
    return run.returned_violation <= NOISY_ACCURACY and run.returned_value <= target


def overhead_ms(runs):
    return 1e3 * np.median([run.seconds_per_evaluation for run in runs])
