"""Every solver makes the same run on a separate program as on the same function in Python."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dfo_core
from dfo_core import EvaluationFailed, Outputs
from problems import START
from solvers import packages

# It notes each run in a diary, and on the third does what its second argument says.
PROGRAM = """
import sys
diary, mishap, count, point = sys.argv[1:]
a, b = map(float, open(point).read().split()[:2])
with open(diary, "a") as file:
    file.write(".")
    if file.tell() == 3:
        sys.exit("no mesh" if mishap == "crash" else print("1,5"))
print("step 1 of 1")
print(*[(a - 1) ** 2 + (b - 2) ** 2, a * a + b * b - 1][: int(count)])
"""


def is_constrained(solver):
    return "inequalities" in solver.supports and "sampled" not in solver.supports


def program(solver, diary, mishap):
    roles = ["OBJ", "PB"] if is_constrained(solver) else ["OBJ"]
    argv = [sys.executable, "-S", "-c", PROGRAM, diary, mishap, str(len(roles))]
    return dfo_core.Command(argv, roles, timeout=60)


def test_a_program_that_crashes_once_gives_the_same_run_as_a_function(solver, tmp_path):
    calls = []

    def function(x, *_):
        calls.append(x)
        if len(calls) == 3:
            raise EvaluationFailed
        a, b = x.tolist()
        value = (a - 1) ** 2 + (b - 2) ** 2
        return Outputs(value, ineq=[a * a + b * b - 1]) if is_constrained(solver) else value

    expected = solver(function, START, maxfev=10)
    result = solver(program(solver, tmp_path / "diary", "crash"), START, maxfev=10)
    np.testing.assert_array_equal(result.history.x, expected.history.x)
    np.testing.assert_array_equal(result.history.fun, expected.history.fun)
    np.testing.assert_equal((result.fun, result.maxcv), (expected.fun, expected.maxcv))
    assert len((tmp_path / "diary").read_text()) == len(calls) > 3
    (failure,) = [evaluation.failure for evaluation in result.history if evaluation.failure]
    assert "status 1" in failure
    assert "no mesh" in failure


def test_ambiguous_output_stops_the_run_and_keeps_what_was_paid_for(solver, tmp_path):
    with pytest.raises(ValueError, match="the line '1,5'") as raised:
        solver(program(solver, tmp_path / "diary", "comma"), START, maxfev=10)
    assert np.isfinite(raised.value.dfo_result.history.fun).tolist() == [True, True, False]


@pytest.mark.needs("infeasible_start", "accurate")
@pytest.mark.lacks("sampled", "uncertain")
def test_a_dummy_objective_beyond_an_extreme_barrier_is_not_believed(solver, tmp_path):
    code = "import sys; x = float(open(sys.argv[1]).read()); print(-1, x * (x >= 2), 2 - x)"
    simulate = dfo_core.Command([sys.executable, "-S", "-c", code], "PB OBJ EB")
    result = solver(simulate, [5], maxfev=30, journal=tmp_path / "run")
    assert result.fun == pytest.approx(2, abs=1e-3)
    assert np.array_equal(np.isnan(result.history.fun), result.history.x[:, 0] < 2)
    assert solver(simulate, [5], maxfev=30, journal=tmp_path / "run").fun == result.fun


if "dfo_directsearch" in packages():

    def test_the_example_finds_the_lightest_truss():
        example = Path(__file__).parents[1] / "docs" / "examples" / "external_design.py"
        result = runpy.run_path(str(example))["result"]
        # The first bar is fully stressed, which gives the area.
        lightest = minimize_scalar(lambda s: 0.124 * (1 + s * s) * (8 + 1 / s), bounds=(0.1, 1.6))
        assert result.fun == pytest.approx(lightest.fun, rel=1e-4)
        assert result.maxcv <= 1e-6
