"""The lines of the contract that apply to `pareto_front`, and what the others say to its input."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint, minimize

from dfo_core import AskTell, Command, Outputs, Status, read_journal

X0, KEYWORDS = [0.5, 1.0], {"bounds": [(-1, 2), (0.1, 2)], "maxfev": 20}


def fun(x):
    return Outputs([x @ x, (x[0] - 1) ** 2 + x[1] ** 2], ineq=0.2 - x[0])


def front_of(history):
    """By the definition."""
    rows = [(*one.fun, *one.x) for one in history if one.maxcv <= 1e-6 and not one.reused]
    beaten = [any(b[:2] != a[:2] and b[0] <= a[0] and b[1] <= a[1] for b in rows) for a in rows]
    return sorted({row for row, is_beaten in zip(rows, beaten, strict=True) if not is_beaten})


def assert_is_front(result):
    assert [*map(tuple, np.hstack([result.fun, result.x]))] == front_of(result.history)


@pytest.mark.lacks("sampled", "uncertain")
@pytest.mark.parametrize("wrap", [list, Outputs])
def test_a_solver_of_one_objective_names_pareto_front(solver, wrap):
    with pytest.raises(ValueError, match="pareto_front"):
        solver(lambda x: wrap([x[0], 1.0]), [1.0])
    with pytest.raises(ValueError, match="pareto_front"):
        solver(Command(["false"], outputs="OBJ OBJ"), [1.0])


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(st.integers(1, 45), st.integers(0, 9))
def test_the_count_is_exact_the_bounds_hold_and_the_front_is_of_evaluated_points(
    front, maxfev, seed
):
    calls = []
    result = front(
        lambda x: calls.append(x) or fun(x), X0, **KEYWORDS | {"maxfev": maxfev}, seed=seed
    )
    assert result.nfev == len(np.unique(calls, axis=0)) == len(calls) == maxfev
    assert (np.clip(calls, *np.transpose(KEYWORDS["bounds"])) == calls).all()
    assert result.fun.tolist() == [fun(x).objective for x in result.x]
    assert_is_front(result)


def test_a_kept_constraint_and_a_fixed_variable(front):
    def guarded(x):
        assert (x[0] * x[1] >= 0.3, x[2]) == (True, 4)
        return fun(x[:2]).objective

    kept = NonlinearConstraint(lambda x: x[0] * x[1], 0.3, np.inf, keep_feasible=True)
    result = front(
        guarded, [*X0, 4], bounds=[*KEYWORDS["bounds"], (4, 4)], constraints=kept, maxfev=60
    )
    assert result.fun[:, 0].min() == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    ("function", "keywords", "cause"),
    [
        (fun, {"maxfev": None}, "needs maxfev or maxtime"),
        (fun, {"target": 1}, "no target"),
        (fun, {"preset": "paper"}, "preset"),
        (fun, {"maxfevs": 1}, "maxfev"),
        (fun, {"bounds": [(1, 0), (0, 1)]}, "bounds"),
        (lambda x: x[0], {}, "needs a sequence of objectives.*log_ds"),
        (lambda x: np.eye(2), {}, r"shape \(2, 2\)"),
        (lambda x: [1, 2] + [3] * bool(x[0] != 0.5), {}, "objectives changed from 2 to 3"),
        (lambda x: [1, np.nan], {}, "x0"),
    ],
)
def test_bad_input_is_refused_by_name(front, function, keywords, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        front(function, X0, **KEYWORDS | keywords)


def test_a_failed_start_can_be_searched_from(front):
    def partly(x):
        return fun(x) if x[1] < 0.8 else np.nan

    assert_is_front(result := front(partly, X0, failed_start="search", **KEYWORDS | {"maxfev": 50}))
    assert len(result.x) > 2


def test_an_error_carries_the_front_and_the_journal_resumes_it(front, tmp_path):
    calls, whole, journal = [], front(fun, X0, **KEYWORDS), tmp_path / "run.jsonl"

    def fragile(x):
        calls.append(x)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return fun(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        front(fragile, X0, journal=journal, **KEYWORDS)
    assert_is_front(caught.value.dfo_result)
    resumed = front(fragile, X0, journal=journal, **KEYWORDS, accept_changes=True)
    assert (len(calls), resumed.x.tolist()) == (21, whole.x.tolist())
    assert read_journal(journal).fun.tolist() == whole.history.fun.tolist()
    with pytest.warns(RuntimeWarning, match="diverges"):
        shorter = front(
            fragile, X0, journal=journal, **KEYWORDS | {"maxfev": 5}, accept_changes=True
        )
    assert (len(calls), shorter.x.tolist()) == (21, whole.x.tolist())


def test_a_journal_goes_on_under_other_bounds(front, tmp_path):
    front(fun, X0, journal=tmp_path / "run.jsonl", **KEYWORDS)
    result = front(fun, X0, journal=tmp_path / "run.jsonl", bounds=[(0.5, 2), (0.1, 2)], maxfev=30)
    assert (result.nfev, result.x[:, 0].min()) == (30, pytest.approx(0.5, abs=0.05))
    assert (result.x[:, 0] >= 0.5).all()


def test_workers_plates_and_scipy_drive_it(front):
    with ThreadPoolExecutor(4) as pool:
        direct = front(fun, X0, workers=pool, **KEYWORDS)
    with AskTell(front, X0, **KEYWORDS) as run:
        while trials := run.ask(4):
            for trial in trials[::-1]:
                run.tell(trial, fun(trial.x))
                assert_is_front(run.result)
    assert_is_front(direct)
    assert min(len(direct.x), len(run.result.x)) > 4
    through = minimize(fun, X0, method=front, bounds=KEYWORDS["bounds"], options={"maxfev": 20})
    assert through.x.tolist() == front(fun, X0, **KEYWORDS).x.tolist()


def test_full_plates_an_added_point_and_a_retracted_one(front):
    with AskTell(front, X0, **KEYWORDS) as run:
        run.tell(trials := run.ask(6), [fun(trial.x) for trial in trials])
        run.add([1, 1], Outputs([-1, -1], ineq=-1))
        assert run.result.x.tolist() == [[1, 1]]
        run.retract([1, 1])
        run.tell(trials := run.ask(6), [fun(trial.x) for trial in trials])
        assert (len(trials), run.result.fun.min() > 0) == (6, True)
        assert_is_front(run.result)


def test_a_callback_sees_each_front_and_can_stop_the_run(front, capsys):
    def callback(intermediate_result):
        assert_is_front(intermediate_result)
        if len(intermediate_result.x) > 3:
            raise StopIteration

    result = front(fun, X0, callback=callback, progress=True, **KEYWORDS)
    assert (result.status, len(result.x)) == (Status.CALLBACK, 4)
    assert "pareto_front" in capsys.readouterr().err


@pytest.mark.parametrize("shift", [0, 5])
def test_reused_rows_are_guides_that_are_confirmed_or_contradicted(front, shift):
    def today(x):
        return Outputs(np.add(fun(x).objective, [0, shift]), fun(x).ineq)

    earlier = front(fun, X0, **KEYWORDS | {"maxfev": 40})
    result = front(today, X0, reuse=earlier, **KEYWORDS | {"maxfev": 10})
    assert result.fun.tolist() == [today(x).objective.tolist() for x in result.x]
    assert ("contradict" in result.message) == bool(shift)
    assert shift or len(result.x) >= 7


def test_a_result_prints_pickles_and_draws_itself(front):
    plt.switch_backend("agg")
    result = pickle.loads(pickle.dumps(front(fun, X0, **KEYWORDS)))
    assert_is_front(result)
    assert f"The front has {len(result.x)} points" in repr(result)
    assert result.history.table()["fun_1"].tolist() == result.history.fun[:, 1].tolist()
    objectives, variables = result.plot().axes
    assert objectives.lines[-1].get_xydata().tolist() == result.fun.tolist()
    assert len(variables.lines) == 2
    plt.close("all")
