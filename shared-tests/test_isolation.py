"""Contract lines 9 and 10: repeatable runs, no shared state, and cost that does not grow."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds

from dfo_core import Status
from problems import START, Spy, bowl, disc_if_supported, valley


def points(solver, **keywords):
    constraints = disc_if_supported(solver)
    return solver(valley, START, constraints=constraints, maxfev=80, **keywords).history.x.tolist()


def test_the_same_input_gives_the_same_evaluations(solver):
    assert points(solver) == points(solver)
    assert points(solver, seed=5) == points(solver, seed=np.random.default_rng(5))


def test_threads_do_not_disturb_each_other(solver):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(points, [solver] * 4)) == [points(solver)] * 4


def test_a_solve_can_be_nested_in_another(solver):
    def inner_minimum(x):
        return solver(lambda y: bowl([x[0], y[0]]), [0.0], tol=1e-4).fun

    assert solver(inner_minimum, [0.0], tol=1e-3, maxfev=44).x == pytest.approx([1], abs=0.02)


def test_the_callers_state_is_untouched(solver):
    x0, bounds = np.array(START), Bounds(np.array([-1.0, -1.0]), np.array([0.5, 0.5]))
    for array in (x0, bounds.lb, bounds.ub):
        array.flags.writeable = False
    before = str(np.random.get_state())  # noqa: NPY002
    fun = Spy(lambda x: bowl(x) if np.geterr()["over"] == "raise" else None)
    with np.errstate(all="raise"):
        assert solver(fun, x0, bounds=bounds).success
    assert str(np.random.get_state()) == before  # noqa: NPY002


def winding(x):
    """Nesterov's Chebyshev-Rosenbrock valley, which takes any solver very many steps."""
    return float((x[0] - 1) ** 2 / 4 + 100 * np.sum((x[1:] - 2 * x[:-1] ** 2 + 1) ** 2))


VALLEY_START = [-1, 1, 1, 1, 1, 1]


def test_the_work_per_evaluation_does_not_grow(solver):
    """Counts function calls, which unlike seconds do not depend on the machine's load."""
    calls, marks = [0], []

    def count(*_):
        calls[0] += 1

    def marking(x):
        marks.append(calls[0])
        return winding(x)

    sys.setprofile(count)
    try:
        result = solver(marking, VALLEY_START, maxfev=2000, tol=0)
    finally:
        sys.setprofile(None)
    assert result.status == Status.MAXFEV
    assert marks[-1] - marks[-600] < 2 * (marks[800] - marks[200])


@pytest.mark.lacks("sampled")
def test_memory_grows_at_most_linearly(solver):
    def peak(maxfev):
        tracemalloc.start()
        try:
            assert solver(winding, VALLEY_START, maxfev=maxfev, tol=0).nfev == maxfev
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1200) < 6 * peak(300)


@pytest.mark.needs("dense")
def test_a_size_that_dense_algebra_cannot_hold_is_refused_at_once(solver):
    fun = Spy(np.sum)
    with pytest.raises(ValueError, match="100000 free variables"):
        solver(fun, np.zeros(100_000))
    assert not fun.points
