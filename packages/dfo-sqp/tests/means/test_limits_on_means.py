"""stochastic_sqp with limits on means, judged by formulas for those means."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.special import ndtr, ndtri

from dfo_core import Outputs, Status
from dfo_sqp import stochastic_sqp

# Two stocks must cover their normal demands on 90% of the days.
BEST = 10 + ndtri(0.9**0.5)


def stocks(x, xi):
    return Outputs(np.full(len(xi), x.sum()), ineq=(xi > x).any(axis=1) - 0.1)


def demands(rng, size):
    return rng.normal(10, 1, (size, 2))


def run(fun=stocks, x0=(12.0, 13.0), **keywords):
    return stochastic_sqp(fun, x0, **{"sampler": demands, "maxfev": 30_000, "seed": 0} | keywords)


def excess(result):
    return (0.9 - ndtr(result.x - 10).prod()) / result.ineq_stderr[0]


@pytest.mark.parametrize("x0", [(12.0, 13.0), (20.0, 30.0), (7.0, 8.0)])
def test_a_share_is_held_from_starts_at_which_all_samples_agree(x0):
    results = [run(x0=x0, seed=seed) for seed in range(3)]
    for result in results:
        assert result.x.sum() == pytest.approx(2 * BEST, rel=0.015)
        assert excess(result) < 3.5
        assert result.nfev <= 30_000
        assert result.success <= (result.ineq[0] <= 2 * result.ineq_stderr[0] + 1e-5)
    assert any(result.success for result in results)


def test_the_estimate_is_of_samples_that_only_the_result_has_seen():
    calls = []
    result = run(lambda x, xi: calls.append((x.copy(), xi)) or stocks(x, xi))
    x, xi = calls[-1]
    assert np.array_equal(x, result.x)
    assert not any(np.isin(earlier, xi).any() for _, earlier in calls[:-1])
    assert result.ineq == pytest.approx([stocks(x, xi).ineq.mean()])
    assert result.ineq_stderr == pytest.approx([0.3 / len(xi) ** 0.5], rel=0.15)


@pytest.mark.parametrize("is_kept", [False, True])
def test_exact_constraints_hold_too(is_kept):
    limit = NonlinearConstraint(lambda x: x[0] ** 2, 12.5**2, np.inf, keep_feasible=is_kept)
    result = run(x0=(14.0, 13.0), constraints=limit)
    assert result.x[0] >= 12.5 - 1e-5
    assert result.x == pytest.approx([12.5, 10 + ndtri(0.9 / ndtr(2.5))], rel=0.02)
    assert not is_kept or result.history.x[:, 0].min() >= 12.5


def test_a_limit_that_does_not_bind_leaves_the_free_minimum():
    result = run(lambda x, xi: Outputs(((x - xi) ** 2).sum(axis=1), ineq=xi - x - 5))
    assert result.x == pytest.approx([10, 10], abs=0.1)
    assert result.success


def test_a_limit_out_of_reach_is_no_success():
    result = run(x0=(9.0, 9.0), bounds=[(0, 10.5)] * 2)
    assert result.status == Status.INFEASIBLE
    assert result.x == pytest.approx([10.5, 10.5], abs=0.2)


def test_a_limit_too_rare_for_the_budget_is_no_success():
    def rare(x, xi):
        return Outputs(np.full(len(xi), x.sum()), ineq=(xi > x).any(axis=1) - 1e-6)

    assert not run(rare).success


@pytest.mark.parametrize("maxfev", [1, 20, 100, 300])
def test_a_small_budget_is_kept_and_claims_nothing_false(maxfev):
    result = run(maxfev=maxfev)
    assert result.nfev <= maxfev
    assert not result.success or result.x.sum() < 1.03 * 2 * BEST


def test_points_that_fail_are_avoided():
    result = run(lambda x, xi: stocks(x, xi) if x[0] < 13 else np.full(len(xi), np.nan))
    assert result.x.sum() == pytest.approx(2 * BEST, rel=0.02)


def test_rows_of_data_serve_as_samples():
    rows = demands(np.random.default_rng(1), 20_000)
    result = run(sampler=None, data=rows)
    assert result.x.sum() == pytest.approx(2 * BEST, rel=0.015)


def test_a_journal_resumes_without_paying_again(tmp_path):
    first = run(maxfev=3000, journal=tmp_path / "run.jsonl")
    again = run(lambda *_: pytest.fail("paid again"), maxfev=3000, journal=tmp_path / "run.jsonl")
    assert np.array_equal(first.x, again.x)
    assert np.array_equal(first.ineq, again.ineq)


def test_workers_take_the_same_path():
    assert np.array_equal(run(maxfev=3000).x, run(maxfev=3000, workers=map).x)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fun": lambda x, xi: Outputs(xi @ x, ineq=[1.0, 2.0])}, "ineq"),
        ({"fun": lambda x, xi: Outputs(xi @ x, eq=xi @ x)}, "eq"),
        ({"preset": "paper"}, "paper"),
    ],
)
def test_bad_limits_are_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        run(**keywords)


def test_the_example_meets_its_service_level(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "plot.png")])
    names = runpy.run_path(str(Path(__file__).parents[4] / "docs/examples/service_level.py"))
    assert names["late_share"](*names["result"].x) == pytest.approx(0.05, abs=0.008)
    assert names["result"].fun < 18
