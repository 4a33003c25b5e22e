"""A laboratory adds points, runs trials at other settings and retracts values."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import AskTell, Outputs, Status, read_journal
from long_runs import START, TARGET, assert_same, ball, hill, patchy
from test_agreement import assert_reported
from test_ask_tell import finish

takes_them = pytest.mark.lacks("sampled", "uncertain", "safe")
BOUNDS = [(-3, 3)] * 4


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def tell_some(run, count, fun=hill):
    told = []
    while len(told) < count:
        told.append(run.ask()[0])
        run.tell(told[-1], fun(told[-1].x))
    return told


def open_trials(run):
    return [(trial.number, *trial.x) for trial in run.ask()]


@pytest.mark.lacks("grid", "derivatives")
def test_a_solver_that_cannot_take_them_refuses_by_name(solver):
    run = AskTell(solver, START)
    for change in (
        lambda: run.add(TARGET, 1.0),
        lambda: run.tell(0, 1.0, x=TARGET),
        lambda: run.retract(0),
    ):
        with pytest.raises(ValueError, match=f"{solver.name} refuses .*log_ds"):
            change()


@takes_them
@pytest.mark.parametrize("told", [0, 3])
def test_an_added_point_counts_at_once_and_the_open_trials_stay(solver, told):
    run, x = AskTell(solver, START, maxfev=30), TARGET + 0.01
    tell_some(run, told)
    before = open_trials(run)
    run.add(x, hill(x))
    assert (run.result.x.tolist(), run.result.nfev) == (x.tolist(), told + 1)
    assert open_trials(run) == before
    result = finish(run, hill)
    assert len(set(map(tuple, result.history.x))) == result.nfev <= 30
    assert np.median(np.abs(result.history.x[-10:] - TARGET).max(axis=1)) < 1.2


@takes_them
def test_the_result_has_an_added_point_after_the_journal_is_closed(solver, tmp_path):
    with AskTell(solver, START, journal=tmp_path / "run.jsonl") as run:
        run.tell(0, Outputs(residuals=[1, 2]))
        run.add(TARGET, Outputs(residuals=[1, 1]))
    assert (run.result.x.tolist(), run.result.fun) == (TARGET.tolist(), 2)


@takes_them
def test_an_added_point_outside_the_bounds_is_never_the_answer(solver):
    run = AskTell(solver, START, bounds=[(-1, 1)] * 4, maxfev=20)
    run.add([TARGET, TARGET + 1], [hill(TARGET), np.nan])
    result = finish(run, hill)
    assert np.abs(result.x).max() <= 1
    assert result.history.x[1:3].tolist() == [TARGET.tolist(), (TARGET + 1).tolist()]


@takes_them
@pytest.mark.needs("accurate")
def test_a_point_that_is_added_after_the_end_lets_the_run_go_on(solver, tmp_path):
    def wells(x):
        return min(x[0] ** 2, (x[0] - 20) ** 2 - 9)

    run = AskTell(solver, [1.0], journal=tmp_path / "run.jsonl")
    assert abs(finish(run, wells).x) < 0.01
    run.add(19, wells([19]))
    assert (finish(run, wells).x, run.result.success) == (pytest.approx(20, abs=0.01), True)


@takes_them
@pytest.mark.parametrize("place", [0, 3, 11])
def test_a_typing_error_that_is_retracted_at_once_leaves_no_trace(solver, place):
    run = AskTell(solver, START, maxfev=12)
    tell_some(run, place)
    before, (wrong,) = open_trials(run), tell_some(run, 1, lambda x: -1000.0)
    run.retract(wrong)
    assert (open_trials(run), run.result.nfev) == (before, place)
    assert_same(finish(run, hill), solver(hill, START, maxfev=12))


@takes_them
@pytest.mark.parametrize("name", [lambda t: t, lambda t: t.number, lambda t: t.x])
def test_a_value_can_be_retracted_after_later_ones_and_none_of_those_is_lost(solver, name):
    run = AskTell(solver, START, maxfev=40)
    told = tell_some(run, 2) + tell_some(run, 1, lambda x: -1000.0) + tell_some(run, 14)
    run.retract(name(told[2]))
    assert (open_trials(run), run.result.nfev) == ([(2, *told[2].x)], 16)
    assert run.result.fun > 0
    history = finish(run, hill).history
    assert history.x[:17].tolist() == [trial.x.tolist() for trial in told]
    assert history.fun.tolist() == [hill(x) for x in history.x]
    assert len(set(map(tuple, history.x))) == len(history) <= 40


@takes_them
@pytest.mark.needs("accurate")
def test_a_laboratory_that_rounds_every_setting_gets_near_but_earns_no_success(solver):
    run = AskTell(solver, [0.333, 0.777], maxfev=250)

    def bowl(x):
        return (x[0] - 1.234) ** 2 + 3 * (x[1] + 0.567) ** 2

    while trials := run.ask():
        xs = np.round([trial.x for trial in trials], 2)
        run.tell(trials, [bowl(x) for x in xs], x=xs)
    result, xs = run.result, run.result.history.x
    assert (np.round(xs, 2) == xs).all()
    assert result.history.fun.tolist() == [bowl(x) for x in xs]
    assert result.fun == bowl(result.x) == result.history.fun.min() < 1e-3
    assert not result.success
    assert result.status == Status.MAXFEV or "granularity" in result.message


@takes_them
@pytest.mark.needs("accurate")
@pytest.mark.parametrize("from_end", [1, 3, 20])
def test_one_trial_at_other_settings_does_not_cost_the_success(solver, from_end):
    run = AskTell(solver, START)
    tell_some(run, solver(hill, START).nfev - from_end)
    trial = run.ask()[0]
    run.tell(trial, hill(trial.x + 0.01), x=trial.x + 0.01)
    assert finish(run, hill).success
    assert run.result.x == pytest.approx(TARGET, abs=0.02)


@takes_them
@pytest.mark.needs("inequalities")
def test_bad_input_is_refused_and_changes_nothing(solver, tmp_path):
    limits = [
        NonlinearConstraint(lambda x: x[0], -9, 2, keep_feasible=True),
        LinearConstraint([0, 1, 0, 0], ub=2, keep_feasible=True),
    ]
    keywords = {"bounds": BOUNDS, "constraints": limits, "maxfev": 20}
    run = AskTell(solver, START, journal=(path := tmp_path / "run.jsonl"), **keywords)
    tell_some(run, 1)
    before, near = path.read_bytes(), [0.0, 0, 0, 0]
    for change, cause in [
        (lambda: run.add([1, 2], 1.0), r"shape \(4,\)"),
        (lambda: run.add([np.nan] * 4, 1.0), "finite"),
        (lambda: run.add(near, "1,5"), "value of fun"),
        (lambda: run.add(near, Outputs(1.0, ineq=[0, 0])), "Outputs"),
        (lambda: run.add([near, near], 1.0), "each of the 2"),
        (lambda: run.add([9, 0, 0, 0], 1.0), "outside the bounds"),
        (lambda: run.add([2.5, 0, 0, 0], 1.0), "keep_feasible"),
        (lambda: run.add(np.eye(20, 4) / 7, np.ones(20)), "maxfev"),
        (lambda: run.tell(1, 1.0, x=[near, near]), r"shape \(4,\)"),
        (lambda: run.tell(1, "1,5", x=near), "value of fun"),
        (lambda: run.tell(1, 1.0, x=[9, 0, 0, 0]), "outside the bounds"),
        (lambda: run.tell(1, 1.0, x=[2.5, 0, 0, 0]), "keep_feasible"),
        (lambda: run.tell(1, 1.0, x=[0, 2.5, 0, 0]), "kept constraint"),
        (lambda: run.retract(1), "no value"),
        (lambda: run.retract(near), "no value"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            change()
    assert path.read_bytes() == before
    assert_same(finish(run, hill), solver(hill, START, **keywords))
    run.close()
    with pytest.raises(ValueError, match="closed"):
        run.retract(0)


@pytest.mark.needs("grid")
def test_a_point_is_never_taken_for_another_of_the_grid(solver):
    run = AskTell(solver, [2000, 1 / 3], integrality=[True, False])
    with pytest.raises(ValueError, match="not asked for"):
        run.tell([2001, 1 / 3], 1.0)
    run.tell([2000, 0.333], 1.0)


ACTIONS = st.sampled_from(["tell", "tell", "all", "all", "move", "add", "retract"])


@takes_them
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=2,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.tuples(ACTIONS, st.integers(0, 999)), min_size=12, max_size=16))
def test_a_restart_after_any_change_gives_the_same_run(solver, tmp_path_factory, script):
    path = tmp_path_factory.mktemp("lab") / "run.jsonl"
    keywords = {"bounds": BOUNDS, "constraints": ball(solver), "maxfev": 200}
    live, told = AskTell(solver, START, **keywords), []
    for step, (action, pick) in enumerate(script):
        trials, x = live.ask(), np.random.default_rng([step, pick]).uniform(-0.4, 0.4, 4)
        trials = trials if action == "all" else [trials[pick % len(trials)]]
        if action == "retract" and told:
            change = "retract", told.pop(pick % len(told))[0]
        elif action == "add":
            change = "add", x, patchy(x)
            told.append((x, x))
        else:
            xs = [x] if action == "move" else [trial.x for trial in trials]
            change = "tell", trials, [hill(one) for one in xs], xs
            told += zip(trials, xs, strict=True)
        with AskTell(solver, START, journal=path, **keywords) as resumed:
            for run in (live, resumed):
                getattr(run, change[0])(*change[1:])
        with AskTell(solver, START, journal=path, **keywords) as resumed:
            assert open_trials(resumed) == open_trials(live)
            assert_same(resumed.result, live.result)
            if np.isfinite(live.result.fun):
                assert_reported(live.result, path)
        for history in (live.result.history, read_journal(path)):
            measured = history.x[~np.isnan(history.fun) | history.failed]
            assert sorted(measured.tolist()) == sorted(x.tolist() for _, x in told)
