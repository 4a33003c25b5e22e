"""Linear constraints that are kept exactly, and the poll directions that conform to them."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, linprog, nnls

from dfo_core import Status
from dfo_directsearch import log_ds
from dfo_directsearch._poll.cone import generators, project
from dfo_directsearch._search.merit_search import MeritSearch

quick = settings(derandomize=True, database=None, deadline=None, max_examples=25)
seeds = st.integers(0, 10**6)
presets = pytest.mark.parametrize("preset", ["default", "paper"])
PYRAMID = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1.0]])


@settings(quick, max_examples=100)
@given(seeds, st.integers(1, 5), st.integers(0, 9))
def test_the_generators_span_exactly_the_cone(seed, size, count):
    """Small integers make for repeated, opposite, redundant and zero normals."""
    rng = np.random.default_rng(seed)
    normals = rng.integers(-1, 2, (count, size)).astype(float)
    edges = generators(normals, 1000)
    assert np.all(edges @ normals.T <= 1e-9)
    for direction in project(normals, rng.normal(size=(10, size))):
        assert nnls(edges.T, direction)[1] < 1e-7


def test_a_degenerate_apex_has_just_its_four_edges():
    edges = generators(np.vstack([PYRAMID, [0, 0, 1], 2 * PYRAMID[0]]), 100) * np.sqrt(2)
    expected = [(-1, 0, -1), (0, -1, -1), (0, 1, -1), (1, 0, -1)]
    assert sorted(map(tuple, edges.round(9).tolist())) == expected


def test_a_cone_with_too_many_edges_is_given_up():
    cube = np.column_stack([np.vstack([np.eye(8), -np.eye(8)]), np.ones(16)])
    assert len(generators(cube, 1000)) == 2**8
    assert generators(cube, 100) is None


def test_the_poll_alone_leaves_an_apex_that_no_axis_leaves(monkeypatch):
    def no_search(self, incumbent, step):
        yield from ()
        return incumbent

    monkeypatch.setattr(MeritSearch, "propose", no_search)
    kept = LinearConstraint(PYRAMID, ub=0, keep_feasible=True)
    result = log_ds(
        lambda x: -2 * x[0] - x[2], [0, 0, 0], bounds=[(-1, 1)], constraints=kept, preset="paper"
    )
    assert result.success
    assert result.x == pytest.approx([1, 0, -1], abs=1e-6)


@pytest.mark.exact_start("the start is on the limit of a kept constraint")
@presets
@settings(quick, max_examples=12)
@given(seeds, st.integers(0, 2))
def test_a_random_linear_program_is_solved_without_any_violation(preset, seed, equalities):
    rng = np.random.default_rng(seed)
    x0, cost, rows = rng.uniform(-1, 1, 4), rng.normal(size=4), rng.normal(size=(7, 4))
    rows[5] = rows[4]
    limits = rows @ x0 + rng.choice([0, 0.5], 7)
    planes = np.repeat(rng.normal(size=(equalities, 4)), 2, axis=0)
    constraints = [LinearConstraint(rows, ub=limits, keep_feasible=True)]
    if equalities:
        constraints.append(LinearConstraint(planes, planes @ x0, planes @ x0, keep_feasible=True))

    def fun(x):
        assert np.all(rows @ x <= limits)
        assert planes @ x == pytest.approx(planes @ x0, abs=2e-11)
        return cost @ x

    result = log_ds(fun, x0, bounds=[(-2, 2)], constraints=constraints, preset=preset, maxfev=800)
    # The published step never grows again, so on some programs it outlasts any budget.
    assume(preset != "paper" or result.status != Status.MAXFEV)
    assert result.success
    expected = linprog(cost, rows, limits, planes, planes @ x0, bounds=(-2, 2)).fun
    assert result.fun == pytest.approx(expected, abs=1e-3 if preset == "paper" else 1e-6)


@presets
def test_fractions_stay_on_the_simplex_beside_a_nonlinear_constraint(preset):
    def fun(x):
        assert x.sum() == pytest.approx(1, abs=1e-11)
        return -x[0]

    constraints = [
        LinearConstraint(np.ones(3), 1, 1, keep_feasible=True),
        {"type": "ineq", "fun": lambda x: 0.5 - x @ x},
    ]
    result = log_ds(fun, [0.2, 0.3, 0.5], bounds=[(0, 1)], constraints=constraints, preset=preset)
    assert result.fun == pytest.approx(-2 / 3, abs=0.05 if preset == "paper" else 1e-5)
    assert preset == "paper" or (result.success and result.nfev < 100)


def test_the_other_treatment_may_step_outside_and_finds_the_same_point():
    for kept in (False, True):
        constraint = LinearConstraint(PYRAMID, ub=1, keep_feasible=kept)
        result = log_ds(lambda x: np.sum((x - [1, 0, 2]) ** 2), [0, 0, 0.9], constraints=constraint)
        assert result.x == pytest.approx([0, 0, 1], abs=1e-5)
        assert (result.history.maxcv.max() > 0) != kept


def test_equalities_that_fix_everything_cost_one_evaluation():
    fixed = LinearConstraint([[1, 1], [1, -1]], [2, 0], [2, 0], keep_feasible=True)
    result = log_ds(np.sum, [1, 1], constraints=fixed)
    assert (result.success, result.nfev) == (True, 1)


def test_a_vertex_with_exponentially_many_faces_is_left():
    faces = np.array([[*signs, 1] for signs in itertools.product([-1.0, 1.0], repeat=5)])
    kept = LinearConstraint(faces, ub=0, keep_feasible=True)
    result = log_ds(lambda x: -2 * x[0] - x[5], np.zeros(6), bounds=[(-1, 1)], constraints=kept)
    assert result.fun == pytest.approx(-1, abs=1e-6)


@pytest.mark.exact_start("the start is on the limit of a kept constraint")
@presets
@pytest.mark.parametrize(
    ("x0", "rows", "lower", "upper", "optimum"),
    [
        ([0, 0, 0], [[0.3, 0.7, -1.1], [-0.3, -0.7, 1.1]], -np.inf, 0, 1.6**2 / 1.79),
        ([0.2, 0.3, 0.5], [[1, 1, 1], [1, 1, 1]], [1, -np.inf], 1, 25 / 3),
        ([1, 3, 7], [[3, -1, 0], [0, 7, -3], [-7, 0, 1]], -np.inf, 0, 14 - 28**2 / 59),
    ],
)
def test_inequalities_that_amount_to_equalities_are_followed(
    preset, x0, rows, lower, upper, optimum
):
    kept = LinearConstraint(rows, lower, upper, keep_feasible=True)
    result = log_ds(lambda x: np.sum((x - [1, 2, 3]) ** 2), x0, constraints=kept, preset=preset)
    assert result.success
    assert result.fun == pytest.approx(optimum)
    assert result.history.maxcv.max() < 1e-10
