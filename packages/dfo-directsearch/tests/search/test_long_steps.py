"""Problems on which short steps lead nowhere."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs
from dfo_directsearch import log_ds


def jumps(x, width):
    return zlib.crc32(np.floor(x / width).tobytes()) / 2**32


def islands(x):
    """The first constraint refuses a wide band between the start and the minimum, 0."""
    is_refused = 2 < x[0] + x[1] < 9
    return Outputs(np.sum((x - [6, 7, 3, 5]) ** 2), ineq=[float(is_refused), x[2] - 9])


def test_a_band_that_a_yes_or_no_constraint_refuses_is_crossed():
    ends = [
        log_ds(islands, [0.2, 0.3, start, 1], bounds=[(0, 10)] * 4, maxfev=100).fun
        for start in (1, 4, 8)
    ]
    assert max(ends) < 0.1


def test_jumps_in_continuous_variables_do_not_hide_the_trend():
    def trend(x):
        return np.sum((np.log(x) - 2) ** 2) / 4

    def fun(x):
        return trend(x) + 0.3 * jumps(x, 0.02)

    keywords = {"bounds": [(0.1, 20)] * 4, "maxfev": 200}
    ends = [log_ds(fun, [1, 1, start, 1], **keywords).x for start in (0.8, 1.1, 1.4)]
    assert np.mean([trend(x) for x in ends]) < 0.2


@pytest.mark.parametrize("is_integer", [False, True])
def test_a_rough_violation_does_not_keep_the_run_from_a_feasible_point(is_integer):
    def fun(x):
        excess = np.sum((np.log(x / [30, 1, 1, 1]) - 2) ** 2) / 4 - 1
        return Outputs(x[1:].sum(), ineq=excess + 0.5 * jumps(x, 0.02))

    keywords = {"bounds": np.outer([30, 1, 1, 1], [0.1, 20]), "maxfev": 250}
    keywords["integrality"] = [is_integer, False, False, False]
    results = [log_ds(fun, [30, 1, start, 1], **keywords) for start in (0.8, 0.9, 1.1, 1.2, 1.4)]
    assert max(result.maxcv for result in results) <= 1e-6
    # Most runs need about 25 evaluations to get there, and an unlucky one several times as many.
    assert np.median([np.argmax(result.history.maxcv <= 1e-6) for result in results]) < 80


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([1, 3]))
def test_long_steps_keep_the_bounds_the_grid_and_a_kept_constraint(seed, is_integer, at_once):
    row = np.random.default_rng(seed).uniform(0.5, 1, 4)
    result = log_ds(
        islands,
        [0.2, 0.3, 1, 1],
        bounds=[(0, 10)] * 4,
        constraints=LinearConstraint(row, ub=9, keep_feasible=True),
        integrality=[False, False, is_integer, False],
        points_at_once=at_once,
        maxfev=90,
        seed=seed,
    )
    xs = result.history.x
    assert ((xs >= 0) & (xs <= 10)).all()
    assert (xs @ row <= 9 + 1e-12).all()
    assert not is_integer or (xs[:, 2] % 1 == 0).all()
    assert len(np.unique(xs, axis=0)) == len(xs)
    assert (result.fun, result.maxcv) == (islands(result.x).objective, 0)


def test_such_a_band_is_crossed_although_it_withholds_the_objective():
    def verdict(x):
        return islands(x).ineq[0]

    def fun(x):
        assert not verdict(x)
        return islands(x).objective

    kept = NonlinearConstraint(verdict, -np.inf, 0, keep_feasible=True)
    keywords = {"bounds": [(0, 10)] * 4, "constraints": kept, "maxfev": 120}
    assert max(log_ds(fun, [0.2, 0.3, start, 1], **keywords).fun for start in (1, 4, 8)) < 0.1
