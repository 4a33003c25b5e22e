import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen

from benchmarks import sampling
from benchmarks.sampled_cases import CASES
from dfo_core import Status
from dfo_sqp import stochastic_sqp
from dfo_sqp._stochastic.estimator import Mean
from dfo_sqp._stochastic.sample_sizes import SampleSizes


def bowl(sigma, size=2, **keywords):
    problem = {
        "fun": lambda x, xi: np.sum((x - 1 - xi) ** 2, axis=1),
        "jac": lambda x, xi: 2 * (x - 1 - xi),
        "sampler": lambda rng, count: sigma * rng.normal(size=(count, size)),
        "x0": np.full(size, 4.0),
        "seed": 0,
    }
    return stochastic_sqp(**{**problem, **keywords})


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.lists(st.integers(1, 20), min_size=2, max_size=5))
def test_a_mean_in_chunks_equals_the_mean_of_all(sizes):
    rows, mean = 1e6 + np.random.default_rng(0).normal(size=(sum(sizes), 2)), Mean(2)
    for chunk in np.split(rows, np.cumsum(sizes)[:-1]):
        mean.add(chunk)
    assert mean.value == pytest.approx(rows.mean(axis=0))
    assert mean.standard_error == pytest.approx(rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))


def test_each_record_gradient_tightens_the_accuracy_with_a_summable_risk():
    sizes, cautions = SampleSizes(10, fixed=True), []
    for length in (1, 99, 101, 150, 1000, 1050, 1101):
        sizes.watch(np.array([length]))
        cautions.append(sizes.caution)
    assert cautions == [1, 1, 4, 4, 9, 16, 25]
    assert sizes.least == 250


def test_the_samples_follow_the_variance():
    quiet, loud = (bowl(sigma, tol=1e-2, rarest_event=0.01) for sigma in (0.05, 2.0))
    assert quiet.success
    assert loud.success
    assert loud.nfev > 4 * quiet.nfev
    assert loud.x == pytest.approx([1, 1], abs=0.1)


def test_noise_that_the_constraints_block_costs_no_samples():
    result = bowl(1.0, bounds=[(3, 5)] * 2, rarest_event=1e-3)
    assert (result.status, result.x.tolist()) == (Status.CONVERGED, [3, 3])
    assert result.nfev < 20_000


@pytest.mark.parametrize(("preset", "common"), [("default", True), ("paper", False)])
def test_only_the_default_tests_a_step_on_common_samples(preset, common):
    seen = []

    def fun(x, xi):
        seen.extend([xi[0, 0]] * (len(xi) == 50))
        return np.sum((x - 1 - xi) ** 2, axis=1)

    result = bowl(1.0, fun=fun, batch_size=50, maxiter=1, preset=preset)
    assert (seen[1] == seen[2]) == common
    assert set(result.history.cost[-4:]) == {50}


def test_differences_on_common_samples_stand_in_for_jac():
    """The offset's noise is a million times the slope over a difference step."""
    result = bowl(0.1, fun=lambda x, xi: np.sum((x - 1 - xi) ** 2, axis=1) + xi[:, 0], jac=None)
    assert result.x == pytest.approx([1, 1], abs=5e-3)


@pytest.mark.parametrize("size", [4, 30])
def test_curvature_is_learnt(size):
    root = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    hessian = root * np.geomspace(1, 300, size) @ root.T
    problem = {
        "fun": lambda x, xi: (x - 1) @ hessian @ (x - 1) / 2 + xi @ x,
        "jac": lambda x, xi: hessian @ (x - 1) + xi,
        "maxiter": 30,
    }
    assert bowl(0.01, size, **problem).x == pytest.approx(np.ones(size), abs=5e-3)
    assert np.abs(bowl(0.01, size, preset="paper", batch_size=100, **problem).x - 1).max() > 0.1


@pytest.mark.parametrize("name", ["HS14", "HS42"])
def test_the_default_beats_the_paper_preset_with_a_tenth_of_its_samples(name):
    distance, samples, paper_distance, _ = sampling.compare(name, 1.0, seeds=3)
    assert distance <= paper_distance
    assert samples <= 5000 * 1500 / 10


def test_the_pooled_batches_of_the_benchmark_match_real_ones():
    case, rng, x = CASES["HS42"], np.random.default_rng(0), np.ones(4)
    real, pooled = case.problem(2.0), sampling.pooled(case, 2.0)
    means = real["fun"](x, real["sampler"](rng, 200 * 5000)).reshape(200, -1).mean(axis=1)
    drawn = pooled["fun"](x, pooled["sampler"](rng, 2000))
    assert drawn.mean() == pytest.approx(means.mean(), abs=0.07)
    assert drawn.std() == pytest.approx(means.std(), rel=0.2)


@pytest.mark.parametrize("x0", [[5, 5], [-5, 8, 1]])
def test_an_oversized_hessian_is_no_solution(x0):
    result = bowl(1.0, 1, fun=lambda x, xi: rosen(x) + xi[:, 0], jac=None, x0=x0)
    assert result.x == pytest.approx(np.ones(len(x0)), abs=2e-2)


def test_a_small_fixed_batch_does_not_claim_more_accuracy_than_it_has():
    assert bowl(1.0, batch_size=32, maxfev=30_000).status == Status.MAXFEV


@pytest.mark.parametrize("seed", range(5))
def test_rare_samples_are_not_overlooked(seed):
    result = stochastic_sqp(
        lambda x, xi: (x[0] - 1) ** 2 + 200 * xi * x[0] ** 2,
        [0.0],
        sampler=lambda rng, size: rng.random(size) < 0.01,
        seed=seed,
    )
    assert result.x == pytest.approx([1 / 3], abs=0.05)


def test_the_dag_example_recovers_its_graph(monkeypatch):
    monkeypatch.setattr("sys.argv", ["learn_dag.py"])
    example = Path(__file__).parents[4] / "docs" / "examples" / "learn_dag.py"
    assert runpy.run_path(str(example))["distances"][0] <= 3


@pytest.mark.parametrize(
    ("name", "value"), [("sampler", 3), ("batch_size", 0), ("batch_size", 1.5)]
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        bowl(1.0, **{name: value})


@pytest.mark.parametrize("given", [True, False])
def test_the_chunks_of_an_estimate_go_out_together_and_change_only_its_rounding(given):
    def run(**keywords):
        return stochastic_sqp(
            lambda x, xi: np.sum((x - xi) ** 2, axis=1),
            [0.0, 0.0],
            jac=(lambda x, xi: 2 * (x - xi)) if given else None,
            sampler=lambda rng, size: rng.normal([3, 4], 1, (size, 2)),
            **{"batch_size": 40, "maxiter": 2, "seed": 0, **keywords},
        )

    sizes = []
    chunked = run(chunk_size=5, workers=lambda f, items: sizes.append(len(items)) or map(f, items))
    assert chunked.history.cost.max() == 5
    assert (16 if given else 24) in sizes
    assert chunked.x == pytest.approx(run().x, rel=1e-9)
