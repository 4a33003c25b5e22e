"""The steps and rules of rSQP and of Burke and Han's method, without noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen

from dfo_core import Outputs, Status, check_point, feasibility_measure
from dfo_sqp import burke_han, rsqp
from dfo_sqp._step import subproblem
from dfo_sqp._step.penalty import Penalty

solvers = pytest.mark.parametrize("solver", [rsqp, burke_han])
presets = pytest.mark.parametrize("preset", ["default", "paper"])


@pytest.fixture
def penalties(monkeypatch):
    seen, update = [], Penalty.update

    def spy(self, *args):
        predicted = update(self, *args)
        seen.append(self.value)
        return predicted

    monkeypatch.setattr(Penalty, "update", spy)
    return seen


def uphill(solver, slope, start=0.0, **keywords):
    """Minimise slope * x with x >= 1. With a unit Hessian, the step from 0 is 1."""
    keywords |= {"constraints": LinearConstraint([1], 1), "preset": "paper", "x_scale": 1}
    return solver(lambda x: slope * x[0], [start], jac=lambda x: [slope], **keywords)


@pytest.mark.parametrize(("slope", "expected"), [(0.3, 1), (0.45, 1.1), (4, 4.5 / 0.9)])
def test_rsqp_raises_its_penalty_only_when_condition_2_10_fails(slope, expected, penalties):
    assert uphill(rsqp, slope).x == pytest.approx([1])
    assert penalties[0] == pytest.approx(expected)


@pytest.mark.parametrize(("slope", "expected"), [(9, 10), (10, 20), (50, 50.5)])
def test_burke_han_sets_its_penalty_by_rule_12(slope, expected, penalties):
    assert uphill(burke_han, slope).x == pytest.approx([1])
    assert penalties[0] == pytest.approx(expected)


def test_burke_han_relaxes_within_twice_the_violation():
    """0.1 x >= 1 is violated by 1 at 0, so the relaxation may move by just 2."""
    keywords = {"constraints": LinearConstraint([0.1], 1), "preset": "paper", "maxiter": 2}
    result = burke_han(lambda x: 0.0, [0], jac=lambda x: [0], **keywords)
    assert result.history.x.ravel()[:3] == pytest.approx([0, 2, 3.6], abs=1e-6)


@pytest.mark.exact_start("it expects exact points")
def test_the_paper_line_search_halves():
    result = rsqp(lambda x: 4 * x[0] ** 2, [1], jac=lambda x: 8 * x, preset="paper", maxiter=1)
    assert result.history.x.ravel()[:5].tolist() == [1, -7, -3, -1, 0]


@solvers
@presets
def test_the_lp_is_solved_only_where_the_qp_is_inconsistent(solver, preset, monkeypatch):
    calls, relax, elastic = [], subproblem.Subproblem._least_violation, subproblem.elastic_step
    monkeypatch.setattr(
        subproblem.Subproblem, "_least_violation", lambda *a: calls.append(1) or relax(*a)
    )
    monkeypatch.setattr(subproblem, "elastic_step", lambda *a: calls.append(1) or elastic(*a))
    assert solver(
        lambda x: x @ x, [0, 0], constraints=LinearConstraint([1, 1], 1), preset=preset
    ).success
    assert not calls
    # At 0.1 the linearisation of x² >= 4 asks for x >= 20.
    keywords = {"bounds": [(0, 3)], "preset": preset}
    result = solver(lambda x: Outputs(x[0], ineq=4 - x**2), [0.1], **keywords)
    assert result.x == pytest.approx([2])
    assert calls


@solvers
@pytest.mark.parametrize("period", [1, 2, 3])
def test_a_failing_qp_solver_has_a_fallback(solver, period, monkeypatch):
    count, solve = iter(range(10**6)), subproblem.solve_qp
    monkeypatch.setattr(
        subproblem, "solve_qp", lambda *a: solve(*a) if next(count) % period else None
    )
    monkeypatch.setattr(subproblem, "elastic_step", lambda *a: None)
    result = solver(lambda x: Outputs(x @ x, eq=x.sum() - 2), [5, 0])
    assert result.maxcv < 1e-6
    assert result.success or period == 1
    assert not result.success or result.x == pytest.approx([1, 1], abs=1e-4)


def test_the_maratos_example_converges_with_few_iterations():
    """Powell's example: near the solution the merit rejects every plain full step."""

    def run(preset):
        return rsqp(
            lambda x: Outputs(10 * (x @ x - 1) - x[0], eq=x @ x - 1),
            [np.cos(0.8), np.sin(0.8)],
            jac=lambda x: Outputs(20 * x - [1, 0], eq=2 * x),
            preset=preset,
        )

    result = run("default")
    assert result.x == pytest.approx([1, 0], abs=1e-3)
    assert result.nit <= 10 < run("paper").nit


@solvers
@presets
def test_an_infeasible_run_ends_at_a_stationary_point_of_the_violation(solver, preset):
    """Two discs apart, in different units: the largest violation is least where they are equal."""

    def fun(x):
        return Outputs(x[1] + x[0], ineq=[x @ x - 1, 4 * ((x[0] - 4) ** 2 + x[1] ** 2 - 1)])

    result = solver(fun, [0.5, 2], preset=preset)
    crossing = (32 - np.sqrt(32**2 - 12 * 61)) / 6
    assert result.status == Status.INFEASIBLE
    assert result.maxcv == pytest.approx(crossing**2 - 1, rel=1e-3)
    assert feasibility_measure(check_point(fun, result.x).linearization, 0.01) < 5e-3


@solvers
def test_a_steep_variable_on_its_bound_does_not_hide_the_others(solver):
    bounds = [(0, 2), (None, None), (None, None)]
    assert solver(lambda x: 1e6 * x[0] + rosen(x[1:]), [0, -1.2, 1], bounds=bounds).fun < 1e-6


def test_a_start_at_a_maximum_of_the_violation_is_left():
    outside = {"type": "ineq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    assert rsqp(
        lambda x: x @ x, [0, 0], jac=lambda x: 2 * x, constraints=outside
    ).fun == pytest.approx(1)


def test_a_saddle_on_a_line_of_symmetry_is_left():
    assert rsqp(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0]).fun < 1e-8


@solvers
@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([4, 50]))
def test_random_convex_problems_agree_with_slsqp(solver, seed, size):
    rng = np.random.default_rng(seed)
    target, rows = 2 * rng.normal(size=size), rng.normal(size=(2, size))
    problem = {
        "fun": lambda x: np.sum((x - target) ** 2),
        "jac": lambda x: 2 * (x - target),
        "x0": rng.uniform(-1, 1, size),
        "bounds": [(-1, 1)] * size,
        "constraints": [
            LinearConstraint(rows[0], 0, 0),
            LinearConstraint(rows[1], -0.1, 0.1),
            NonlinearConstraint(lambda x: x @ x, -np.inf, 0.6 * size, jac=lambda x: 2 * x),
        ],
    }
    result = solver(**problem)
    assert result.success
    assert result.fun == pytest.approx(minimize(method="SLSQP", tol=1e-10, **problem).fun, rel=1e-5)


@solvers
@pytest.mark.parametrize(
    ("name", "value"), [("sufficient_decrease", 1), ("initial_penalty", 0), ("max_step", -1)]
)
def test_a_parameter_out_of_range_is_refused_with_its_range(solver, name, value):
    with pytest.raises(ValueError, match=f"{name} must lie in"):
        solver(np.sum, [0, 0], **{name: value})


@solvers
@presets
@pytest.mark.parametrize(("start", "edge", "limit"), [(0, 30, 31), (1000, 1001, 1002)])
def test_failures_short_of_a_constraint_are_no_solution(solver, preset, start, edge, limit):
    def fun(x):
        return Outputs(-x[0] / 2 if x[0] <= edge else np.nan, ineq=[x[0] - limit])

    assert solver(fun, [start], preset=preset, maxfev=2000).status == Status.STALLED


@solvers
@pytest.mark.parametrize(
    ("preset", "start", "power"), [("default", 3, 1.5), ("paper", 3, 2), ("paper", 0.1, 1.5)]
)
def test_the_merit_can_change_at_a_negligible_step(solver, preset, start, power):
    never = {
        "type": "ineq",
        "fun": lambda x: -1e3 - np.abs(x) ** power,
        "jac": lambda x: -power * np.sign(x) * np.abs(x) ** (power - 1),
    }
    result = solver(sum, [start], jac=np.ones_like, constraints=never, tol=1e-3, preset=preset)
    assert result.status == Status.INFEASIBLE
