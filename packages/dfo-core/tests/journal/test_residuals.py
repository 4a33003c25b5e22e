"""The residuals of a fit stay with their point, whatever happens to the journal."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import EvaluationFailed, Outputs, Status, read_journal
from long_runs import Unlicensed, assert_same, forbidden
from toy_solvers import compass

KEPT = Path(__file__).parents[1] / "journals" / "fit.jsonl"
pytestmark = pytest.mark.filterwarnings("ignore:this run diverges", "ignore:the journal.*may hold")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def misfit(x):
    return Outputs(residuals=[x[0] + 2.5, x[1] - 1, 0.25])


def walled(x):
    if x[1] > 0:
        raise EvaluationFailed("no mesh")
    return misfit(x)


def assert_own_residuals(result):
    assert result.residuals.tolist() == misfit(result.x).residuals
    assert result.fun == np.square(result.residuals).sum()


def test_a_fit_of_version_2_opens_and_resumes(path):
    """Its runs met an outage, failures of their own, and then retried those."""
    shutil.copy(KEPT, path)
    keys = {key for line in KEPT.read_text().splitlines() for key in json.loads(line)}
    assert {"residuals", "replaces", "records"} <= keys
    replayed = compass(forbidden, [0, 0], journal=path, maxfev=12)
    assert_own_residuals(replayed)
    assert replayed.fun == np.nanmin(read_journal(KEPT).fun)
    assert compass(misfit, [0, 0], journal=path).residuals.tolist() == [0, 0, 0.25]


def test_a_fit_goes_on_after_an_outage_as_if_there_had_been_none(path):
    assert compass(Unlicensed(misfit, range(6, 99)), [0, 0], journal=path).status == Status.OUTAGE
    assert_same(compass(misfit, [0, 0], journal=path), compass(misfit, [0, 0]))


def test_a_failed_point_that_works_when_retried_keeps_its_residuals(path):
    assert compass(walled, [0, 0], journal=path).x[1] == 0
    retried = compass(misfit, [0, 0], journal=path, retry_failed=True)
    assert retried.residuals.tolist() == [0, 0, 0.25]
    assert_own_residuals(compass(forbidden, [0, 0], journal=path))


@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(st.integers(1, 9), st.sampled_from([[0, 0], [7, 3], [-9, 0.5]]))
def test_the_journals_better_point_comes_with_its_own_residuals(tmp_path_factory, maxfev, start):
    path = tmp_path_factory.mktemp("fit") / "run.jsonl"
    first = compass(misfit, [0, 0], journal=path, maxfev=30)
    result = compass(misfit, start, journal=path, maxfev=maxfev)
    assert (result.x.tolist(), result.covariance) == (first.x.tolist(), None)
    assert_own_residuals(result)


def test_a_journal_with_another_number_of_residuals_is_refused(path):
    compass(misfit, [0, 0], journal=path, maxfev=5)
    with pytest.raises(ValueError, match="number of residuals: 3 there, 2 here"):
        compass(lambda x: Outputs(residuals=x), [7, 7], journal=path)
    assert len(read_journal(path)) == 5
