"""Earlier evaluations save new ones, and are guides only: contract line 11."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import EvaluationFailed, Outputs, Status
from long_runs import START, TARGET, forbidden, hill
from problems import Spy

takes_pairs = pytest.mark.lacks("sampled", "safe", "uncertain")
CENTRE = np.array([1.0, 2.0, -2.0])


def distance(x):
    return float((x - CENTRE) @ (x - CENTRE))


def within(radius, **keywords):
    """The nearest point to `CENTRE` is then `radius * CENTRE / 3`."""
    return NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, **keywords)


def scattered(count, size, reach=3.0):
    return np.random.default_rng(0).uniform(-reach, reach, (count, size))


def table(fun, xs):
    return xs, [fun(x) for x in xs]


def assert_evaluated(result, spy):
    new = result.history.x[~result.history.reused]
    np.testing.assert_array_equal(new, spy.points)
    assert result.nfev == len(new) == len(np.unique(new, axis=0))
    assert (new == result.x).all(axis=1).any()
    assert result.fun == spy.fun(result.x)


@takes_pairs
@pytest.mark.needs("accurate", "inequalities")
@pytest.mark.parametrize("source", ["result", "pickle", "journal"])
def test_a_moved_limit_is_met_in_a_few_evaluations(solver, source, tmp_path):
    path = tmp_path / "old.jsonl"
    old = solver(distance, [0.1, 0.2, 0.3], constraints=within(2.0), journal=path)
    written = path.read_bytes()
    reuse = {"result": old, "pickle": pickle.loads(pickle.dumps(old)), "journal": path}[source]
    result = solver(spy := Spy(distance), [0.1, 0.2, 0.3], constraints=within(1.8), reuse=reuse)
    assert result.success
    assert result.x == pytest.approx(0.6 * CENTRE, abs=1e-3)
    assert (np.abs(np.array(spy.points[:8]) - 0.6 * CENTRE).max(axis=1) < 1e-2).any()
    assert result.history.reused.sum() == old.nfev
    assert f"{old.nfev} earlier evaluations were reused" in result.message
    assert "contradict" not in result.message
    assert path.read_bytes() == written


@takes_pairs
def test_the_best_reused_point_is_confirmed_before_it_is_returned(solver):
    xs = np.vstack([scattered(20, 4), TARGET])
    result = solver(spy := Spy(hill), START, reuse=table(hill, xs), maxfev=2)
    assert_evaluated(result, spy)
    assert result.x.tolist() == TARGET.tolist()
    assert result.history.reused.tolist() == [True] * 21 + [False] * 2
    assert result.history.cost.sum() == result.history.table()["reused"].size - 21 == 2


@takes_pairs
@pytest.mark.needs("accurate")
def test_a_table_spares_the_first_models_and_scales(solver):
    result = solver(spy := Spy(distance), [3, 3, 3], reuse=table(distance, scattered(30, 3)))
    assert result.success
    assert min(map(distance, spy.points[:5])) < 1e-10
    assert result.nfev < solver(distance, [3, 3, 3]).nfev


@takes_pairs
@pytest.mark.needs("accurate", "inequalities")
def test_rows_that_lack_the_constraints_still_model_the_objective(solver):
    plane = {"type": "ineq", "fun": lambda x: 6 - CENTRE @ x}
    reuse = table(distance, scattered(30, 3))
    result = solver(distance, [-3, -3, 3], constraints=plane, reuse=reuse, maxfev=8)
    assert result.x == pytest.approx(2 / 3 * CENTRE, abs=1e-4)


@takes_pairs
@pytest.mark.needs("accurate")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda xs, values: (xs, 1.01 * values),
        lambda xs, values: (xs, 1000 * values),
        lambda xs, values: (xs, values - 50),
        lambda xs, values: (xs, -values),
        lambda xs, values: (xs, values[::-1]),
        lambda xs, values: (xs * [1, 1000, 1, 1], values),
    ],
    ids=["mesh", "units", "offset", "sign", "shuffled", "units of x"],
)
def test_wrong_values_are_named_and_change_no_answer(solver, spoil):
    xs, values = table(hill, scattered(40, 4))
    result = solver(spy := Spy(hill), START, reuse=spoil(xs, np.array(values)))
    assert_evaluated(result, spy)
    assert result.success
    assert result.x == pytest.approx(TARGET, abs=1e-3)
    assert "New values contradict those of reuse" in result.message


@takes_pairs
@pytest.mark.needs("accurate", "inequalities")
def test_a_column_in_other_units_is_noticed_although_it_is_zero_at_the_best_row(solver):
    def outputs(x, unit=1.0):
        return Outputs(distance(x), ineq=[unit * (x @ x - 9 / 4)])

    xs = np.vstack([scattered(30, 3, 0.8), CENTRE / 2])
    result = solver(outputs, np.zeros(3), reuse=(xs, [outputs(x, 1e3) for x in xs]))
    assert result.success
    assert result.fun == pytest.approx(distance(CENTRE / 2), rel=1e-5)
    assert "contradict" in result.message


@takes_pairs
@pytest.mark.needs("accurate")
@pytest.mark.parametrize("form", [".3g", ".2f", ".6e"])
def test_rounded_values_are_no_contradiction(solver, form):
    rounded = np.vectorize(lambda value: float(format(value, form)))
    xs, values = table(hill, scattered(40, 4))
    result = solver(hill, START, reuse=(rounded(xs), rounded(values)))
    assert result.status == Status.CONVERGED
    assert result.x == pytest.approx(TARGET, abs=1e-3)
    assert "contradict" not in result.message


@takes_pairs
@pytest.mark.needs("accurate")
def test_rows_outside_the_bounds_are_never_evaluated(solver):
    xs = np.vstack([scattered(30, 3), CENTRE])
    result = solver(
        spy := Spy(distance), [0, 0, 0], bounds=[(-1, 1)] * 3, reuse=table(distance, xs)
    )
    assert np.abs(spy.points).max() <= 1
    assert result.success
    assert result.x == pytest.approx([1, 1, -1], abs=1e-4)


@takes_pairs
@pytest.mark.needs("accurate", "inequalities")
@pytest.mark.parametrize("kept", ["ball", "plane"])
def test_a_kept_constraint_holds_for_reused_points_too(solver, kept):
    old = solver(distance, np.zeros(3), constraints=within(2.5))
    plane = LinearConstraint(CENTRE / 3, ub=1.5, keep_feasible=True)
    constraints = [within(1.5, keep_feasible=True)] if kept == "ball" else [within(2.5), plane]
    result = solver(spy := Spy(distance), np.zeros(3), constraints=constraints, reuse=old)
    assert (np.array(spy.points) @ CENTRE / 3 <= 1.5 + 1e-12).all()
    assert kept == "plane" or (np.square(spy.points).sum(axis=1) <= 1.5**2 + 1e-12).all()
    assert result.x == pytest.approx(CENTRE / 2, abs=1e-3)


@takes_pairs
@pytest.mark.needs("grid", "accurate")
def test_rows_off_the_grid_are_never_evaluated(solver):
    xs = np.vstack([scattered(30, 3), [0.9, 2, -2]])
    keywords = {"granularity": [0.75, 0, 0], "reuse": table(distance, xs)}
    result = solver(spy := Spy(distance), [3, 3, 3], **keywords)
    assert not (np.array(spy.points)[:, 0] % 0.75).any()
    assert result.x == pytest.approx([0.75, 2, -2], abs=1e-4)


@takes_pairs
@pytest.mark.needs("accurate")
def test_a_variable_that_no_row_varies_is_explored(solver):
    xs = scattered(30, 3) * [1, 1, 0]
    result = solver(distance, [3, 3, 0], reuse=table(distance, xs))
    assert result.success
    assert result.x == pytest.approx(CENTRE, abs=1e-4)


@takes_pairs
@pytest.mark.needs("accurate")
@pytest.mark.parametrize("failure", [np.nan, EvaluationFailed("no mesh"), 1e9])
def test_failed_rows_mark_where_not_to_go(solver, failure):
    """The rows that worked lead to 4, among those that failed."""

    def fun(x):
        return np.nan if x[0] > 2 else (x[0] - 4) ** 2 + x[1] ** 2

    xs = np.vstack([scattered(15, 2, 0.5), scattered(30, 2, 1.0) + np.array([3.0, 0])])
    values = [failure if x[0] > 2 else fun(x) for x in xs]
    history = solver(fun, [0, 0], reuse=(xs, values), maxfev=5).history
    assert history.failed.tolist() == [False] * 15 + [True] * 30 + [False] * 5
    assert history.x[45:, 0].max() > 1.4


@takes_pairs
def test_a_reused_point_stands_in_for_a_start_that_fails(solver):
    def fun(x):
        return np.nan if x[0] > 2.9 else distance(x)

    result = solver(fun, [5, 0, 0], reuse=table(fun, scattered(5, 3)), maxfev=30)
    assert result.fun <= np.nanmin(result.history.fun[:5])


@takes_pairs
def test_several_sources_are_used_and_the_wrong_one_is_named(solver):
    first, (xs, values) = solver(hill, START, maxfev=9), table(hill, scattered(7, 4))
    result = solver(hill, START, reuse=[first, (xs, 2 * np.array(values))], maxfev=60)
    assert result.history.reused.sum() == 16
    assert "contradict those of reuse[1]," in result.message


@takes_pairs
def test_a_run_with_reuse_resumes_from_its_own_journal(solver, tmp_path):
    keywords = {"reuse": table(hill, scattered(30, 4)), "maxfev": 40}
    whole = solver(hill, START, **keywords)
    solver(hill, START, **keywords | {"maxfev": 5}, journal=tmp_path / "run")
    resumed = solver(spy := Spy(hill), START, **keywords, journal=tmp_path / "run")
    np.testing.assert_equal(resumed.history.table(), whole.history.table())
    assert len(spy.points) == whole.nfev - 5


@takes_pairs
@pytest.mark.parametrize(
    ("reuse", "error", "words"),
    [
        (([[1, 2, 3]], [1.0]), ValueError, "reuse has 3 variables, but x0 has 2"),
        (([[1, 2], [3, 4]], [1.0]), ValueError, "reuse has 2 points, but 1 values"),
        (([[1, 2], [np.nan, 4]], [1, 2]), ValueError, "reuse must be finite, but row 1"),
        (([[1, 2]], ["one"]), (TypeError, ValueError), "row 0 of reuse"),
        (([[1, 2], [3, 4]], [Outputs(1, [1]), Outputs(1, [1, 2])]), ValueError, "count of outputs"),
        ("no such file.jsonl", ValueError, "no such file.jsonl cannot be read"),
        (__file__, ValueError, "is no journal"),
        (3, TypeError, "reuse must be a journal's path"),
        ([([[1, 2]], [1]), None, 3], TypeError, r"reuse\[1\] must be"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(solver, reuse, error, words):
    with pytest.raises(error, match=words):
        solver(forbidden, [0, 0], reuse=reuse)


def assert_refused(solver):
    with pytest.raises(ValueError, match=f"{solver.name} cannot use .* refuses reuse"):
        solver(forbidden, [0, 0], reuse=([[1, 2]], [3]))


@pytest.mark.needs("sampled")
def test_a_solver_of_samples_refuses_the_keyword_by_name(solver):
    assert_refused(solver)


@pytest.mark.needs("safe")
def test_a_safe_solver_refuses_the_keyword_by_name(solver):
    assert_refused(solver)


@takes_pairs
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.lists(
                st.sampled_from([0, 1e-300, 1, -2.5, 1e200]) | st.floats(-9, 9),
                min_size=3,
                max_size=3,
            ),
            st.floats(),
        ),
        max_size=12,
    ),
    maxfev=st.integers(1, 30),
)
def test_whatever_is_reused_the_result_is_the_best_new_evaluation(solver, rows, maxfev):
    reuse = np.reshape([x for x, _ in rows], (-1, 3)), [value for _, value in rows]
    spy, bounds = Spy(distance), [(-5, 5)] * 3
    result = solver(spy, [0.5, 0.5, 0.5], bounds=bounds, reuse=reuse, maxfev=maxfev)
    assert_evaluated(result, spy)
    assert result.nfev <= maxfev
    assert result.fun == min(map(distance, spy.points))
    assert not result.success or result.fun < 1e-6
