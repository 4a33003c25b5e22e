"""The first models, the failure boundary and the global search start from earlier runs' points."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core.engine import Method, Reuse, solve
from dfo_directsearch import log_ds
from dfo_directsearch._log_ds import _run_locally
from dfo_directsearch._parameters import DEFAULT

MINIMUM = np.array([0.3, -0.2, 0.1])


def bowl(x):
    return float(((x - MINIMUM) ** 2) @ [1, 2, 3] + (x - MINIMUM).sum() ** 2)


def table(fun, xs):
    return xs, [fun(x) for x in xs]


def scattered(count, size=3):
    return np.random.default_rng(0).uniform(-0.7, 0.7, (count, size))


def new_points(fun, xs, count):
    """The points that the search alone pays for, after the best of the table is confirmed."""
    seen = []

    def spy(x):
        seen.append(x)
        return fun(x)

    algorithm = partial(_run_locally, False, DEFAULT, None)
    method = Method("log_ds", algorithm, 1e-7, stages=[Reuse(descends=False)])
    options = {"reuse": table(fun, xs), "x_scale": 1.0, "maxfev": 50}
    solve(method, spy, xs[0], (), options)
    return np.array([x for x in seen if not (xs == x).all(axis=1).any()])[:count]


def test_the_first_step_comes_from_the_table_without_a_sample():
    assert new_points(bowl, scattered(30), 1)[0] == pytest.approx(MINIMUM, abs=1e-2)


def test_only_an_axis_that_the_table_does_not_vary_is_sampled():
    xs = scattered(30) * [1, 1, 0]
    moves = new_points(bowl, xs, 3) - min(xs, key=bowl)
    assert not moves[:2, :2].any()
    assert moves[0, 2] == -moves[1, 2] != 0
    assert moves[2, :2].any()


def test_the_first_step_keeps_away_from_where_the_table_has_failed():
    def cut(x):
        return np.nan if x[0] > 0.2 else float((x[0] - 0.6) ** 2 + x[1] ** 2)

    lattice = 0.3 * (np.indices((5, 5)).reshape(2, -1).T - 2) + [0, 0.1]
    (first,) = new_points(cut, lattice, 1)
    assert 0 < first[0] < 0.2


def test_a_stand_in_for_a_failure_stays_out_of_the_models():
    xs = scattered(30)
    spoilt = sorted(xs, key=bowl)[3]
    first = new_points(lambda x: 1e9 if (x == spoilt).all() else bowl(x), xs, 1)[0]
    assert first == pytest.approx(MINIMUM, abs=1e-2)


def test_rounded_values_do_not_pass_for_noise():
    def fun(x):
        return bowl(x) + np.exp(x[0])

    fresh = log_ds(fun, np.ones(3))
    rounded = fresh.history.x.round(3), fresh.history.fun.round(3)
    result = log_ds(fun, np.ones(3), reuse=rounded)
    assert result.success
    assert result.fun == pytest.approx(fresh.fun, abs=1e-8)
    assert result.noise is None or not result.noise.values.any()
    assert result.nfev < 1.5 * fresh.nfev


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"bounds": [(-1, 0), (-1, 1), (-1, 1)]}, [0, -0.1182, 0.1545]),
        ({"granularity": [0.1, 0.1, 0.1]}, MINIMUM),
        ({"granularity": [0.1, 0, 0]}, MINIMUM),
        ({"constraints": LinearConstraint([1, 0, 0], 0, 0, True)}, [0, -0.1182, 0.1545]),
        (
            {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 0.5), "extreme_barrier": True},
            MINIMUM,
        ),
    ],
    ids=["bounds", "grid", "mixed grid", "kept equality", "extreme barrier"],
)
def test_rows_that_todays_problem_rules_out_are_never_the_answer(keywords, expected):
    wider = NonlinearConstraint(lambda x: x @ x, 0, 9) if "extreme_barrier" in keywords else ()
    old = log_ds(bowl, np.ones(3), constraints=wider, maxfev=14)
    result = log_ds(bowl, np.zeros(3), reuse=old, **keywords)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-3)
    assert result.fun == bowl(result.x)


def test_the_global_search_descends_into_a_narrow_well_that_only_the_table_shows():
    centres = np.array([[1.0, 1, 1], [-2.5, 2.5, -2.5]])

    def wells(x):
        first, second = ((x - centres) ** 2).sum(axis=1)
        return float(min(0.1 * first - 1, 2000 * second - 2))

    xs = np.vstack([centres + 0.015, 4 * scattered(20)])
    keywords = {"bounds": [(-3, 3)] * 3, "global_search": True, "maxfev": 400}
    assert log_ds(wells, xs[0], **keywords).fun == pytest.approx(-1)
    assert log_ds(wells, xs[0], reuse=table(wells, xs), **keywords).fun == pytest.approx(-2)
