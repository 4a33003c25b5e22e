"""`reuse` and corrections in the forms that users give them, and together with other keywords."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.optimize import LinearConstraint

from dfo_core import AskTell, Outputs, plot_history
from long_runs import START, TARGET, assert_same, forbidden, hill, hill_slope
from test_corrections import tell_some
from test_reuse import scattered, table, takes_pairs

# The driver does all of this, so a few solvers are enough.
pytestmark = [takes_pairs, pytest.mark.needs("accurate", "inequalities")]
ROWS = scattered(12, 4)


@pytest.mark.parametrize("factor", [1, 1.0001])
def test_single_precision_is_no_contradiction_but_a_fourth_digit_is(solver, factor):
    xs, values = map(np.float32, table(lambda x: factor * hill(x), ROWS))
    result = solver(hill, START, reuse=(xs, values), maxfev=3)
    assert ("contradict" in result.message) == (factor != 1)


@pytest.mark.parametrize("nothing", [[], ([], []), (np.empty((0, 4)), [])])
def test_an_empty_table_changes_nothing(solver, nothing):
    assert_same(solver(hill, START, reuse=nothing, maxfev=12), solver(hill, START, maxfev=12))


def test_two_rows_are_not_taken_for_two_pairs(solver):
    xs, values = ROWS[:2].tolist(), [[hill(x)] for x in ROWS[:2]]
    for reuse in (xs, values), [(xs[:1], values[:1]), (xs[1:], values[1:])]:
        assert solver(hill, START, reuse=reuse, maxfev=1).history.x[:2].tolist() == xs


@pytest.mark.parametrize("values", [{0: 5.0, 1: 6.0}, {5.0, 6.0}])
def test_values_without_an_order_are_refused(solver, values):
    with pytest.raises(TypeError, match="values of reuse must be in the order of its points"):
        solver(forbidden, START, reuse=(ROWS[:2], values))


@pytest.mark.needs("derivatives")
def test_values_may_come_with_their_gradients_as_fun_gives_them(solver):
    def paired(x):
        return hill(x), hill_slope(x)

    one, other = (
        solver(paired, START, jac=True, reuse=table(fun, ROWS), maxfev=4) for fun in (paired, hill)
    )
    assert_same(one, other)


def as_fit(x):
    return Outputs(residuals=[np.sqrt(hill(x))])


@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(4), ub=9)])
def test_only_the_constraints_of_outputs_must_be_as_many_as_before(solver, constraints):
    keywords = {"constraints": constraints, "maxfev": 3}
    for then, now in (hill, as_fit), (as_fit, hill):
        result = solver(now, START, reuse=table(then, ROWS), **keywords)
        assert "12 earlier evaluations were reused" in result.message
        assert "contradict" not in result.message
    with pytest.raises(ValueError, match="another count of outputs"):
        solver(lambda x: Outputs(hill(x), [x[0] - 9]), START, reuse=table(hill, ROWS), **keywords)


def test_a_call_that_an_error_has_ended_is_not_reused_as_a_failed_point(solver):
    def interrupted(x):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return hill(x)

    calls = []
    with pytest.raises(KeyboardInterrupt) as caught:
        solver(interrupted, START)
    for old in (result := caught.value.dfo_result), pickle.loads(pickle.dumps(result)):
        history = solver(hill, START, reuse=old, maxfev=1).history
        np.testing.assert_equal(history.x[history.reused], calls[:3])


@pytest.mark.needs("grid")
def test_a_multiple_that_is_off_by_rounding_is_on_the_grid(solver):
    x, keywords = np.array([12, 19, -7, 3]) * 0.1, {"granularity": 0.1, "maxfev": 2}
    exact, start = [1.2, 1.9, -0.7, 0.3], np.zeros(4)
    assert (x != exact).all()
    assert solver(hill, start, reuse=table(hill, [x]), **keywords).x.tolist() == exact
    added, moved = AskTell(solver, start, **keywords), AskTell(solver, start, **keywords)
    added.add(x, hill(x))
    moved.tell(0, hill(x), x=x)
    assert added.result.x.tolist() == moved.result.x.tolist() == exact


def test_the_line_of_the_best_value_ends_at_the_result(solver):
    result = solver(hill, START, reuse=([TARGET + 1], [-5.0]), maxfev=3)
    pyplot.close(figure := plot_history(result))
    (best,) = (line for line in figure.axes[0].lines if line.get_drawstyle() == "steps-post")
    assert best.get_ydata()[-1] == result.fun


def test_a_corrected_value_still_counts_after_an_earlier_one_is_corrected(solver):
    run = AskTell(solver, START)
    tell_some(run, 12)
    while len(run.ask()) > 1:  # The last two trials are then of different batches.
        tell_some(run, 1)
    told = tell_some(run, 1, lambda x: -1000.0) + tell_some(run, 1, lambda x: 1000.0)
    count = run.result.nfev
    for trial in reversed(told):
        run.retract(trial)
        run.tell(trial, hill(trial.x))
    assert run.result.nfev == count
    assert run.result.history.x[-2:].tolist() == [trial.x.tolist() for trial in told]
