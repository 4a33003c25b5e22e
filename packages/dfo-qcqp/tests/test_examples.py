"""The paper's three examples, and its two termination tests."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from dfo_core import Outputs, Status
from dfo_qcqp import szo_qq

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
# From PYPOWER's own code.
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def problem(name):
    return runpy.run_path(str(EXAMPLES / f"safe_{name}.py"))["problem"]()


@pytest.mark.parametrize(
    ("name", "goal", "samples"),
    [("corner", 1e-6, 60), ("control", 5.97, 400), ("power_flow", 1.001 * 576.892, 1000)],
)
def test_an_example_reaches_its_goal_safely(name, goal, samples):
    result = runpy.run_path(str(EXAMPLES / f"safe_{name}.py"), run_name="__main__")["result"]
    assert result.fun <= goal
    assert result.history.fun[:samples].min() <= goal
    assert result.history.ineq.max() < 0


def test_the_grid_is_the_one_that_pypower_solves():
    from pypower.api import case30, ppoption, runpf  # noqa: PLC0415

    example = runpy.run_path(str(EXAMPLES / "safe_power_flow.py"))
    x, case = example["START"], case30()
    order = np.argsort(case["gen"][:, 0])
    case["gen"][order[1:], 1], case["gen"][order, 5] = 100 * x[:5], x[5:]
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    values, lines = example["measure"](x), solved["branch"]
    assert values[1:42] == pytest.approx((np.hypot(*lines[:, 13:15].T) / lines[:, 5]) ** 2 - 1)
    assert values.size == 143
    assert values[0] >= 1.1 * 576.892


def test_the_published_method_stays_safe_long_after_a_literal_one_would_not():
    result = szo_qq(**problem("corner"), preset="paper", tol=0, maxfev=3000)
    assert result.nit > 100
    assert result.history.ineq.max() < 0
    assert result.fun < 1e-9


def test_the_published_test_stops_at_a_step_below_xi():
    """In (13), the first term is the least: η / (60 Λ ΣM), with M = 3 for four functions."""
    result = szo_qq(**problem("corner"), preset="paper", tol=1e-2)
    iterates = result.history.x[::3]
    lengths = np.linalg.norm(np.diff(iterates, axis=0), axis=1)
    assert result.status == Status.CONVERGED
    assert lengths[-1] <= 1e-2 / (60 * 1.5 * 12) < lengths[-4]
    assert result.multipliers[0] == pytest.approx([0, 0, 1], abs=1e-2)


def test_a_multiplier_bound_that_is_too_small_grows():
    def plant(x):
        return Outputs(-x[0], ineq=(x[0] - 1) / 20)

    result = szo_qq(plant, [0], lipschitz=1, smoothness=0.01, preset="paper", tol=1e-2)
    assert result.status == Status.CONVERGED
    assert result.multipliers[0] == pytest.approx([20], rel=2e-2)


def test_the_papers_wrong_constants_cost_few_unsafe_samples():
    """§6.1.3 reports two."""
    wrong = {**problem("corner"), "lipschitz": 0.2, "smoothness": 0.2}
    with pytest.warns(RuntimeWarning):
        result = szo_qq(**wrong, preset="paper", tol=1e-2)
    assert result.unsafe_count <= 2
    assert result.fun < 1e-4


def test_the_noisy_controller_is_tuned_safely(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "plot.png")])
    names = runpy.run_path(str(EXAMPLES / "noisy_controller.py"))
    result, scores = names["result"], names["scores"]
    assert max(scores(x, 0.7)[1] for x in result.history.x) < 0
    assert scores(result.x, 0.7)[0] < scores(result.history.x[0], 0.7)[0] / 2
