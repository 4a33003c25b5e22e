"""The thesis's claims about LAM, as properties of random convex quadratics."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen

from dfo_core import Status
from dfo_core.engine import SuccessTest
from dfo_linesearch import lam
from dfo_linesearch._line_search import LineSearch

quick = settings(derandomize=True, database=None, deadline=None, max_examples=20)
seeds = st.integers(0, 10**6)
presets = pytest.mark.parametrize("preset", ["paper", "default"])


class Quadratic:
    """With bounds, the first variables are active at the solution with strict complementarity."""

    def __init__(self, seed, bounded):
        rng = np.random.default_rng(seed)
        self.n = n = rng.integers(2, 6)
        root = rng.normal(size=(n, n))
        self.hessian = root @ root.T / n + np.eye(n)
        self.solution = rng.uniform(-1, 1, n)
        self.active = np.where(np.arange(n) < n // 2, rng.choice([-1, 1], n), 0) * bounded
        self.slope = -self.active * rng.uniform(0.5, 2, n)
        self.x0 = self.solution + np.where(self.active, -self.active, 1) * rng.uniform(0.1, 2, n)
        lower = np.where(self.active < 0, self.solution, -5)
        upper = np.where(self.active > 0, self.solution, 5)
        self.bounds = np.column_stack([lower, upper]) if bounded else None

    def __call__(self, x):
        d = x - self.solution
        return self.slope @ d + d @ self.hessian @ d / 2

    def gradient(self, x):
        return self.slope + self.hessian @ (x - self.solution)


def sweeps_of(problem, **keywords):
    """For each sweep: its start, the largest tentative step Δ, and whether it moved."""
    calls, search = [], LineSearch.lam

    def spy(self, origin, i, step, first):
        line = yield from search(self, origin, i, step, first)
        calls.append((origin.x, step, line.step != 0))
        return line

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LineSearch, "lam", spy)
        patch.setattr("dfo_linesearch._lam.SuccessTest", lambda ends_early: SuccessTest())
        result = lam(problem, problem.x0, bounds=problem.bounds, x_scale=1, **keywords)
    assert result.success
    groups = [calls[k : k + problem.n] for k in range(0, len(calls), problem.n)]
    return [(g[0][0], max(c[1] for c in g), any(c[2] for c in g)) for g in groups]


def test_the_points_of_algorithm_7_by_hand():
    result = lam(lambda x: (x[0] + 5) ** 2, [0], preset="paper", maxiter=3)
    # Up fails, down expands to 4. At step 4 both sides are known. Then steps 2.
    assert result.history.x.ravel().tolist() == [0, 1, -1, -2, -4, -8, -6]


def test_an_expansion_is_judged_against_the_step_before():
    """At 4 the value is far below the start's but above that at 2, so the search ends at 2."""
    result = lam(lambda x: abs(x[0] - 2.4) - 9 * (x[0] > 0), [0], preset="paper", maxiter=1)
    assert result.history.x.ravel().tolist() == [0, 1, 2, 4]


def test_the_points_of_algorithm_8_by_hand():
    result = lam(lambda x: -x[0], [0], bounds=[(-0.5, 3.3)], preset="paper", x_scale=1, maxiter=1)
    # Down does not fit and is skipped; the last expansion is cut at the bound.
    assert result.history.x.ravel().tolist() == [0, 1, 2, 3.3]


@presets
@quick
@given(seeds, st.booleans(), st.floats(0.2, 0.7), st.floats(0.01, 1))
def test_the_largest_step_follows_lemma_2_3_1(preset, seed, bounded, contraction, coupling):
    problem = Quadratic(seed, bounded)
    sweeps = sweeps_of(problem, preset=preset, contraction=contraction, coupling=coupling, tol=1e-5)
    for (_, step, moved), (_, following, _) in pairwise(sweeps):
        assert following >= step if moved else following == contraction * step


@presets
@quick
@given(seeds)
def test_a_failed_sweep_bounds_the_gradient_as_in_proposition_2_3_2(preset, seed):
    problem = Quadratic(seed, bounded=False)
    factor = math.sqrt(problem.n) * (0.1 + np.linalg.norm(problem.hessian, 2))
    for x, step, moved in sweeps_of(problem, preset=preset, sufficient_decrease=0.1, tol=1e-5):
        assert moved or np.linalg.norm(problem.gradient(x)) <= factor * step


@quick
@given(seeds, st.sampled_from([1.0, 0.1]))
def test_the_evaluations_stay_within_the_bound_of_proposition_2_3_7(seed, epsilon):
    problem, gamma, theta, delta, c = Quadratic(seed, bounded=False), 1.0, 0.5, 0.5, 1.0
    counts = []

    def stop_when_stationary(intermediate_result):
        if np.linalg.norm(problem.gradient(intermediate_result.x)) <= epsilon:
            counts.append(intermediate_result.nfev)
            raise StopIteration

    keywords = {"sufficient_decrease": gamma, "coupling": c, "callback": stop_when_stationary}
    lam(problem, problem.x0, preset="paper", x_scale=1, **keywords)
    n, gap, eta = problem.n, problem(problem.x0), gamma * (1 - delta) ** 2 / 4
    progress = min(eta * (1 - theta**2) / theta**2, gamma * c**2, gamma * (1 - delta) ** 2 - eta)
    scale = n * ((gamma + np.linalg.norm(problem.hessian, 2)) / theta / epsilon) ** 2
    assert counts[0] <= 2 * n * scale * (gap + eta) / progress + scale * gap / (gamma * c**2)


@quick
@given(seeds)
def test_each_sweep_lowers_the_potential_of_proposition_2_3_3(seed):
    """The evaluation bound follows from this one, which unlike it is tight."""
    problem, eta = Quadratic(seed, bounded=False), 1 / 16
    sweeps = sweeps_of(problem, preset="paper", sufficient_decrease=1, coupling=1, tol=1e-5)
    steps = np.array([step for _, step, _ in sweeps])
    potential = np.array([problem(x) for x, _, _ in sweeps]) + eta * steps**2
    assert np.all(np.diff(potential) <= -3 * eta * steps[1:] ** 2 * (1 - 1e-3))


@presets
@quick
@given(seeds)
def test_the_active_set_is_identified_exactly_and_well_before_the_end(preset, seed):
    problem = Quadratic(seed, bounded=True)
    active = problem.active != 0
    late = [x for x, step, _ in sweeps_of(problem, preset=preset) if step < 1e-3]
    assert len(late) >= 3
    assert all(np.array_equal(x[active], problem.solution[active]) for x in late)
    result = lam(problem, problem.x0, bounds=problem.bounds, preset=preset)
    assert np.array_equal(result.active_bounds, problem.active)


def test_the_default_follows_a_curved_valley_where_the_paper_preset_creeps():
    assert lam(rosen, [-1.2, 1], maxfev=250).fun < 1e-8
    assert lam(rosen, [-1.2, 1], maxfev=250, preset="paper").fun > 1e-3


def test_kinks_along_the_axes_are_solved_by_the_sweeps():
    result = lam(lambda x: np.abs(x - [1.1, -2.3, 0.7]).sum(), np.zeros(3))
    assert result.success
    assert result.fun < 1e-5


def test_single_precision_noise_does_not_stop_the_acceleration():
    assert rosen(lam(lambda x: np.float32(1 + rosen(x)), [-1.2, 1]).x) < 1e-4


def test_a_large_problem_with_many_active_bounds_takes_few_gradients():
    n = 300
    target = np.sin(np.arange(n))

    def fun(x):
        return np.sum((x - target) ** 2) + np.sum(np.diff(x) ** 2)

    result = lam(fun, np.zeros(n), bounds=[(-0.3, 0.3)] * n, maxfev=60 * n)
    assert result.status == Status.CONVERGED
    assert result.stationarity < 1e-4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("initial_step", 0),
        ("contraction", 1),
        ("expansion", 1),
        ("coupling", 2),
        ("sufficient_decrease", -1),
    ],
)
def test_a_parameter_out_of_range_is_refused_with_its_range(name, value):
    with pytest.raises(ValueError, match=f"{name} must lie in"):
        lam(rosen, [0, 0], **{name: value})
