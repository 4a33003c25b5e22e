"""Every solver comes through an outage as if there had been none."""

import numpy as np
import pytest

from dfo_core import EvaluationFailed, Status, read_journal
from long_runs import BUDGET, START, Unlicensed, assert_same, assert_same_history, ball, hill


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("start", [1, 17])
def test_an_outage_stops_the_run_and_the_same_call_goes_on_later(solver, path, start):
    keywords = {"constraints": ball(solver), "maxfev": BUDGET}
    down, whole = Unlicensed(hill, range(start, 999)), solver(hill, START, **keywords)
    stopped = solver(down, START, journal=path, **keywords)
    assert (stopped.status, stopped.success) == (Status.OUTAGE, False)
    assert stopped.history.failed.sum() == down.calls - start
    assert_same(solver(hill, START, journal=path, **keywords), whole)
    assert_same_history(read_journal(path), whole.history)


@pytest.mark.exact_start("its function recognises the start")
def test_an_outage_that_is_waited_out_changes_no_other_evaluation(solver):
    calls = []

    def fun(x):
        calls.append(tuple(x))
        if len(calls) > 9 and calls[9:].count(START) < 3:
            raise EvaluationFailed("no licence")
        return hill(x)

    result = solver(fun, START, maxfev=BUDGET, outage_wait=60)
    assert result.nfev == len(calls) <= BUDGET
    points = result.history.x[~result.history.failed].tolist()
    points.pop(points.index(list(START), 9))
    whole = solver(hill, START, maxfev=BUDGET).history.x
    np.testing.assert_array_equal(points, whole[: len(points)])


@pytest.mark.filterwarnings("error:this run diverges")
def test_a_second_call_into_the_same_outage_changes_nothing(solver, path):
    """False failures may lead to points that a barrier rules out, which the true run never asks."""
    keywords = {"constraints": ball(solver), "maxfev": BUDGET}
    down = Unlicensed(hill, range(8, 999))
    for _ in range(2):
        assert solver(down, START, journal=path, **keywords).status == Status.OUTAGE
    assert_same(solver(hill, START, journal=path, **keywords), solver(hill, START, **keywords))
