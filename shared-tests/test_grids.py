"""`integrality` and `granularity`. The right answers come from trying every point of the grid."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs, Status
from problems import START, Spy, bowl

pytestmark = pytest.mark.filterwarnings("error")
on_grid = pytest.mark.needs("grid")
quick = settings(derandomize=True, database=None, deadline=None, max_examples=6)


def all_points(*ranges):
    return np.array(list(itertools.product(*ranges)), float)


@pytest.mark.lacks("grid")
@pytest.mark.parametrize("keyword", ["integrality", "granularity"])
def test_the_other_solvers_refuse_and_name_one_that_can(solver, keyword):
    with pytest.raises(ValueError, match=f"{keyword}.*log_ds"):
        solver(bowl, [0, 0], **{keyword: [1, 0]})


def test_flags_that_are_all_off_change_no_evaluation(solver):
    off = {"integrality": [False, False], "granularity": 0, "log_scale": False}
    plain, flagged = solver(bowl, START, maxfev=30), solver(bowl, START, maxfev=30, **off)
    assert np.array_equal(plain.history.x, flagged.history.x)


@on_grid
@quick
@given(st.sampled_from(["0.1", "0.05", "2.5", "3e-7", "1e3"]), st.floats(-30, 30), st.booleans())
def test_only_decimal_multiples_are_evaluated_and_none_twice(solver, text, centre, is_bounded):
    step = float(text)
    spy = Spy(lambda x: (x[0] / step - centre) ** 2 + (x[1] - x[0] / step / 10) ** 2)
    bounds = [(-40.5 * step, 40.5 * step), (-9, 9)] if is_bounded else None
    result = solver(spy, [0, 1], granularity=[step, 0], bounds=bounds, maxfev=3000)
    assert len(set(spy.points)) == len(spy.points) == result.nfev
    assert all(x == float(round(x / step) * Decimal(text)) for x, _ in spy.points)
    assert result.success
    assert result.fun == pytest.approx((round(centre) - centre) ** 2, abs=1e-6)


@on_grid
def test_the_answer_is_not_the_rounded_continuous_one(solver):
    def valley(x):
        return 50 * (x[1] - 2.3 * x[0] + 0.2) ** 2 + 0.3 * (x[0] - 1.4) ** 2

    result = solver(valley, [-3, 6], integrality=True)
    best = min(all_points(range(-9, 10), range(-20, 21)), key=valley)
    assert (best != np.rint([1.4, 2.3 * 1.4 - 0.2])).any()
    assert result.success
    assert result.x.tolist() == best.tolist()


@on_grid
@pytest.mark.needs("accurate")
def test_a_neighbour_counts_that_is_better_only_once_the_others_follow(solver):
    def coupled(x):
        return 100 * (x[1] - np.sin(2 * x[0]) - x[0]) ** 2 + 0.1 * (x[0] - 4) ** 2

    result = solver(coupled, [0, 0], integrality=[1, 0])
    assert result.success
    assert result.x == pytest.approx([4, 4 + np.sin(8)], abs=1e-4)
    assert np.isnan(result.jac[0])


@on_grid
def test_a_binary_knapsack_is_solved_or_no_swap_helps(solver):
    values, weights = np.array([6, 5, 8, 9, 6, 7, 3]), np.array([2, 3, 6, 7, 5, 9, 4])

    def fun(x):
        if "inequalities" in solver.supports:
            return Outputs(-values @ x, ineq=weights @ x - 15)
        return -values @ x + 10 * max(weights @ x - 15, 0)

    result = solver(fun, np.zeros(7), integrality=1, bounds=[(0, 1)])
    choices = all_points(*[(0, 1)] * 7)
    near = choices[(np.abs(choices - result.x).sum(axis=1) <= 2) & (choices @ weights <= 15)]
    assert result.success
    assert result.fun == -(near @ values).max()


@on_grid
@pytest.mark.needs("accurate", "inequalities")
@pytest.mark.parametrize("is_kept", [False, True])
def test_a_continuous_variable_follows_along_a_constraint(solver, is_kept):
    """More tubes can be shorter: the cost is `n + 30 / n` at the limit, least at 5 and 6."""
    area = NonlinearConstraint(lambda x: x[0] * x[1], 10, np.inf, keep_feasible=is_kept)
    spy = Spy(lambda x: x[0] + 3 * x[1] + 0.01 * x[0])
    result = solver(spy, [14, 3], integrality=[1, 0], bounds=[(1, None), (0, 20)], constraints=area)
    assert result.success
    assert result.x == pytest.approx([5, 2], abs=1e-4)
    assert not is_kept or min(n * length for n, length in spy.points) >= 10


@on_grid
@pytest.mark.needs("accurate", "equalities")
def test_an_equality_among_integers_is_left_only_by_trades(solver):
    shares = np.array([0.4, 7.3, 2.2, 3.9])
    total = LinearConstraint(np.ones(4), 12, 12, "kept_equalities" in solver.supports)

    def fun(x):
        return np.sum([1, 2, 3, 4] * (x - shares) ** 2)

    result = solver(fun, [3, 3, 3, 3], integrality=1, bounds=[(0, 12)], constraints=total)
    assert result.success
    assert result.fun == min(fun(x) for x in all_points(*[range(9)] * 4) if x.sum() == 12)


@on_grid
@pytest.mark.needs("equalities")
def test_a_constraint_that_no_grid_point_meets_is_infeasible(solver):
    between = NonlinearConstraint(lambda x: x[0], 0.3, 0.6)
    result = solver(bowl, [3, 0], integrality=[1, 0], constraints=between, maxfev=5000)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)


@on_grid
@pytest.mark.needs("accurate", "equalities")
def test_a_sum_of_decimals_meets_its_limit_despite_rounding(solver):
    def fun(x):
        return Outputs((x[0] - 0.1) ** 2 + (x[2] - 1) ** 2, eq=x[0] + x[1] - 0.3)

    result = solver(fun, [0.5, 0.5, 0], granularity=[0.1, 0.1, 0])
    assert result.success
    assert result.x[:2].tolist() == [0.1, 0.2]


@on_grid
@pytest.mark.parametrize("spoil", ["digits", "noise"])
def test_a_fine_grid_is_no_trap_when_one_step_changes_nothing_clearly(solver, spoil):
    rng = np.random.default_rng(0)

    def fun(x):
        return float(f"{bowl(x) + 1:.2e}") if spoil == "digits" else bowl(x) + 1e-3 * rng.normal()

    result = solver(fun, [5, -4], granularity=1e-5)
    assert bowl(result.x) < 0.03


@on_grid
def test_no_success_if_every_neighbour_fails(solver):
    result = solver(lambda x: 1.0 if x[0] == 3 else np.nan, [3], integrality=1)
    assert (result.success, result.x[0]) == (False, 3)


@on_grid
def test_a_failed_neighbour_is_stepped_over(solver):
    result = solver(lambda x: np.nan if x[0] in (1, 4) else (x[0] - 5) ** 2, [0], integrality=1)
    assert (result.success, result.x[0]) == (True, 5)


@on_grid
def test_an_integer_that_runs_away_is_unbounded(solver):
    assert solver(lambda x: -x[0], [0], integrality=1).status == Status.UNBOUNDED


@on_grid
def test_a_start_off_the_grid_is_moved_with_a_warning(solver):
    with pytest.warns(RuntimeWarning, match=r"x0\[1\] was moved from 0.26 to 0.3$"):
        result = solver(bowl, [0.1 * 3, 0.26], granularity=0.1, maxfev=1)
    assert result.x.tolist() == [0.3, 0.3]


@on_grid
def test_bounds_with_one_grid_point_fix_the_variable(solver):
    result = solver(bowl, [3, 0], integrality=[1, 0], bounds=[(2.5, 3.7), (None, None)])
    assert set(result.history.x[:, 0]) == {3}
    assert result.x[1] == pytest.approx(2, abs=1e-3)


@on_grid
def test_an_integer_with_a_step_takes_the_whole_multiples(solver):
    result = solver(lambda x: (x[0] - 13) ** 2, [0], integrality=1, granularity=2.5)
    assert not (result.history.x % 5).any()
    assert result.x[0] == 15


@on_grid
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"integrality": 1, "bounds": [(0.2, 0.8), (0, 1)]}, "no whole number.*index 0"),
        ({"granularity": [0, 0.5], "bounds": [(0, 1), (0.1, 0.4)]}, "no multiple of 0.5.*index 1"),
        ({"integrality": [1, 2]}, "integrality must be true or false"),
        ({"integrality": [1, 0, 1]}, "integrality has 3 entries"),
        ({"granularity": [-1, 0]}, "granularity must be a positive step"),
        ({"granularity": np.nan}, "granularity must be a positive step"),
        ({"granularity": 1e-20}, "lost in its rounding"),
    ],
)
def test_bad_grids_are_refused_before_any_evaluation(solver, keywords, message):
    with pytest.raises(ValueError, match=message):
        solver(pytest.fail, [0.5, 0.25], **keywords)


@on_grid
@pytest.mark.needs("accurate")
def test_a_journal_of_a_continuous_run_gives_no_point_off_the_grid(solver, tmp_path):
    def fun(x):
        return bowl(x - 0.3)

    solver(fun, [0, 0], journal=tmp_path / "run")
    with pytest.warns(RuntimeWarning, match="journal"):
        result = solver(fun, [0, 0], journal=tmp_path / "run", integrality=1)
    assert result.x.tolist() == [1, 2]


@on_grid
@pytest.mark.needs("accurate")
def test_the_search_for_a_start_stays_on_the_grid(solver):
    spy = Spy(lambda x: bowl(x - 5) if x[0] > 2 else np.nan)
    result = solver(spy, [0, 0], integrality=[1, 0], failed_start="search")
    assert all(x == round(x) for x, _ in spy.points)
    assert result.x == pytest.approx([6, 7], abs=1e-4)


STOCK = [0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.15, 4.0, 6.3, 10.0]


@on_grid
@quick
@given(st.permutations(STOCK), st.floats(0.5, 11), st.booleans())
def test_choices_are_modelled_by_their_values(solver, listed, aim, is_log):
    def fun(x):
        assert x[0] in STOCK
        return (x[0] - aim) ** 2 + (x[1] - x[0] / 10) ** 2

    result = solver(fun, [listed[0], 0], choices=[listed, None], log_scale=[is_log, False])
    assert result.success
    assert result.fun == pytest.approx(min((value - aim) ** 2 for value in STOCK), abs=1e-4)


@on_grid
def test_bounds_leave_out_choices(solver):
    result = solver(lambda x: -x.sum(), [2, 1], bounds=[(1.1, 5), (0, 9)], choices=[STOCK, [1]])
    assert (result.success, *result.x) == (True, 4, 1)


@on_grid
@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ([[], None], "choices for variable 0 must be finite, and not empty"),
        ([[1, np.nan], None], "choices for variable 0 must be finite"),
        ([[1, 2, 2.0], None], "choices for variable 0 have 2.0 twice"),
        ([None, [2, 3]], r"x0\[1\] = 1.0 is no entry of its choices"),
        ([1, 2], "choices must have, for each of the 2 variables"),
        ([["thin", "thick"], None], "choices for variable 0"),
    ],
)
def test_bad_choices_are_refused_by_name(solver, choices, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solver(bowl, [1, 1], choices=choices)


def test_options_are_never_given_an_order(solver):
    keywords = {"bounds": [(0, 4), (0, 4)], "categorical": [True, False]}
    if solver.name == "log_ds" and solver.keywords.get("preset") != "paper":
        result = solver(lambda x: [1, 3, 4, 3, 0][int(x[0])] + x[1], [0, 1], **keywords)
        assert result.x.tolist() == [4, 0]
    else:
        with pytest.raises(ValueError, match=r"categorical.*log_ds"):
            solver(bowl, [0, 0], **keywords)
