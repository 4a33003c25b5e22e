"""`AskTell` as a person at a rig uses it."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from dfo_core import AskTell, EvaluationFailed, Outputs, Status, read_journal
from long_runs import assert_same
from problems import Spy
from toy_solvers import compass, robust, sampled


def started(x0=(1 / 3, 200 / 3), **keywords):
    run = AskTell(compass, x0, **keywords)
    run.tell(0, 5.0)
    return run


def test_asking_twice_gives_the_same_trials_which_may_be_overwritten():
    run = started([0, 0])
    run.ask()[0].x[:] = np.nan
    assert [(t.number, *t.x) for t in run.ask()] == [(1, 1, 0), (2, 0, 1), (3, -1, 0), (4, 0, -1)]


def test_a_value_told_early_counts_at_once_and_later_takes_its_place():
    run = started([0, 0])
    run.tell(3, 2.0)
    assert (run.result.x.tolist(), run.result.fun, run.result.nfev) == ([-1, 0], 2, 2)
    run.tell([[0, -1], [1, 0], [0, 1]], np.array([9, 7, 8]))
    assert run.result.history.fun.tolist() == [5, 7, 8, 2, 9]


def test_a_rounded_point_is_taken_for_the_one_asked_for():
    run = started()
    run.tell([1.33, 66.7], 4.0)
    assert run.result.x.tolist() == [1 + 1 / 3, 200 / 3]


def test_a_rounded_point_that_leaves_doubt_is_refused():
    run = started(x_scale=1e-6)
    with pytest.raises(ValueError, match="one of several"):
        run.tell([0.333, 66.7], 4.0)
    *others, last = run.ask()
    run.tell(others, [6, 7, 8])
    for repeated in (others[0].x, [1 / 3, 200 / 3]):
        with pytest.raises(ValueError, match="told already"):
            run.tell(repeated, 4.0)
    run.tell(last.x, 4.0)
    assert run.result.fun == 4


def test_a_trial_of_another_run_is_refused():
    with pytest.raises(ValueError, match="in this run"):
        started([0, 0]).tell(started([5, 5]).ask()[0], 1.0)


def test_failures_are_told_with_or_without_a_reason():
    run = started([0])
    run.tell(run.ask(), [np.nan, EvaluationFailed("sample cracked")])
    assert run.result.history.failed.tolist() == [False, True, True]
    assert "sample cracked" in run.result.history[2].failure


def test_a_failed_start_or_a_changed_length_can_be_told_again():
    run = AskTell(compass, [0])
    with pytest.raises(ValueError, match="x0 failed"):
        run.tell(0, np.nan)
    run.tell(0, Outputs(1, ineq=[-1]))
    for wrong in (Outputs(1, ineq=[-1, -1]), 1.0):
        with pytest.raises(ValueError, match="Outputs"):
            run.tell(2, wrong)
    run.tell(2, Outputs(0, ineq=[-1]))
    assert (run.result.nfev, run.result.fun) == (2, 0)


def test_a_point_that_breaks_a_kept_constraint_is_never_asked_for():
    def options(limit):
        return {"constraints": NonlinearConstraint(limit, -9, 0.5, keep_feasible=True)}

    limit = Spy(np.sum)
    run = AskTell(compass, [0], **options(limit))
    while trials := run.ask():
        assert all(trial.x <= 0.5 for trial in trials)
        run.tell(trials, [-trial.x for trial in trials])
    assert_same(run.result, compass(np.negative, [0], **options(np.sum)))
    assert len(limit.points) == run.result.nfev


@pytest.mark.parametrize("kind", ["samples", "u"])
def test_a_trial_carries_the_second_argument(kind):
    def fun(x, second):
        return (x[0] - second) ** 2

    solver, keywords = {
        "samples": (sampled, {"sampler": lambda rng, size: rng.random(size), "seed": 1}),
        "u": (robust, {"scenarios": [[1], [3]]}),
    }[kind]
    run = AskTell(solver, [0], **keywords)
    while trials := run.ask():
        trial = trials[-1]
        assert trial.size == trial.args[0].size
        assert trial.u == trial.args[0] if kind == "u" else trial.u is None
        run.tell(trial, fun(trial.x, *trial.args))
    assert_same(run.result, solver(fun, [0], **keywords))


def test_a_value_is_taken_after_maxtime_and_then_the_run_ends():
    run = started([0], maxtime=0)
    assert (run.done, run.result.status, run.result.nfev) == (True, Status.MAXTIME, 1)


def test_an_error_in_the_callback_ends_the_run_and_loses_nothing(tmp_path):
    run = started([0], callback=lambda x: 1 / 0, journal=tmp_path / "run.jsonl")
    with pytest.raises(ZeroDivisionError) as caught:
        run.tell(run.ask(), [1, 2])
    assert caught.value.dfo_result.fun == run.result.fun == 1
    assert (run.done, len(read_journal(tmp_path / "run.jsonl"))) == (True, 3)


def test_dropping_it_releases_the_journal(tmp_path):
    started([0], journal=tmp_path / "run.jsonl")
    assert AskTell(compass, [0], journal=tmp_path / "run.jsonl").result.fun == 5


@pytest.mark.parametrize(
    ("solver", "keywords", "cause"),
    [
        ("compass", {}, "solver must be"),
        (lambda *args, **keywords: None, {}, "solver must be"),
        (compass, {"workers": 2}, "no workers"),
        (compass, {"maxfeb": 2}, "maxfev"),
    ],
)
def test_bad_arguments_are_refused(solver, keywords, cause):
    with pytest.raises(TypeError, match=cause):
        AskTell(solver, [0], **keywords)
