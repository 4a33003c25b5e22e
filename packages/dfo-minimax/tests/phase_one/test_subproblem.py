"""(P), χ, the Cauchy step and the paper's Hessian, against cvxpy and formulas."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from dfo_minimax._phase_one.cauchy_step import cauchy_step, required_decrease, safeguarded
from dfo_minimax._phase_one.model_steps import fitted_hessian
from dfo_minimax._phase_one.subproblem import Step, Subproblem


def instance(seed, *, convex=True, bounded=False):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 6, 2)
    gaps, root = rng.exponential(0.3, count), rng.normal(size=(size, size))
    limits = rng.choice([0, 0.1, np.inf] if bounded else [np.inf], (2, size))
    hessian = root @ root.T if convex else 5 * (root + root.T)
    slopes = rng.normal(size=(count, size))
    return Subproblem(gaps - gaps.min(), slopes, hessian, -limits[0], limits[1])


@pytest.mark.parametrize("seed", range(12))
def test_the_step_solves_the_convex_subproblem(seed):
    problem, radius = instance(seed, bounded=seed % 2), 0.1 * 2 ** (seed % 5)
    d = cp.Variable(problem.below.size)
    model = cp.max(problem.slopes @ d - problem.gaps) + cp.quad_form(d, problem.hessian) / 2
    limits = [cp.norm(d) <= radius, d >= problem.below.clip(-9), d <= problem.above.clip(max=9)]
    best = -cp.Problem(cp.Minimize(model), limits).solve(cp.CLARABEL)
    step = problem.solve(radius, accuracy=1e-3)
    assert step.decrease == pytest.approx(best, rel=2e-3, abs=1e-7)
    assert np.linalg.norm(step.d) <= radius * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_chi_is_the_minimum_of_its_dual_definition(seed):
    problem = instance(seed)
    weights = cp.Variable(problem.gaps.size, nonneg=True)
    dual = cp.norm(problem.slopes.T @ weights) + weights @ problem.gaps
    chi = cp.Problem(cp.Minimize(dual), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    assert problem.criticality() == pytest.approx(chi, rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_the_cauchy_step_achieves_the_decrease_under_any_curvature(seed):
    problem, radius = instance(seed, convex=False, bounded=seed % 2), 10.0 ** (1 - seed % 4)
    required = required_decrease(problem.criticality(), np.linalg.norm(problem.hessian), radius)
    useless = Step(np.zeros(problem.below.size), 0.0, np.eye(problem.gaps.size)[0])
    for d in (cauchy_step(problem, radius), safeguarded(problem, useless, radius).d):
        assert problem.decrease(d) >= required - 1e-12
        assert np.linalg.norm(d) <= radius
        assert np.all((problem.below <= d) & (d <= problem.above))


def test_the_papers_fit_recovers_a_common_hessian():
    problem = instance(3)
    steps = np.random.default_rng(0).normal(size=(20, problem.below.size))
    maxima = np.array([-problem.decrease(step) for step in steps])
    linear = replace(problem, hessian=0 * problem.hessian)
    assert fitted_hessian(linear, steps, maxima) == pytest.approx(problem.hessian)
