"""The table and its goals, through the view that an algorithm gets."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Outputs, Status
from dfo_core._evaluations.nearest import NearestPoints
from dfo_core._evaluations.point_store import PointStore
from dfo_core._evaluations.table import column
from dfo_core.engine import Method, Sample, Stop, evaluate_all, evaluate_samples, solve
from long_runs import assert_same_history

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def run(xs, fun, look=lambda problem, points: None, **options):
    def algorithm(problem):
        look(problem, [problem.start, *(yield from evaluate_all(np.array(xs[1:], float)))])
        return Stop(Status.MAXFEV)

    method = Method("script", algorithm, 0.0, stages=[])
    return solve(method, fun, xs[0], (), {"x_scale": 1, **options})


@quick
@given(st.integers(0, 2**32), st.sampled_from([3, 40]))
def test_points_come_back_exactly_in_any_order(seed, size):
    rng, store = np.random.default_rng(seed), PointStore(size)
    xs = np.cumsum(rng.normal(size=(300, size)) * (rng.random((300, size)) < 0.1), axis=0)
    for x in xs:
        store.append(x)
    for rows in (range(300), rng.integers(300, size=50).tolist(), []):
        assert np.array_equal(store.take(rows), xs[list(rows)])


@pytest.mark.parametrize("rows", [[], [5, 3, 5], [9000, 2]])
def test_a_column_is_read_alike_for_near_and_distant_rows(rows):
    stored = bytearray(i % 251 for i in range(20_000))
    assert column(stored, np.uint8, rows, 2).tolist() == [
        [*stored[2 * r : 2 * r + 2]] for r in rows
    ]


@quick
@given(st.integers(0, 2**32), st.lists(st.integers(0, 700), min_size=1, max_size=6))
def test_the_nearest_points_are_those_of_a_full_scan(seed, batches):
    rng, index, xs = np.random.default_rng(seed), NearestPoints(3), np.empty((0, 3))
    for count in batches:
        index.extend(new := rng.normal(size=(count, 3)))
        xs, x = np.vstack([xs, new]), rng.normal(size=3)
        assert index.find(x, 7) == np.argsort(np.linalg.norm(xs - x, axis=1))[:7].tolist()


def test_an_algorithm_can_ask_what_is_known_near_a_point():
    found = []

    def look(problem, points):
        rows = problem.archive.near(np.array([2.9]), 3)
        found.extend([rows, *problem.archive.take(rows), points])

    def fun(x):
        return Outputs(math.nan if x == 2 else x[0] ** 2, ineq=x - 1)

    run([[0], [1], [2], [3], [4]], fun, look)
    rows, xs, values, points = found
    assert rows == [points[k].row for k in (3, 2, 4)]
    assert (xs.tolist(), values.tolist()) == ([[3], [2], [4]], [[9, 2], [math.inf, 1], [16, 3]])


def test_an_algorithm_can_find_a_pair_and_read_its_outputs():
    found, us = [], np.array([[1.0], [2.0], [3.0]])

    def algorithm(problem):
        archive, x = problem.archive, problem.start.x
        yield from evaluate_samples([Sample(x, u, 1) for u in us[:2]])
        *rows, unknown = (archive.pair(x, u) for u in us)
        outputs = range(archive.output_count)
        found.extend([unknown, [archive.outputs(rows, k).tolist() for k in outputs]])
        found.append([[archive.output(row, k) for row in rows] for k in outputs])
        return Stop(Status.STALLED)

    def fun(x, u):
        return math.nan if u[0] == 2 else Outputs(x[0] + u[0], ineq=[-u[0], -x[0]])

    sampled = {"typical_sample": lambda problem: (us[0], 1), "keeps_argument": True}
    method = Method("pairs", algorithm, 1e-8, **sampled, stages=[])
    on_x = {"type": "ineq", "fun": lambda x: 100 - x}
    solve(method, fun, [40.0], (), {"x_scale": 8, "constraints": on_x})
    expected = [[41, math.inf], [-1, math.inf], [-40, math.inf]]
    assert found == [None, expected, expected]


@quick
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1, 2, math.nan]), *[st.sampled_from([-1, 0, 0.05, 2, 3])] * 2
        ),
        min_size=1,
        max_size=8,
    )
)
def test_the_result_is_feasible_first_and_then_lowest(outputs):
    outputs = [(5, 4, 4), *outputs]

    def fun(x):
        f, ineq, eq = outputs[int(x[0])]
        return Outputs(f, ineq=[ineq], eq=[eq])

    def merit(f, ineq, eq):
        violation = max(ineq, abs(eq))
        return violation * (violation > 0.1), f, violation

    result = run(np.arange(len(outputs))[:, None], fun, feasibility_tol=0.1)
    working = [k for k, row in enumerate(outputs) if not math.isnan(row[0])]
    assert result.x == min(working, key=lambda k: merit(*outputs[k]))
    assert_same_history(pickle.loads(pickle.dumps(result)).history, result.history)


def test_a_run_that_ends_before_it_knows_the_sizes_still_respects_a_tiny_constraint():
    result = run([[2], [1], [0]], lambda x: Outputs(x[0], ineq=1e-9 * (1 - x)))
    assert result.x == 1
