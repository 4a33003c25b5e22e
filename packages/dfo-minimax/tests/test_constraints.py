"""Constraints on `x`, and those that must hold for every `u`, judged by the true functions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.robust_cases import robust_cases
from dfo_core import AskTell, Outputs, Status, read_journal
from dfo_minimax import Ball, Box, Scenarios, outer_approximation

quick = settings(derandomize=True, database=None, deadline=None, max_examples=12)
TARGET = np.array([3.0, 4.0])
# Every set reaches 0.2 towards the target, so the design must stay within 0.8 of the origin.
SETS = {"ball": Ball([0, 0], 0.2), "finite": Scenarios([[0, 0], [-0.12, -0.16], [0.12, 0.16]])}
SOLUTION = 0.8 * TARGET / 5


def in_disc(x, u):
    return Outputs(np.sum((x - TARGET) ** 2), ineq=[np.sum((x + u) ** 2) - 1, u[0] - x[1] - 9])


def run(fun=in_disc, x0=(2, -1), kind="ball", **keywords):
    return outer_approximation(fun, x0, uncertainty=SETS[kind], **keywords)


def assert_solved(result):
    assert result.success
    assert result.x == pytest.approx(SOLUTION, abs=1e-3)
    assert np.linalg.norm(result.x) < 0.8 + 1e-6


@pytest.mark.parametrize("case", robust_cases(), ids=lambda case: case.name)
def test_semi_infinite_and_robust_problems_are_solved(case):
    result = outer_approximation(case.fun, **case.keywords)
    assert result.success
    assert case.is_solved(result.x)
    assert result.worst_ineq == pytest.approx(case.worst(result.x)[1:], abs=1e-5)
    assert result.nfev < 700


@pytest.mark.parametrize("nudge", range(6))
def test_an_objective_that_is_unbounded_alone_does_not_outbid_its_constraint(nudge):
    """The least circle around an ellipse with the half-axes 2 and 1 has the squared radius 4."""

    def circle(x, u):
        point = [1 + 2 * np.cos(u[0]), 2 + np.sin(u[0])]
        return Outputs(x[2], ineq=[np.sum((x[:2] - point) ** 2) - x[2]])

    angles = Box(-1, 2 * np.pi - 1)
    result = outer_approximation(circle, [0, 0, 1 + nudge * 1e-13], uncertainty=angles, maxfev=700)
    assert result.success
    assert result.x == pytest.approx([1, 2, 4], abs=1e-3)
    assert np.abs(result.history.x).max() < 1e3


@pytest.mark.parametrize("kind", SETS)
def test_the_result_has_each_worst_case_and_multiplier(kind):
    result = run(kind=kind)
    assert_solved(result)
    assert result.worst_ineq_cases[0] == pytest.approx([0.12, 0.16], abs=1e-3)
    for k, u in enumerate(result.worst_ineq_cases):
        assert result.worst_ineq[k] == in_disc(result.x, u).ineq[k]
    assert result.multipliers[0] == pytest.approx([4.2, 0], abs=1e-2)
    assert result.history.ineq.shape == (result.nfev, 2)


@quick
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-6, 6), st.sampled_from(list(SETS)))
def test_units_change_neither_the_answer_nor_the_verdict(of_fun, of_ineq, of_x, kind):
    def scaled(x, u):
        plain = in_disc(x / 10.0**of_x, u)
        return Outputs(10.0**of_fun * plain.objective, ineq=10.0**of_ineq * np.array(plain.ineq))

    result = run(scaled, np.array([2, -1]) * 10.0**of_x, kind)
    result.x /= 10.0**of_x
    assert_solved(result)


@quick
@given(st.integers(1, 120), st.sampled_from(list(SETS)))
def test_any_budget_reports_what_was_seen_at_x(maxfev, kind):
    result = run(x0=[0, 0.1], kind=kind, maxfev=maxfev)
    seen = result.history.ineq[(result.history.x == result.x).all(axis=1)].max(axis=0)
    assert np.array_equal(result.worst_ineq, seen)
    assert result.maxcv == max(*seen, 0)
    assert result.nfev <= maxfev


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": lambda x, u: Outputs(x[0], ineq=[np.sum((x + u) ** 2) - 0.03])},
        {"constraints": LinearConstraint([[1, 0]], lb=0.9)},
        {"constraints": NonlinearConstraint(lambda x: x @ x, 0.81, 0.81)},
        {"bounds": [(0.7, 3), (-1, -0.7)]},
    ],
)
def test_a_problem_that_no_design_suits_is_infeasible(keywords):
    result = run(**keywords)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.maxcv > 1e-3


def test_a_kept_constraint_is_never_violated_even_in_a_corner():
    def fun(x, u):
        assert x @ x <= 1
        assert x[1] <= x[0]
        return np.sum((x + u - [1, 4]) ** 2)

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    below = LinearConstraint([[-1, 1]], ub=0, keep_feasible=True)
    result = run(fun, [0.2, -0.5], constraints=[disc, below])
    assert result.success
    assert result.x == pytest.approx([0.5**0.5] * 2, abs=1e-5)


def test_the_highest_point_of_a_curved_equality_is_no_solution():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = run(lambda x, u: x[0] + u[0], [1, 0], constraints=circle)
    assert (result.success, result.fun) == (True, pytest.approx(-0.8, abs=1e-6))


def test_implementation_errors_count_in_the_constraints():
    def built(y):
        return Outputs(-y @ TARGET, ineq=[y @ y - 1])

    assert_solved(run(built, implementation_error=True))


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("junk", [np.nan, 1e30])
def test_scattered_failures_of_a_constraint_are_survived(kind, junk):
    numbers = {}

    def unreliable(x, u):
        fails = numbers.setdefault(x.tobytes() + u.tobytes(), len(numbers)) % 6 == 5
        return Outputs(0.0, ineq=[junk, 0]) if fails else in_disc(x, u)

    result = run(unreliable, kind=kind)
    assert result.history.failed.any()
    assert_solved(result)


def test_a_maximiser_may_give_a_row_for_each_output():
    assert_solved(run(search=lambda x: [0.2 * x / np.linalg.norm(x), [0.2, 0]]))


def test_workers_ask_tell_and_a_journal_repeat_the_run(tmp_path):
    keywords = {"constraints": {"type": "eq", "fun": lambda x: x[0] - 0.3}, "maxfev": 70}
    expected = run(**keywords, journal=tmp_path / "log")
    with ThreadPoolExecutor(3) as pool:
        others = [
            run(pytest.fail, **keywords, journal=tmp_path / "log"),
            run(**keywords, workers=pool),
        ]
    with AskTell(outer_approximation, (2, -1), uncertainty=SETS["ball"], **keywords) as asker:
        while trials := asker.ask():
            asker.tell(trials, [in_disc(trial.x, trial.u) for trial in trials])
        others.append(asker.result)
    for history in (read_journal(tmp_path / "log"), *(result.history for result in others)):
        assert np.array_equal(history.ineq, expected.history.ineq)
        assert np.array_equal(history.eq, expected.history.eq)


def test_a_failed_start_is_searched_from():
    def brittle(x, u):
        return np.nan if x[0] > 1.9 else in_disc(x, u)

    assert_solved(run(brittle, failed_start="search"))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fun": lambda x, u: Outputs(0, eq=x + u)}, "Outputs.eq"),
        ({"fun": lambda x, u: Outputs(0, ineq=x[: 1 + u.any()])}, "length of Outputs.ineq"),
        ({"constraints": {"type": "ineq", "fun": lambda x, u: x @ u}}, "in Outputs.ineq"),
        ({"preset": "paper"}, "default preset"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_the_reason(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        run(**keywords)


@pytest.mark.parametrize("kind", ["twice", "opposed"])
def test_constraints_that_repeat_each_other_do_not_drive_up_the_prices(kind):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    sides = [NonlinearConstraint(lambda x: x @ x, *ends) for ends in ((0, 1), (1, 9))]
    constraints = [circle, circle] if kind == "twice" else sides
    result = run(lambda x, u: np.sum((x + u - TARGET) ** 2), [0.3, -0.5], constraints=constraints)
    assert result.success
    assert result.x == pytest.approx(TARGET / 5, abs=1e-4)


@pytest.mark.parametrize("adds", [False, True])
def test_constraints_hold_on_a_logarithmic_scale(adds):
    def built(y):
        return Outputs(np.log(y[0] * y[1]), ineq=[1 / y[0] - 1])

    result = run(
        built if adds else lambda x, u: built(x + u),
        [300, 5e4],
        implementation_error=adds,
        bounds=[(0.5, 1e6)] * 2,
        constraints=LinearConstraint([[0, 1]], lb=40),
        log_scale=True,
    )
    assert result.success
    assert result.x == pytest.approx([1.2, 40], rel=1e-5)
