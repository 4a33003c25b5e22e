import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core.engine import FitWeights, Quadratics, fit_quadratics

quick = settings(derandomize=True, database=None, deadline=None, max_examples=25)
seeds = st.integers(0, 10**6)
N = 3
UPPER = np.triu_indices(N)


def fitted(steps, values, hessian=None, **weighting):
    hessians = np.zeros((1, N, N)) if hessian is None else hessian[None]
    prior = Quadratics(np.zeros(1), np.zeros((1, N)), hessians)
    with np.errstate(all="ignore"):  # as inside an algorithm
        return fit_quadratics(steps, values[:, None], prior, FitWeights(np.eye(N), **weighting))


def quadratic(rng):
    gradient, root = rng.normal(size=N), rng.normal(size=(N, N))
    hessian = root + root.T
    return gradient, hessian, lambda s: s @ gradient + ((s @ hessian) * s).sum(axis=1) / 2


@quick
@given(seeds, st.sampled_from([9, 25]))
def test_interpolation_and_regression_recover_a_quadratic(seed, count):
    rng = np.random.default_rng(seed)
    gradient, hessian, fun = quadratic(rng)
    steps = rng.normal(size=(count, N))
    models = fitted(steps, fun(steps))[0]
    assert models.gradients[0] == pytest.approx(gradient, abs=1e-3)
    assert models.hessians[0] == pytest.approx(hessian, abs=1e-3)


@quick
@given(seeds, st.integers(4, 8))
def test_few_points_give_the_hessian_of_least_frobenius_norm(seed, count):
    rng = np.random.default_rng(seed)
    steps, values = rng.normal(size=(count, N)), rng.normal(size=count)
    # Eliminate the gradient; the shortest solution in the n² entries has the least norm.
    free_of_gradient = np.linalg.svd(steps)[0][:, N:].T
    squares = np.einsum("pi,pj->pij", steps, steps).reshape(count, -1) / 2
    expected = np.linalg.pinv(free_of_gradient @ squares) @ free_of_gradient @ values
    models = fitted(steps, values)[0]
    assert models.hessians[0].ravel() == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert [models.at(step)[0][0] for step in steps] == pytest.approx(values, abs=1e-5)


@quick
@given(seeds)
def test_many_points_give_least_squares_weighted_by_distance(seed):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(30, N))
    values = np.sin(steps).sum(axis=1)
    basis = np.hstack([steps, np.einsum("pi,pj->pij", steps, steps)[:, *UPPER]])
    weights = 1 / (steps**2).sum(axis=1)
    expected = np.linalg.lstsq(basis * weights[:, None], values * weights)[0][:N]
    assert fitted(steps, values)[0].gradients[0] == pytest.approx(expected, abs=1e-3)


def test_a_right_prior_hessian_is_kept_and_a_wild_one_dropped():
    rng = np.random.default_rng(1)
    gradient, hessian, fun = quadratic(rng)
    steps = rng.normal(size=(6, N))
    for prior in (hessian, 1e8 * hessian):
        assert fitted(steps, fun(steps), prior)[0].gradients[0] == pytest.approx(gradient)


def test_duplicated_and_collinear_points_give_the_slope_along_their_line():
    line = np.array([1.0, 2.0, 2.0]) / 3
    times = np.array([1, 1, 1, -1, 2, 2, 0.5, 1e-9])
    found = fitted(np.outer(times, line), 3 * times + times**2, cubic=0.04, quartic=8e-4)
    error, least_known_direction = found[1].worst
    assert found[0].gradients[0] @ line == pytest.approx(3, abs=1e-2)
    assert error > 1e6
    assert least_known_direction @ line == pytest.approx(0, abs=1e-6)


@quick
@given(seeds, st.sampled_from([0.0, 0.1]))
def test_an_added_point_gives_the_slopes_the_covariance_of_a_new_fit(seed, noise):
    steps = np.random.default_rng(seed).normal(size=(8, N))
    fewer, all_ = (
        fitted(s, s[:, 0], cubic=0.04, quartic=8e-4, noise=noise) for s in (steps[:-1], steps)
    )
    updated = fewer[1].including(steps[-1])
    assert updated.covariance == pytest.approx(all_[1].covariance, rel=1e-5, abs=1e-8)


def test_values_that_overflow_give_no_model():
    assert fitted(1e-9 * np.eye(N), np.full(N, 1e308)) is None
