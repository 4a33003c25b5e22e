"""The driver, run with scripted algorithms."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs, Status
from dfo_core.engine import Method, Report, Stop, evaluate, evaluate_all, solve

quick = settings(derandomize=True, database=None, deadline=None, max_examples=30)


def run(algorithm, fun=np.sum, x0=(1.0,), **options):
    return solve(Method("script", algorithm, 0.0), fun, x0, (), {"x_scale": 1, **options})


def visiting(*xs, seen=None, barrier=None):
    def algorithm(problem):
        points = yield from evaluate_all([np.array(x, float, ndmin=1) for x in xs], barrier)
        if seen is not None:
            seen.extend(points)
        yield Report(points[-1])
        return Stop(Status.CONVERGED)

    return algorithm


def test_a_batch_pays_once_for_each_distinct_point_and_answers_in_order():
    seen = []
    result = run(visiting(2, 0.0, 2, 1, -0.0, seen=seen))
    assert [point.f for point in seen] == [2, 0, 2, 1, 0]
    assert result.history.x.ravel().tolist() == [1, 2, 0]


def test_a_batch_is_cut_at_the_budget():
    result = run(visiting(3, 0, -5), maxfev=3)
    assert (result.status, result.nfev, result.fun) == (Status.MAXFEV, 3, 0)


def test_a_run_that_ends_with_its_last_evaluation_is_not_out_of_budget():
    assert run(visiting(0), maxfev=2, maxiter=1).success


def test_a_point_that_is_not_finite_fails_without_a_call():
    seen = []
    assert run(visiting(np.nan, np.inf, seen=seen)).nfev == 1
    assert [point.failed for point in seen] == [True, True]


def test_an_algorithm_that_cycles_is_stopped():
    def algorithm(problem):
        for x in itertools.cycle([0.0, 1.0]):
            yield from evaluate(np.array([x]))

    assert run(algorithm).status == Status.STALLED


@pytest.mark.parametrize(
    ("visits", "limit", "status"),
    [
        ((0,), 0, Status.CONVERGED),
        ((0, 5), 0, Status.STALLED),
        ((-1,), 0, Status.STALLED),
        ((2,), 3, Status.INFEASIBLE),
    ],
)
def test_a_claim_of_convergence_is_checked(visits, limit, status):
    assert run(visiting(*visits), constraints=LinearConstraint([1], limit)).status == status


def test_the_normal_form_lists_upper_limits_then_lower_ones_then_outputs():
    ranges = NonlinearConstraint(lambda x: [10, 20, 30], [1, -np.inf, 3], [4, 5, 3])
    result = run(
        visiting(1),
        lambda x: Outputs(0, ineq=[7], eq=[-80]),
        constraints=[ranges, {"type": "ineq", "fun": lambda x: 2}],
    )
    first = result.history[0]
    assert (first.ineq.tolist(), first.eq.tolist()) == ([6, 15, -9, -2, 7], [27, -80])
    assert first.maxcv == result.maxcv == 80


def test_the_objective_is_withheld_beyond_a_barrier():
    seen = []
    algorithm = visiting(-1e-9, 0.5, seen=seen, barrier=np.array([True]))
    result = run(algorithm, lambda x: Outputs(x[0], ineq=-x))
    assert (seen[0].f, seen[0].c[0], seen[0].failed) == (np.inf, 1e-9, False)
    assert result.fun == 0.5
    assert result.history.fun[1] == -1e-9


@quick
@given(st.integers(0, 1000), st.sampled_from([3, 40, 200]))
def test_the_history_returns_every_point_exactly(seed, size):
    rng = np.random.default_rng(seed)
    xs = [rng.normal(size=size)]
    for _ in range(300):
        xs.append(xs[-1].copy())
        xs[-1][rng.integers(size, size=rng.choice([1, 2, 2 * size]))] += rng.normal()
    history = run(visiting(*xs), x0=xs[0]).history
    assert np.array_equal(history.x, xs)
    for i in (0, 127, 128, 200, -1):
        assert np.array_equal(history[i].x, xs[i])
        assert history[i].fun == np.sum(xs[i])
    assert len(history[5:9]) == 4


@quick
@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100), st.floats(1e-30, 1e30))
def test_scaling_returns_the_bounds_to_the_last_bit(lower, width, x_scale):
    upper = max(lower + width, np.nextafter(lower, np.inf))
    result = run(visiting(np.inf, -np.inf), x0=lower, bounds=[(lower, upper)], x_scale=x_scale)
    assert result.history.x[:2].ravel().tolist() == [lower, upper]
