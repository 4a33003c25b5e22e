"""The fast solvers of (SP1) and (SP2) against cvxpy."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_core import Outputs
from dfo_qcqp import szo_qq
from dfo_qcqp._steps.cvxpy_subproblem import CvxpySubproblem
from dfo_qcqp._steps.published import least_multipliers
from dfo_qcqp._subproblem import Subproblem, largest_root, solve_fast

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@quick
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (0, 3), (4, 2), (30, 5), (143, 12)]),
    flatness=st.sampled_from([1e-3, 1.0]),
    size=st.sampled_from([1e-4, 1.0, 1e3]),
)
def test_the_fast_path_finds_what_ecos_finds(seed, shape, flatness, size):
    rng, (m, n) = np.random.default_rng(seed), shape
    half = rng.normal(size=(n, n))
    p = Subproblem(
        gradient=rng.normal(size=n),
        hessian=flatness * (half @ half.T + np.eye(n)) / size,
        rows=rng.normal(size=shape),
        bend=rng.choice([0, 0.1, 10], m) / size,
        slack=size * 10 ** rng.uniform(-3, 1, m),
        box=(-size * rng.choice([0, 0.1, np.inf], n), size * rng.choice([0.1, np.inf], n)),
        guess=(size * rng.normal(size=n), rng.choice([0, 1.0], m)),
        accuracy=1e-8,
    )
    with np.errstate(all="ignore"):
        (step, multipliers), (expected, _) = solve_fast(p), CvxpySubproblem()(p)

    def cost(s):
        return p.gradient @ s + s @ p.hessian @ s / 2

    excess = p.rows @ step + p.bend * (step @ step) - p.slack
    residual = p.gradient + p.hessian @ step + multipliers @ (p.rows + 2 * np.outer(p.bend, step))
    assert cost(step) == pytest.approx(cost(expected), rel=1e-4, abs=1e-7 * size)
    assert excess.max(initial=0) <= 1e-6 * size
    assert np.abs(residual[(p.box[0] < step) & (step < p.box[1])]).max(initial=0) <= 1e-4


@quick
@given(slack=st.floats(1e-200, 1e100), rate=st.floats(-1e50, 1e50), bend=st.floats(1e-50, 1e50))
def test_the_root_is_exact_at_any_scale(slack, rate, bend):
    with np.errstate(all="ignore"):
        (t,) = largest_root(*np.array([[slack], [rate], [bend]]))
    assert abs(rate * t + bend * t * t - slack) <= 1e-14 * (abs(rate * t) + slack)


@pytest.mark.parametrize("seed", range(5))
def test_sp2_finds_the_least_multipliers(seed):
    rng = np.random.default_rng(seed)
    columns, caps = rng.normal(size=(3, 8)), rng.choice([0.5, np.inf], 8)
    gradient = -columns @ rng.uniform(0, 0.5, 8)
    found = least_multipliers(gradient, columns, caps, np.ones(8, bool), 0.01)
    x = cp.Variable(8, nonneg=True)
    limits = [cp.norm(gradient + columns @ x) <= 0.01, x <= np.minimum(caps, 100)]
    assert found.max() == pytest.approx(cp.Problem(cp.Minimize(cp.max(x)), limits).solve(), 3e-3)
    assert least_multipliers(gradient, columns, 1e-9 + 0 * found, np.ones(8, bool), 0.01) is None


def test_the_default_never_imports_cvxpy():
    code = (
        "import sys, dfo_qcqp\n"
        "dfo_qcqp.szo_qq(lambda x: x @ x, [1.0], lipschitz=9, smoothness=2)\n"
        "assert 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("installed", [["CLARABEL"], ["SCS"]])
def test_without_ecos_clarabel_solves_and_without_both_nothing_is_sampled(monkeypatch, installed):
    def fun(x):
        calls.append(x)
        return Outputs(x.sum(), ineq=x @ x - 2)

    monkeypatch.setattr("cvxpy.installed_solvers", lambda: installed)
    calls, keywords = [], {"lipschitz": 3, "smoothness": 2.5, "subproblem": "cvxpy", "tol": 1e-3}
    if installed == ["SCS"]:
        with pytest.raises(ImportError, match="ECOS or Clarabel"):
            szo_qq(fun, [0.1, 0], **keywords)
        assert not calls
    else:
        assert szo_qq(fun, [0.1, 0], **keywords).fun == pytest.approx(-2, abs=1e-2)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_conic_solver_that_fails_is_named_and_noise_is_not_blamed(monkeypatch, preset):
    def fail(*_, **__):
        raise cp.SolverError("its factorisation broke down")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    keywords = {"lipschitz": 3, "smoothness": 2.5, "subproblem": "cvxpy", "preset": preset}
    result = szo_qq(lambda x: Outputs(x.sum(), ineq=x @ x - 2), [0.1, 0], **keywords)
    assert (result.success, result.status.name) == (False, "STALLED")
    assert "has failed on a subproblem: its factorisation broke down" in result.message
    assert "noise" not in result.message
