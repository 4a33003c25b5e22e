"""The first runs of the stress benchmark, and a faulty solver for each of its checks."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.stress import criticality, run
from benchmarks.stress_calls import Call
from benchmarks.stress_cases import ENTRANTS, Case
from dfo_core import Status

RUNS = 16


def test_random_runs_show_no_fault(solver):
    first = ENTRANTS.index((solver.name, solver.keywords.get("preset", "default")))
    outcomes = [run(first + k * len(ENTRANTS)) for k in range(RUNS)]
    assert {outcome.number: outcome.faults for outcome in outcomes if outcome.faults} == {}


@pytest.mark.needs("uncertain", "accurate")
def test_overrated_curvature_ends_no_run_early_in_a_valley(solver):
    assert ENTRANTS[8766 % len(ENTRANTS)] == (solver.name, "default")
    assert run(8766).faults == {}


def first_case(name, is_wanted=lambda case: True):
    """Without junk values, and with a start that needs no warning."""
    cases = map(Case, count(ENTRANTS.index((name, "default")), len(ENTRANTS)))
    return next(
        case
        for case in cases
        if is_wanted(case) and (case.x0 == case.first).all() and Call(case).spoiler.kind == "none"
    )


def faults(case, act=lambda fun, x0, keywords: None, limit=30, **fields):
    """Of a solver that evaluates the start, does `act`, and returns the start with `fields`."""

    def solver(fun, x0, **keywords):
        fun(x0)
        act(fun, x0, keywords)
        honest = {"x": x0, "nfev": keywords["maxfev"], "nit": 0, "success": False}
        return SimpleNamespace(**honest | fields, status=Status.CONVERGED)

    return run(case.number, solver, limit).faults


def is_free_bowl(case):
    return case.objective.kind == "bowl" and np.isinf([case.lower, case.upper]).all()


def spin(*_):
    while True:
        pass


def overspend(fun, x0, keywords):
    for k in range(keywords["maxfev"]):
        fun(x0 * (2 + k) + 1)


@pytest.mark.parametrize(
    ("fault", "keywords"),
    [
        ("crash", {"act": lambda *_: 1 / 0}),
        ("hang", {"act": spin, "limit": 0.02}),
        ("warning", {"act": lambda *_: np.log(np.zeros(1))}),
        ("overrun", {"act": overspend}),
        ("overrun", {"nfev": 10**6}),
        ("false success", {"success": True}),
    ],
)
def test_a_faulty_solver_is_caught(fault, keywords):
    case = first_case("lam", is_free_bowl)
    assert faults(case) == {}
    assert list(faults(case, **keywords)) == [fault]


def test_a_point_one_float_outside_the_bounds_is_caught():
    case = first_case("lam", lambda case: np.isfinite(case.upper).all())
    beyond = np.nextafter(case.upper, np.inf)
    assert faults(case, lambda fun, *_: fun(case.upper)) == {}
    assert list(faults(case, lambda fun, *_: fun(beyond))) == ["outside"]
    assert list(faults(case, x=beyond)) == ["outside"]


def test_an_unsafe_sample_is_caught():
    case = first_case("szo_qq", is_free_bowl)
    assert faults(case) == {}
    assert list(faults(case, lambda fun, x0, _: fun(x0 + 9 * case.sizes))) == ["unsafe"]


def test_success_on_inconsistent_constraints_is_caught():
    case = first_case("rsqp", lambda case: case.twist == "crossed")
    assert "violation" in faults(case, success=True)["false success"]


def test_the_criticality_of_a_linear_objective_is_what_the_bounds_leave_of_its_slope():
    def is_boxed_plane(case):
        widths = (case.upper - case.lower) / case.sizes
        return case.objective.kind == "linear" and case.size > 1 and 0.1 < widths.max() < 9

    case = first_case("lam", is_boxed_plane)
    slope = case.objective.gradient(np.zeros(case.size))[case.order]
    best, worst = np.where(slope > 0, [case.lower, case.upper], [case.upper, case.lower])
    fall = np.abs(slope) @ np.minimum((case.upper - case.lower) / case.sizes, 1)
    assert criticality(Call(case), best) == pytest.approx(0, abs=1e-12)
    assert criticality(Call(case), worst) == pytest.approx(fall / max(1, np.abs(slope).sum()))
    assert fall > 0.1
