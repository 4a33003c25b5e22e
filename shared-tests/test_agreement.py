"""The result, `AskTell.result` and the report of the journal name one point, with one verdict."""

import csv
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

from command_line import dfo
from dfo_core import AskTell, Outputs, Status
from long_runs import BUDGET, START, ball, hill, patchy

pytestmark = pytest.mark.filterwarnings("ignore:this run diverges")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    return tmp_path / "run.jsonl"


def assert_reported(result, path, is_feasible=None):
    text = dfo("report", path, "--csv", table := path.with_suffix(".csv")).out
    if np.isnan(result.fun):
        assert "has chosen no point" in text
        return
    x = [float(value) for value in re.findall(r"^x_\d+ +(\S+)", text, re.M)]
    assert x == pytest.approx(result.x, rel=1e-9, abs=1e-300)
    if result.status == Status.RUNNING:
        assert text.startswith("The run is going on")
    else:
        assert text.startswith(
            f"{'Success' if result.success else 'Stopped'} ({result.status.name})"
        )
    is_feasible = True if result.success or result.maxcv == 0 else is_feasible
    if is_feasible is not None:
        assert ("NOT feasible" not in text) == is_feasible
    if number := re.search(r"\(evaluation (\d+) of", text):
        row = list(csv.DictReader(table.read_text("utf-8").splitlines()))[int(number[1]) - 1]
        assert (row["feasible"] == "True") == ("NOT feasible" not in text)


def noisy(fun, size):
    rng = np.random.default_rng(0)
    return lambda x: fun(x) + size * rng.uniform(-1, 1)


@pytest.mark.parametrize("maxfev", [1, 13, BUDGET])
def test_at_any_budget(solver, path, maxfev):
    result = solver(patchy, START, constraints=ball(solver), maxfev=maxfev, journal=path)
    assert_reported(result, path)


@pytest.mark.lacks("safe")
def test_in_noise(solver, path):
    assert_reported(solver(noisy(hill, 0.01), START, maxfev=400, journal=path), path)


@pytest.mark.needs("equalities")
def test_with_a_given_tolerance(solver, path):
    gauge = {"type": "eq", "fun": lambda x: round(x.sum() - 1, 1) + 0.02}
    result = solver(
        hill, START, constraints=gauge, feasibility_tol=0.03, maxfev=BUDGET, journal=path
    )
    assert_reported(result, path, result.maxcv <= 0.03)


def test_after_a_bound_is_narrowed(solver, path):
    solver(hill, START, maxfev=BUDGET, journal=path)
    result = solver(hill, START, bounds=[(-0.5, 0.5)] * 4, maxfev=20, journal=path)
    assert np.abs(result.x).max() <= 0.5
    assert_reported(result, path)


@pytest.mark.needs("inequalities")
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_after_a_matrix_is_changed(solver, path, form):
    for row in ([1.0, 0, 0, 0], [0, 4.0, 0, 0]):
        limit = LinearConstraint(form([row]), ub=1)
        result = solver(hill, START, constraints=limit, maxfev=BUDGET, journal=path)
    assert_reported(result, path)


@pytest.mark.needs("infeasible_start")
@pytest.mark.lacks("sampled", "uncertain")
@pytest.mark.parametrize("again", [{"maxfev": 3}, {"maxfev": 16}, {"x0": [3, 1], "target": 0.9}])
def test_no_row_of_the_journal_passes_for_feasible_because_its_constraint_is_tiny(
    solver, path, again
):
    problem = {"x0": [2, 1], "constraints": {"type": "ineq", "fun": lambda x: 1e-9 * (x[0] - 1)}}
    problem |= {"fun": lambda x: x @ x, "journal": path, "maxfev": 400}
    solver(**problem)
    result = solver(**problem | again)
    assert result.x[0] > 1 - 1e-4
    assert result.status != Status.TARGET
    assert_reported(result, path, is_feasible=True)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_after_each_value_that_is_told(solver, path, noise):
    values = noisy(hill, noise * ("safe" not in solver.supports))
    has_outputs = "inequalities" in solver.supports and "sampled" not in solver.supports
    with AskTell(solver.function, START, journal=path, maxfev=70, **solver.keywords) as run:
        while trials := run.ask():
            x = trials[-1].x
            value = Outputs(values(x), ineq=[x @ x - 1]) if has_outputs else values(x)
            run.tell(trials[-1], value)
            if np.isfinite(run.result.fun):
                assert_reported(run.result, path)
