"""`data=`: a finite set of rows, judged against a solver with the gradients of all of them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from benchmarks.data_sets import Logistic
from dfo_core import Status
from dfo_sqp import stochastic_sqp
from dfo_sqp._stochastic.data_rows import DataRows

quick = settings(derandomize=True, database=None, deadline=None, max_examples=10)
POINTS = np.random.default_rng(0).normal([3, 4], 1, (3000, 2))


def squares(x, rows):
    return np.sum((x - rows) ** 2, axis=1)


def centre(fun=squares, data=POINTS, **keywords):
    return stochastic_sqp(fun, [0, 0], data=data, **{"seed": 0} | keywords)


def test_logistic_regression_takes_a_third_of_the_passes_of_slsqp():
    case = Logistic(10, "ball")
    ours, result = case.our_passes()
    assert result.success
    assert case.is_solved(result.x)
    assert ours <= case.slsqp_passes() / 3
    assert result.nfev <= 8 * case.rows
    assert (result.fun, result.fun_stderr) == (pytest.approx(case.mean(result.x), rel=1e-13), 0)


def test_a_feature_that_few_rows_have_is_fitted_too():
    case = Logistic(4, "rare", rows=20_000)
    _, result = case.our_passes()
    assert result.success
    assert case.is_solved(result.x)


@pytest.mark.parametrize(
    ("data", "read"),
    [
        (POINTS.tolist(), lambda rows: rows),
        (tuple(POINTS.T), np.column_stack),
        (
            pd.DataFrame(POINTS, np.arange(3000)[::-1] * 7, ["a", "b"]),
            lambda f: f[["a", "b"]].values,
        ),
        ((pd.Series(POINTS[:, 0]), POINTS[:, 1]), lambda b: np.column_stack([b[0].values, b[1]])),
        (csr_array(POINTS), lambda rows: rows.toarray()),
    ],
    ids=["list", "tuple", "frame", "mixed", "sparse"],
)
def test_each_form_of_data_comes_back_in_that_form(data, read):
    result = centre(lambda x, rows: squares(x, read(rows)), data)
    assert result.success
    assert result.x == pytest.approx(POINTS.mean(axis=0), abs=1e-5)


@quick
@given(st.integers(1, 3000), st.booleans(), st.sampled_from([None, 50, 10**6]))
def test_any_number_of_rows_gives_their_exact_mean(count, has_jac, batch_size):
    rows, sizes = POINTS[:count], []

    def fun(x, batch):
        assert len(np.unique(batch, axis=0)) == len(batch)
        sizes.append(len(batch))
        return squares(x, batch)

    jac = (lambda x, batch: sizes.append(len(batch)) or 2 * (x - batch)) if has_jac else None
    result = centre(fun, rows, jac=jac, batch_size=batch_size)
    assert result.success
    assert result.x == pytest.approx(rows.mean(axis=0), abs=1e-5)
    assert result.fun == pytest.approx(squares(result.x, rows).mean(), rel=1e-12, abs=1e-20)
    assert result.nfev == sum(sizes)
    assert max(sizes) <= (batch_size or count)


def test_one_row_in_thousands_that_decides_the_answer_is_not_missed():
    weights = np.append(np.ones(2999), 3000)
    result = centre(lambda x, b: b[1] * squares(x, b[0]), (POINTS, weights))
    assert result.success
    assert result.x == pytest.approx(np.average(POINTS, 0, weights), abs=1e-3)


@pytest.mark.parametrize("maxfev", [1, 40, 2000, 7000, 14_000])
def test_a_short_budget_is_kept_and_gives_no_success(maxfev):
    result = centre(maxfev=maxfev)
    assert (result.status, result.nfev <= maxfev) == (Status.MAXFEV, True)
    if maxfev > 1000:
        assert abs(result.fun - squares(result.x, POINTS).mean()) <= 5 * result.fun_stderr + 1e-12


def test_a_0_1_loss_on_rows_is_minimised_by_its_trend():
    result = centre(lambda x, rows: 1.0 * (squares(x + 2, rows) > 2), maxfev=200_000)
    assert result.x + 2 == pytest.approx([3, 4], abs=0.3)


@pytest.mark.parametrize("batch_size", [100, None])
def test_the_paper_preset_takes_data(batch_size):
    result = centre(preset="paper", batch_size=batch_size, maxiter=30, tol=1e-5)
    assert result.x == pytest.approx(POINTS.mean(axis=0), abs=0.5 if batch_size else 1e-4)


def test_a_journal_repeats_the_run(tmp_path):
    first = centre(journal=tmp_path / "log")
    assert centre(pytest.fail, journal=tmp_path / "log").x.tolist() == first.x.tolist()


@quick
@given(st.lists(st.integers(1, 7), min_size=7, max_size=20))
def test_rows_are_drawn_without_replacement(sizes):
    rows, rng = DataRows(np.arange(7)), np.random.default_rng(0)
    batches = [rows.sample(rng, size).tolist() for size in sizes]
    assert all(len(set(batch)) == len(batch) for batch in batches)
    assert np.ptp(np.bincount(np.concatenate(batches), minlength=7)) <= 1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"data": None}, "either sampler"),
        ({"sampler": print}, "not both"),
        ({"data": (POINTS, POINTS[1:])}, "same number of rows"),
        ({"data": POINTS[:0]}, "no rows"),
        ({"data": [POINTS, POINTS[:, 0]]}, "as a tuple"),
        ({"data": {"a": POINTS}}, "not dict"),
        ({"rarest_event": 0}, "rarest_event"),
    ],
)
def test_bad_data_is_refused_with_the_cause(keywords, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        centre(**keywords)
