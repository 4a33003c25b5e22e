"""The uncertainty sets, and the arguments that go with them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_minimax import Ball, Box, Scenarios, outer_approximation

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
vectors = st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3).map(np.array)
SQUARE = Box([-1, -1], 1)


def distance(x, u):
    return np.sum((x - u) ** 2)


@quick
@given(center=vectors, radius=st.sampled_from([0, 1e-12, 1e-3, 0.1, 7e5]), u=vectors)
def test_a_ball_projects_inside_whatever_the_rounding(center, radius, u):
    ball, offset = Ball(center, radius), u - center
    for member in [ball.project(u), *ball.sample(np.random.default_rng(0), 5)]:
        assert np.linalg.norm(member - center) <= radius
        assert np.array_equal(ball.project(member), member)
    length = np.linalg.norm(offset)
    nearest = u if length <= radius else center + radius * offset / length
    assert ball.project(u) == pytest.approx(nearest, abs=1e-8)


def test_samples_are_uniform():
    rng = np.random.default_rng(0)
    radii = np.linalg.norm(Ball([1, 2, 3], 2).sample(rng, 2000) - [1, 2, 3], axis=1)
    assert np.mean(radii < 1) == pytest.approx(1 / 8, abs=0.03)
    strata = np.floor(Box([0, 10], [50, 60]).sample(rng, 50)) - [0, 10]
    assert np.sort(strata, axis=0).T.tolist() == [list(range(50))] * 2


@pytest.mark.parametrize(
    "rows", [range(3), [[0], [1], [2]], pd.DataFrame({"load": [0, 1, 2]}), [2, 0, 1, 1, -0.0]]
)
def test_any_table_serves_as_scenarios(rows):
    result = outer_approximation(distance, [5], uncertainty=Scenarios(rows))
    assert (result.x[0], result.fun) == pytest.approx((1, 1))
    assert sorted(result.scenarios[:, 0]) == [0, 2]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Box([0, 2], [1, 1]), r"lower\[1\]"),
        (lambda: Box([0, 0], [1, 1, 1]), "upper has 3"),
        (lambda: Box(0, np.inf), "upper must be finite"),
        (lambda: Box(None, 1), "lower"),
        (lambda: Box([[0, 1]], 1), "lower"),
        (lambda: Ball([np.nan], 1), "center"),
        (lambda: Ball([0], -1), "radius"),
        (lambda: Ball([0, 0], [1, 2]), "radius"),
        (lambda: Scenarios([]), "rows"),
        (lambda: Scenarios([[1, 2], [3]]), "rows"),
        (lambda: Scenarios(["hot", "cold"]), "rows"),
    ],
)
def test_a_bad_set_is_refused_by_name(make, name):
    with pytest.raises((ValueError, TypeError), match=name):
        make()


class Simplex:
    def sample(self, rng, size):
        return rng.dirichlet(np.ones(3), size)

    def project(self, u):
        descending = np.sort(u)[::-1]
        return np.maximum(u - ((descending.cumsum() - 1) / [1, 2, 3]).max(), 0)


class ShortSample(Simplex):
    def sample(self, rng, size):
        return rng.dirichlet(np.ones(3))


class ShortProjection(Simplex):
    def project(self, u):
        return u[:2]


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"uncertainty": [(0, 1)]}, "uncertainty"),
        ({"uncertainty": Box}, "uncertainty"),
        ({"uncertainty": ShortSample()}, "uncertainty.sample"),
        ({"uncertainty": ShortProjection()}, "uncertainty.project"),
        ({"uncertainty": Box(np.zeros(5000), 1)}, "uncertainty has 5000"),
        ({"uncertainty": Box(0, 1), "implementation_error": True}, "implementation_error"),
        ({"implementation_error": "yes"}, "implementation_error"),
        ({"scenarios": [[0, 0], [0, 1.1]]}, r"scenarios\[1\] lies outside"),
        ({"scenarios": [[0, 0, 0]]}, r"scenarios\[0\] has 3"),
        ({"search": "grid"}, "search"),
        ({"sample_size": 0}, "sample_size"),
        ({"reserve": 1}, "reserve"),
        ({"initial_step": 0}, "initial_step"),
        ({"expansion": 1}, "expansion"),
        ({"sufficient_decrease": 1}, "sufficient_decrease"),
        ({"acceptability": 0}, "acceptability"),
        ({"max_curvature": -1}, "max_curvature"),
    ],
)
def test_a_bad_argument_is_named_before_any_evaluation(keywords, name):
    with pytest.raises((ValueError, TypeError), match=name):
        outer_approximation(pytest.fail, [0, 0], **{"uncertainty": SQUARE, **keywords})


def test_a_maximiser_that_leaves_the_set_is_refused_and_nothing_is_lost():
    with pytest.raises(ValueError, match="the value of search lies outside") as caught:
        outer_approximation(distance, [3, 0], uncertainty=SQUARE, search=lambda x: -x)
    assert caught.value.dfo_result.fun == 9


def test_a_function_that_returns_all_scenarios_at_once_is_told_what_to_do():
    with pytest.raises(ValueError, match="indices as Scenarios"):
        outer_approximation(lambda x, u: x - u, [0, 0], uncertainty=SQUARE)


def test_a_users_set_without_an_interior_works():
    """The smallest ball around a simplex is centred on its centroid."""
    result = outer_approximation(distance, [2, 0, -1], uncertainty=Simplex())
    assert result.x == pytest.approx([1 / 3] * 3, abs=1e-4)
    assert result.history.u.min() >= 0
    assert result.history.u.sum(axis=1) == pytest.approx(1)


def test_a_users_set_may_be_badly_scaled_and_project_in_its_own_units():
    class Ellipse:
        axes, disc = np.array([1e-3, 1e3]), Ball([0, 0], 1)

        def sample(self, rng, size):
            return self.axes * self.disc.sample(rng, size)

        def project(self, u):
            return self.axes * self.disc.project(u / self.axes)

    def fun(x, u):
        return distance(x, [3, 4]) / 2 + x @ (u / Ellipse.axes)

    result = outer_approximation(fun, [1, 1], uncertainty=Ellipse())
    assert result.x == pytest.approx([2.4, 3.2], abs=1e-3)


def test_a_users_set_may_be_discrete():
    class Grid:
        def sample(self, rng, size):
            return rng.integers(-20, 21, (size, 3))

        def project(self, u):
            return np.clip(np.round(u), -20, 20)

    def fun(x, u):
        return (x[0] - 1) ** 2 - distance(u, [3, -7, 11]) / 100

    result = outer_approximation(fun, [0], uncertainty=Grid())
    assert result.worst_case.tolist() == [3, -7, 11]


@pytest.mark.parametrize("region", [Box([1, 2], [1, 2]), Ball([1, 2], 0), Box([0, 2], 2)])
def test_a_set_may_have_no_extent_in_some_or_all_entries(region):
    result = outer_approximation(distance, [0, 0], uncertainty=region)
    assert result.success
    assert result.x == pytest.approx([1, 2], abs=1e-3)


def test_sets_that_commit_620af87_pickled_still_load():
    sets = pickle.loads(Path(__file__).with_name("sets.pickle").read_bytes())
    assert (
        repr(sets) == "[Box([0.0, 0.0], [1.0, 2.0]), Ball([1.0], 2.0), Scenarios([[3.0], [4.0]])]"
    )
    assert b"dfo_minimax._" not in pickle.dumps(sets)
