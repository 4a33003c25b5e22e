"""Every solver can be driven by ask and tell, with the evaluations of the direct call."""

import threading

import numpy as np
import pytest

from dfo_core import AskTell, Outputs, Status
from long_runs import BUDGET, START, assert_same, ball, hill, hill_slope, patchy


def finish(run, fun):
    while trials := run.ask():
        for trial in reversed(trials):
            run.tell(trial, fun(trial.x))
    return run.result


def test_it_gives_the_evaluations_of_the_direct_call_and_starts_no_thread(solver):
    keywords, threads = {"constraints": ball(solver), "maxfev": BUDGET}, set(threading.enumerate())
    run = AskTell(solver, START, **keywords)
    assert set(threading.enumerate()) <= threads
    assert_same(finish(run, patchy), solver(patchy, START, **keywords))
    assert run.done


@pytest.mark.needs("inequalities")
@pytest.mark.lacks("sampled")
def test_measured_constraints_are_told_as_outputs(solver):
    def fun(x):
        return Outputs(hill(x), ineq=[x @ x - 1])

    told = finish(AskTell(solver, START, maxfev=BUDGET), fun)
    assert_same(told, solver(fun, START, maxfev=BUDGET))


@pytest.mark.needs("derivatives")
def test_derivatives_are_called_or_told(solver):
    def both(x):
        return hill(x), hill_slope(x)

    for fun, jac in ((hill, hill_slope), (both, True)):
        told = finish(AskTell(solver, START, jac=jac, maxfev=BUDGET), fun)
        assert_same(told, solver(fun, START, jac=jac, maxfev=BUDGET))


def test_the_result_so_far_has_every_value_told(solver):
    run, values = AskTell(solver, START, maxfev=BUDGET), []
    while trials := run.ask():
        assert (run.result.status, run.result.nfev) == (Status.RUNNING, len(values))
        values.append(hill(trials[-1].x))
        run.tell(trials[-1].number, values[-1])
        assert sorted(run.result.history.fun) == sorted(values)
    assert run.result.status != Status.RUNNING


def test_with_a_journal_each_value_can_be_told_by_a_new_run(solver, tmp_path):
    keywords = {"maxfev": 15, "journal": tmp_path / "run.jsonl"}
    while True:
        with AskTell(solver, START, **keywords) as run:
            if run.done:
                break
            trial = run.ask()[-1]
        with AskTell(solver, START, **keywords) as run:
            run.tell(trial.number, patchy(trial.x))
    assert_same(run.result, solver(patchy, START, maxfev=15))


def test_a_wrong_tell_is_refused_and_harms_nothing(solver, tmp_path):
    path = tmp_path / "run.jsonl"
    run, last = AskTell(solver, START, maxfev=15, journal=path), 10_000
    while trials := run.ask():
        trial, before = trials[0], path.read_bytes()
        for wrong in [
            (last, 1.0),
            (trial.x + 7, 1.0),
            (trial.x[:2], 1.0),
            (np.full(4, np.nan), 1.0),
            (trial, None),
            (trial, "1,5"),
            (trial, [1.0, 2.0]),
            ([trial, trial], [1.0, 1.0]),
            (trials, [1.0] * (len(trials) + 1)),
            (trials, [*[1.0] * (len(trials) - 1), None]),
        ]:
            with pytest.raises((ValueError, TypeError)):
                run.tell(*wrong)
        assert path.read_bytes() == before
        run.tell(trials, [hill(trial.x) for trial in trials])
        last = trial
    assert_same(run.result, solver(hill, START, maxfev=15))
    with pytest.raises(ValueError, match="has ended"):
        run.tell(last, 1.0)
