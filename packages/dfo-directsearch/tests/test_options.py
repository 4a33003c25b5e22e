"""Categorical variables: options without an order."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Outputs, Status
from dfo_directsearch import log_ds

# Each option's least value, and the settings at which it has that. The best is poor at the others'.
LEAST = np.array([2.0, 1.5, 1.0, 3.0, 1.8])
CENTRES = np.array([[0.1, 0.2], [0.3, -0.1], [-1.5, 1.6], [0.0, 0.0], [0.4, 0.4]])
KEYWORDS = {"bounds": [(-2, 2), (-2, 2), (0, 4)], "categorical": [False, False, True]}


def bowls(x, order=range(5)):
    option = order[int(x[2])]
    assert x[2] in range(5)
    return LEAST[option] + 3 * np.square(x[:2] - CENTRES[option]).sum()


def test_an_option_wins_at_its_own_settings_and_each_has_its_best_design():
    result = log_ds(bowls, [0, 0, 0], **KEYWORDS)
    assert result.success
    assert result.x == pytest.approx([-1.5, 1.6, 2], abs=1e-3)
    designs = result.options[2]
    assert [*designs][:2] == [2, 1]
    assert sorted(designs) == [0, 1, 2, 3, 4]
    for option, design in designs.items():
        assert (design.x[2], design.fun) == (option, bowls(design.x))
        assert design.fun == pytest.approx(LEAST[option], abs=0.15)


@settings(derandomize=True, database=None, deadline=None, max_examples=6)
@given(st.permutations(range(5)))
def test_the_order_of_the_options_does_not_matter(order):
    result = log_ds(bowls, [0, 0, order.index(0)], args=(order,), **KEYWORDS)
    assert (result.success, order[int(result.x[2])]) == (True, 2)
    assert result.nfev < 320


def test_there_is_no_success_before_the_others_have_had_their_trial():
    whole = log_ds(bowls, [0, 0, 0], **KEYWORDS)
    for maxfev in range(5, whole.nfev, 13):
        assert log_ds(bowls, [0, 0, 0], maxfev=maxfev, **KEYWORDS).status == Status.MAXFEV


def test_a_dearer_material_wins_by_what_its_strength_saves():
    strengths, prices = np.array([1, 4, 1.5, 2.2]), np.array([1, 2.2, 1.4, 1.9])

    def rod(x):
        area, k = x[0] * x[1], int(x[2])
        return Outputs(
            prices[k] * area + 0.1 * (x[0] - x[1]) ** 2, ineq=4 / area / strengths[k] - 1
        )

    result = log_ds(rod, [3, 2, 0], bounds=[(0.2, 5)] * 2 + [(0, 3)], categorical=[0, 0, 1])
    assert result.success
    assert (result.x[2], result.fun) == (1, pytest.approx(2.2, rel=1e-5))


def test_two_choices_with_an_integer_and_an_option_that_always_fails():
    def fun(x):
        if x[0] == 3:
            return np.nan
        return (
            [2, 0, 1][int(x[0])] + [1, 3, 0][int(x[1]) - 5] + (x[2] - x[1]) ** 2 + (x[3] - 0.3) ** 2
        )

    keywords = {"categorical": [1, 1, 0, 0], "integrality": [0, 0, 1, 0]}
    result = log_ds(fun, [0, 5, 2, 1], bounds=[(0, 3), (5, 7), (0, 9), (-1, 1)], **keywords)
    assert result.success
    assert result.x == pytest.approx([1, 7, 7, 0.3], abs=1e-3)
    assert 3 not in result.options[0]


def test_options_alone_are_all_tried():
    values = [3, 5, 4, 6, 1, 7]
    result = log_ds(lambda x: values[int(x[0])], [0], bounds=[(0, 5)], categorical=True)
    assert (result.success, result.x[0], result.nfev) == (True, 4, 6)


@pytest.mark.parametrize("more", [{"global_search": True, "maxfev": 250}, {"points_at_once": 4}])
def test_it_works_in_a_global_search_and_in_batches(more):
    result = log_ds(bowls, [0, 0, 0], **KEYWORDS, **more)
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-5))


def test_a_journal_and_reuse_keep_the_options(tmp_path):
    first = log_ds(bowls, [0, 0, 0], maxfev=30, journal=tmp_path / "run.jsonl", **KEYWORDS)
    for more in ({"journal": tmp_path / "run.jsonl"}, {"reuse": first}):
        result = log_ds(bowls, [0, 0, 0], **KEYWORDS, **more)
        assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-5))


@pytest.mark.parametrize(
    ("x0", "changes", "cause"),
    [
        ([0, 0, 0.5], {}, r"x0\[2\] = 0.5.* is no whole number"),
        ([0, 0, 0], {"bounds": None}, "variable 2, whose bounds must enclose"),
        ([0, 0, 0], {"granularity": [0, 0, 2]}, "takes no granularity"),
        ([0, 0, 0], {"choices": [None, None, [0, 1]]}, "takes no choices"),
        ([0, 0, 0], {"categorical": [0, 2, 1]}, "categorical must be true or false"),
        ([0, 0, 0], {"preset": "paper"}, "refuses categorical"),
    ],
)
def test_bad_input_is_refused_by_name(x0, changes, cause):
    with pytest.raises(ValueError, match=cause):
        log_ds(bowls, x0, **KEYWORDS | changes)
