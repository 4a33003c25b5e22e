"""The benchmark's own counting and scoring, on runs whose scores are known."""

import numpy as np
import pytest

from benchmarks import cases, profiles, protocol, scores
from benchmarks.blackbox import BlackBox, BudgetSpentError
from benchmarks.runs import run_case
from benchmarks.units import Units

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def visiting(*points):
    def solve(box):
        for x in points:
            box.ineq(x)
            box.objective(x)
        return points[-1]

    return solve


def test_only_distinct_feasible_points_at_the_optimum_score():
    """HS22 has its minimum 1 at (1, 1); (2, 1) is lower, but infeasible."""
    run = run_case(visiting([2, 2], [2, 1], [2, 1], [0.9, 1], [1, 1]), cases.load("HS22"))
    assert run.trace == pytest.approx([np.inf, np.inf, 1.21, 1])
    assert scores.evaluations_to_solve(run) == 4
    assert (scores.solved_share([run], 1), scores.solved_share([run], 2)) == (0, 100)
    assert scores.returned_well(run)
    assert not scores.returned_well(run_case(visiting([1, 1], [2, 1]), cases.load("HS22")))


def test_a_run_counts_as_ended_only_if_it_is_solved_and_short():
    def run(*points):
        return run_case(visiting(*points), cases.load("HS22"))

    late = run([2, 2], [1, 1], *([0, k] for k in range(6)))
    runs = [run([2, 2], [1, 1], [0, 0]), late, run([2, 2])]
    assert [scores.ended_share(runs, k) for k in (1, 3)] == pytest.approx([100 / 3, 200 / 3])
    assert scores.share_after_answer([late, runs[2]]) == 75


def test_the_budget_is_enforced():
    with pytest.raises(BudgetSpentError):
        run_case(visiting([0, 0], [0, 1], [0, 2]), cases.load("HS22"), budget=2)


def test_failures_and_noise_have_the_stated_size_and_repeat():
    case = cases.Case("flat", np.zeros(1), np.full(1, -9.0), np.full(1, 9.0), 0, 0, np.zeros_like)

    def values(mode):
        box = BlackBox(case, mode, 2000)
        return np.array([box.objective([x]) for x in np.linspace(0, 1, 2000)])

    assert np.isnan(values("failing")).mean() == pytest.approx(0.05, abs=0.015)
    assert 0.99e-3 < np.abs(values("noisy")).max() <= 1e-3
    assert np.array_equal(values("noisy"), values("noisy"))


def test_a_performance_profile_compares_with_the_best_on_each_problem():
    ratios = profiles.performance_ratios({"a": [10, 40, np.inf], "b": [30, 20, np.inf]})
    assert ratios["b"].tolist() == [3, 1, np.inf]
    assert profiles.share_within(ratios["a"], [1, 2, 99]) == pytest.approx(
        [100 / 3, 200 / 3, 200 / 3]
    )


def test_a_perturbed_case_is_the_same_problem_in_another_order_from_a_nearby_start():
    x0, weights = np.array([0, 10, 20, 30, 40.0]), np.arange(1.0, 6)
    upper = np.array([5, 15, 25, 35, 40.0])
    case = cases.Case("plane", x0, x0 - 5, upper, 0, 0, weights.dot, lambda x: weights[None])
    other = cases.perturbed(case, 1)
    back = np.argsort(other.upper)
    assert back.tolist() != [0, 1, 2, 3, 4]
    assert other.lower[back].tolist() == case.lower.tolist()
    assert other.outputs(other.x0) == case.outputs(other.x0[back])
    assert other.jacobian(other.x0)[0, back].tolist() == weights.tolist()
    assert other.x0[back] == pytest.approx(x0, rel=0.12, abs=0.04)
    assert (other.x0[back] != x0)[:4].all()
    assert (other.x0 <= other.upper).all()
    assert np.array_equal(cases.perturbed(case, 1).x0, other.x0)
    assert not np.array_equal(cases.perturbed(case, 2).x0, other.x0)


def awkward_box(name="box", size=300):
    x0 = np.linspace(-7.3, 9.1, size)
    return cases.Case(name, x0, x0 - 0.1, x0 + 0.7, 1, 0, lambda x: np.array([x.sum(), -1.0]))


def test_units_have_the_stated_ranges_and_depend_on_the_seed_and_the_name():
    case = awkward_box()
    units = Units(case)
    assert set(np.log2(units.scales)) == set(range(-10, 11))
    assert np.count_nonzero(units.shifts) == 100
    assert set(units.shifts / np.maximum(1, np.abs(case.x0))) == {0, 256}
    assert 5 < np.abs(np.log10([Units(case, seed).factor for seed in range(50)])).max() <= 6
    assert units.factor == Units(case, 0).factor != Units(case, 1).factor
    assert units.factor != Units(awkward_box("other")).factor


def test_the_start_and_the_bounds_hold_exactly_in_other_units():
    case = awkward_box()
    box = BlackBox(case, "units", 9)
    lower, upper = box.bounds.lb, box.bounds.ub
    for seen, own in [(box.x0, case.x0), (lower, case.lower), (upper, case.upper)]:
        assert np.array_equal(box.full(seen), own)
    assert (box.full(np.nextafter(lower, upper)) >= case.lower).all()
    assert (box.full(np.nextafter(upper, lower)) <= case.upper).all()
    assert (box.full(2 * upper - lower) > case.upper).all()


def test_a_run_in_other_units_is_scored_in_the_units_of_the_problem():
    case = awkward_box(size=3)

    def solve(box):
        assert box.objective(box.x0) == Units(case, 4).factor * case.x0.sum()
        assert box.ineq(box.x0) == -1
        return visiting(box.bounds.lb)(box)

    run = run_case(solve, case, "units", seed=4)
    assert run.trace == [case.x0.sum(), case.lower.sum()] == [run.start_value, run.returned_value]
    assert run.returned_violation == 0


def test_a_peer_wins_where_it_alone_solves_or_needs_under_half():
    costs = {
        "log_ds": [np.inf, 50, 50, np.inf],
        "SLSQP": [90, 24, 25, np.inf],
        "COBYQA": [80, np.inf, 60, np.inf],
    }
    assert list(protocol.peers_wins(costs, "ABCD")) == [
        ["log_ds", "A", "unsolved", "COBYQA", 80],
        ["log_ds", "B", 50, "SLSQP", 24],
    ]
