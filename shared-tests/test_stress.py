"""The first runs of the stress benchmark, and a faulty solver or a wrong point for each check."""

from collections import Counter
from itertools import count, islice
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from benchmarks.stress import judge, known_minima, run
from benchmarks.stress.calls import Call
from benchmarks.stress.cases import DETERMINISTIC, ENTRANTS, Case, entrant
from benchmarks.stress.constraints import Row
from benchmarks.stress.report import tally
from dfo_core import Status

RUNS = 16
# Oblique plateaus, products of zeros, tops of spheres, scales that are far too small, a safe start
# without room, peaks that merge and part again, and rounded constraints beside failures or their
# own copies.
HARD = (
    848,
    1830,
    2533,
    2706,
    3422,
    3863,
    4007,
    5196,
    5282,
    5842,
    6365,
    7377,
    8068,
    8222,
    8308,
    8534,
    9092,
    9111,
    9955,
)


@pytest.mark.exact_start("a case makes sure only that its own start does not fail")
def test_random_runs_show_no_fault(solver):
    wanted = solver.name, solver.keywords.get("preset", "default")
    numbers = islice((n for n in count() if entrant(n) == wanted), RUNS)
    outcomes = map(run, [*numbers, *(n for n in HARD if entrant(n) == wanted)])
    assert {outcome.number: outcome.faults for outcome in outcomes if outcome.faults} == {}


@pytest.mark.exact_start("a draw makes sure only that its own start does not fail")
@pytest.mark.needs("accurate")
@pytest.mark.lacks("sampled", "uncertain", "safe", "derivatives")
def test_problems_with_a_known_minimum_get_a_true_verdict(solver):
    kinds = [kind for kind, names in known_minima.KINDS.items() if solver.name in names]
    assert kinds
    for kind in kinds:
        count = sum((known_minima.tally(kind, k, solver.name) for k in range(4)), Counter())
        assert [count[fault] for fault in known_minima.FAULTS] == [0, 0, 0], kind
        assert count["successes"] >= 1, kind


@pytest.mark.needs("uncertain", "accurate")
def test_overrated_curvature_ends_no_run_early_in_a_valley(solver):
    from dfo_minimax import Box  # noqa: PLC0415

    sizes = np.array([5.939013459847179, 597.8355098348526, 254182.3824210115])
    x0 = np.array([11.796992252371215, 28.070262288731922, 967472.0632086484])
    wall = np.array([0.1013771715700253, 0.528887202054345, -0.3654315750893871])
    lift = np.array([3.1787829552640283, 0.8444599682882136])
    tilt = np.array(
        [
            [0.2274887328068802, 0.0021987830875398, 0.053150841522117],
            [0.6579181779542352, -0.34073759912313, -0.4228982873590253],
        ]
    )

    def fun(x, u):
        z = (x / sizes)[[2, 0, 1]]
        return (
            np.inf if wall @ z > 1.7192628744619771 else rosen(z) / 10 - 100 + u @ (tilt @ z + lift)
        )

    def worst(scaled):
        return max(fun(scaled * sizes, np.array([a, b])) for a in (-1, 1) for b in (-1, 1))

    result = solver.function(fun, x0, uncertainty=Box([-1, -1], [1, 1]), seed=8766, maxfev=400)
    lowest = minimize(worst, result.x / sizes, method="Nelder-Mead").fun
    assert not result.success or worst(result.x / sizes) < lowest + 1e-3


def test_the_rotation_favours_the_deterministic_solvers_and_the_default_presets():
    assert np.mean([name in DETERMINISTIC for name, _ in ENTRANTS]) >= 0.8
    for name, _ in ENTRANTS:
        assert ENTRANTS.count((name, "default")) > ENTRANTS.count((name, "paper")) > 0


def cases(name, is_wanted, hazards=()):
    """With these hazards and no other that spoils values, and a start that needs no warning."""
    spoiling = {"failures", "stand-in", "digits", "noise", "objective offset"}
    for case in (Case(n) for n in range(50_000) if entrant(n) == (name, "default")):
        is_plain = spoiling & {*case.kinds} <= {*hazards} <= {*case.kinds}
        if is_plain and (case.x0 == case.first).all() and is_wanted(case):
            yield case


def first_case(name, is_wanted=lambda case: True, hazards=()):
    return next(cases(name, is_wanted, hazards))


def outcome(case, act=lambda fun, x0, keywords: None, limit=30, **fields):
    """Of a solver that evaluates the start, does `act`, and returns the start with `fields`."""

    def solver(fun, x0, **keywords):
        fun(x0)
        act(fun, x0, keywords)
        honest = {"x": x0, "nfev": keywords["maxfev"], "nit": 0, "success": False}
        return SimpleNamespace(**honest | {"status": Status.STALLED, "message": ""} | fields)

    return run(case.number, solver, limit)


def faults(case, *arguments, **keywords):
    return outcome(case, *arguments, **keywords).faults


def is_free(case, kind):
    return case.objective.kind == kind and np.isinf([case.lower, case.upper]).all()


def is_free_bowl(case):
    return is_free(case, "bowl")


def is_bowl_far_from_solved(case):
    return is_free_bowl(case) and case.objective(case.to_natural(case.x0)) > 1


def verdict_at(call, z):
    return judge(call, call.case.to_user(z))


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
    case = first_case("lam", is_bowl_far_from_solved)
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


@pytest.mark.parametrize("kind", ["product", "weights", "saddle", "peak", "sphere"])
def test_success_at_a_saddle_or_a_maximum_is_caught(kind):
    for case in islice(cases("rsqp", lambda case: case.objective.kind == kind), 8):
        assert "false success" in faults(case, success=True)


@pytest.mark.parametrize("kind", ["well", "saturation"])
def test_a_plateau_is_wrong_and_the_bottom_is_right(kind):
    case = first_case("lam", lambda case: is_free(case, kind) and case.size == 1)
    case.first = case.to_user(far := case.objective.centre + 100)
    call = Call(case)
    assert case.objective.gradient(far) == pytest.approx(0, abs=1e-20)
    assert "plateau" in verdict_at(call, far).objection
    assert verdict_at(call, case.objective.centre).is_right


def test_a_violation_counts_in_the_natural_size_of_its_constraint():
    case = first_case("rsqp", lambda case: is_free(case, "sphere") and case.factors[1] < 1e-6)
    call, lowest = Call(case), -case.objective.slope
    assert verdict_at(call, lowest).is_right
    assert "violation" in verdict_at(call, 1.01 * lowest).objection


@pytest.mark.parametrize("hazard", ["objective offset", "digits", "noise", "moved origin"])
def test_the_true_minimum_is_not_wrong_whatever_blurs_the_values(hazard):
    for case in islice(cases("lam", is_free_bowl, [hazard]), 5):
        verdict = verdict_at(call := Call(case), case.objective.centre)
        assert verdict.objection is None
        assert verdict.is_right or call.hidden(case.objective.centre)[0] > 0.01


def test_a_neutral_band_lies_between_right_and_wrong_and_noise_widens_it():
    case = first_case("lam", lambda case: is_bowl_far_from_solved(case) and case.size == 1)
    call, centre = Call(case), case.objective.centre

    def verdict(excess):
        found = verdict_at(call, centre + np.sqrt(excess / case.objective(centre + 1)))
        return "wrong" if found.objection else "right" if found.is_right else "neither"

    assert [verdict(excess) for excess in (1e-6, 1e-4, 3e-3)] == ["right", "neither", "wrong"]
    case.noise = 1e-3
    assert [verdict(excess) for excess in (1e-4, 3e-3)] == ["right", "neither"]


def test_a_point_above_a_feasible_start_is_wrong():
    case = first_case("lam", is_free_bowl)
    case.first = case.to_user(case.objective.centre)
    assert "start" in verdict_at(Call(case), case.objective.centre + 0.01).objection


def test_the_edge_of_a_wall_is_right_only_where_no_descent_follows_it():
    case = first_case("lam", lambda case: is_free_bowl(case) and case.size == 2, ["failures"])
    call, edge = Call(case), case.objective.centre + 1
    case.first = case.to_user(edge + 99)
    slope, spoiler = case.objective.gradient(edge), call.spoilers[0]
    spoiler.cell, spoiler.wall = None, Row(0.0, -slope).through(edge, -1e-8)
    along = np.array([-slope[1], slope[0]]) / np.linalg.norm(slope)
    assert verdict_at(call, edge).is_right
    assert "lower" in verdict_at(call, edge + 0.3 * along).objection
    assert "junk" in verdict_at(call, edge - 0.01 * slope).objection


def test_a_constant_objective_without_constraints_is_neither_right_nor_wrong():
    found = outcome(first_case("lam", lambda case: is_free(case, "constant")), success=True)
    assert (found.faults, found.is_right) == ({}, False)


def test_denials_are_counted_apart_from_spent_budgets():
    case = first_case("lam", is_free_bowl)
    x = case.to_user(case.objective.centre)
    endings = [{"success": True}, {}, {"status": Status.MAXFEV}]
    counts = [tally(outcome(case, x=x, **ending)) for ending in endings]
    seen = [(count["right"], count["denied"], count["out of budget"]) for count in counts]
    assert seen == [(1, 0, 0), (1, 1, 0), (1, 0, 1)]


def test_noise_is_fresh_and_digits_are_rounded():
    case = first_case("lam", lambda case: not case.digits, ["noise"])
    call = Call(case)
    values = [call.fun(case.x0) / case.factors[0] for _ in range(100)]
    assert 1.5 * case.noise < np.ptp(values) <= 2 * case.noise
    case = first_case("lam", is_bowl_far_from_solved, ["digits"])
    value = Call(case).fun(case.x0)
    assert value == float(f"{value:.{case.digits}g}")
