import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from dfo_core import Outputs, Status
from dfo_core.engine import Merit
from dfo_directsearch import log_ds
from dfo_directsearch._poll.poll import Poll
from dfo_directsearch._search.merit_search import MeritSearch
from dfo_directsearch._search.model_search import ModelSearch

presets = pytest.mark.parametrize("preset", ["default", "paper"])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)


@pytest.fixture
def useless_search(monkeypatch):
    """A search step that always proposes a worse point."""

    def propose(self, incumbent, step):
        trial = yield from self._state.recent.evaluate(incumbent.x + 5.0)
        return max(trial, incumbent, key=self._state.merit)

    for search in (MeritSearch, ModelSearch):
        monkeypatch.setattr(search, "propose", propose)


@pytest.mark.usefixtures("useless_search")
@presets
def test_the_poll_converges_when_the_search_always_fails(preset):
    result = log_ds(lambda x: np.sum((x - [1.3, -0.7]) ** 2) + x[0] * x[1], [0, 0], preset=preset)
    assert result.success
    assert result.x == pytest.approx([2.2, -1.8], abs=1e-4)
    result = log_ds(lambda x: x[0] + 1.2 * x[1], [0, 0], constraints=DISC, preset=preset)
    assert result.fun == pytest.approx(-np.sqrt(2 * 2.44), abs=2e-2)


@pytest.mark.usefixtures("useless_search")
def test_the_poll_has_unit_directions_and_follows_the_simplex_gradient():
    result = log_ds(lambda x: x[0] - 3 * x[1], [0, 0], preset="paper", maxiter=4)
    polled = [x for x in result.history.x if x.max() < 4.5]
    assert polled[1] == pytest.approx([np.sqrt(0.5)] * 2)
    # Here the first direction in the list leads uphill, and is never tried.
    result = log_ds(lambda x: x[0] + x[1], [0, 0], preset="paper", maxiter=3)
    polled = np.array([x for x in result.history.x if x.max() < 3])
    assert polled.sum(axis=1) / np.sqrt(2) == pytest.approx([0, -1, -2, -3])


def test_a_decrease_must_be_sufficient():
    def first_step(gamma):
        result = log_ds(lambda x: -x[0], [0], preset="paper", sufficient_decrease=gamma, maxiter=1)
        return result.history.x.ravel().tolist()

    assert first_step(0.9) == [0, 1]
    assert first_step(1.1) == [0, 1, -1]


def test_the_weights_start_and_fall_by_the_published_rules(monkeypatch):
    seen, run = [], Poll.run

    def spy(self, point, step, *args):
        found = yield from run(self, point, step, *args)
        seen.append((Merit(**vars(self._merit)), step / 2, -point.c[0], found is None))
        return found

    monkeypatch.setattr(Poll, "run", spy)
    result = log_ds(np.sum, [0, 0], constraints=DISC, preset="paper")
    assert (seen[0][0].barrier_weight, seen[0][0].penalty_width) == (0.1, 0.1)
    for (old, step, slack, failed), (new, *_) in pairwise(seen):
        fires = failed and step <= min(old.barrier_weight, slack**2)
        assert new.barrier_weight == old.barrier_weight * (0.01 if fires else 1)
        both = fires and step <= old.penalty_width
        assert new.penalty_width == old.penalty_width * (0.01 if both else 1)
    assert seen[-1][0].barrier_weight < 1e-4
    assert result.multipliers[0] == pytest.approx([0.5], rel=0.05)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: np.abs([x[0] - x[1], x[0] + x[1] - 3, x[2] - x[0]]).sum(), [0, 0, 0]),
        (lambda x: np.abs(x - [1, -2, 3]).max(), [0, 0, 0]),
        (lambda x: 10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0]), [-1.2, 1]),
        (lambda x: 100 * abs(x[1] - 2 * x[0]) + abs(1 - x[0]), [3, 0]),
        (lambda x: np.floor(10 * np.sum((x - 2) ** 2)), [0, 0, 0]),
    ],
    ids=["oblique kinks", "maximum", "kinked valley", "narrow kink", "plateaus"],
)
def test_it_converges_where_quadratic_models_are_wrong(fun, x0):
    assert log_ds(fun, x0, maxfev=4000).fun < 1e-5


def test_a_kinked_constraint_is_solved():
    result = log_ds(lambda x: Outputs(x @ [1, 2, 3], ineq=np.abs(x).sum() - 1), np.zeros(3))
    assert result.success
    assert result.fun == pytest.approx(-3, abs=1e-5)


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def largest(x):
    return np.abs(TURN @ x).max()


@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (lambda x: 1000 * abs(TURN[0] @ x) + x @ x, None, 0),
        (lambda x: np.logspace(0, 1.5, 6) @ np.abs(TURN @ x), None, 0),
        (lambda x: np.abs(np.diff(x)).sum() + 0.1 * x.mean(), [(1, 9)] * 6, 0.1),
        (lambda x: Outputs(largest(x), eq=(TURN @ x).sum() - 6), None, 1),
        (lambda x: Outputs((TURN @ x).max(), ineq=x @ x - 6), None, -1),
    ],
    ids=["narrow", "weighted", "bounds", "equality", "ball"],
)
def test_many_kinks_at_once_are_followed_to_the_minimum(fun, bounds, least):
    result = log_ds(fun, [2, 5, 3, 1.5, 4, 6], bounds=bounds, maxfev=4000)
    assert result.fun == pytest.approx(least, abs=1e-5)
    assert result.success


@pytest.mark.parametrize("nudge", [0, 10, 14, 16, 34, 61])
def test_many_kinks_among_failures_are_followed_to_the_minimum(nudge):
    """Each nudge of the start makes other points fail. The margin for success is up to 7e-6."""
    x0 = [2 + nudge * 1e-13, 5, 3, 1.5, 4, 6]

    def fun(x):
        return np.nan if zlib.crc32(x.tobytes()) % 20 == 0 else 1 + largest(x)

    result = log_ds(fun, x0, maxfev=6000, failed_start="search")
    assert result.fun == pytest.approx(1, abs=1e-5)
    assert result.success


def test_a_kink_is_resolved_far_below_the_scale_of_its_variable():
    result = log_ds(lambda x: 1e7 * abs(x[0] - 3e-7) + abs(x[1] - 2) + 1, [1, 1], maxfev=2000)
    assert result.fun == pytest.approx(1, abs=1e-4)


def test_a_long_way_along_a_line_does_not_lose_the_slopes_across_it():
    """The steps succeed and stay on the line. Both multipliers are 1 all along it."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]

    def fun(x):
        y = turn @ x
        return Outputs(-np.log(y[0]) - y[1] - y[2], eq=y[1:]) if y[0] > 0 else np.nan

    result = log_ds(fun, 0.1 * turn[0], x_scale=1, maxiter=30)
    assert result.multipliers[-1] == pytest.approx([1, 1], abs=0.55)


def test_a_kept_curved_constraint_is_followed_quickly():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = log_ds(
        lambda x: np.sum((x - [2, -1, 1, -2]) ** 2), [0.1, 0.2, 0.3, 0.4], constraints=ball
    )
    assert result.success
    assert result.fun == pytest.approx((np.sqrt(10) - 1) ** 2)
    assert result.nfev < 200


def test_a_saddle_on_a_line_of_symmetry_is_left():
    assert log_ds(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0]).fun < 1e-10


def test_a_quadratic_problem_takes_little_more_than_its_coefficients():
    history = log_ds(lambda x: Outputs(np.sum((x - 2) ** 2), eq=x @ x - 5), np.arange(5.0)).history
    solved = (history.maxcv < 1e-6) & (np.abs(history.fun - 5) < 1e-5)
    assert solved[:45].any()


def noise(x, size):
    return np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1e-3, 1e-3, size)


@pytest.mark.parametrize("repeats", [True, False])
def test_noise_is_found_and_the_run_ends_at_its_floor(repeats):
    rng = np.random.default_rng(0)

    def fun(x):
        errors = noise(x, 2) if repeats else rng.uniform(-1e-3, 1e-3, 2)
        return Outputs(x @ [1, 2, 2] + errors[0], eq=x @ x - 1 + errors[1])

    result = log_ds(fun, [1, 0, 0], feasibility_tol=5e-3)
    assert (result.status, result.success) == (Status.NOISE_FLOOR, True)
    assert result.x @ [1, 2, 2] == pytest.approx(-3, abs=2e-2)
    assert result.nfev < 600


def test_a_noisy_equality_is_no_success_only_if_the_user_asks_for_more():
    def fun(x):
        return Outputs(x[0], eq=x @ x - 1 + noise(x, 1))

    # Each start meets other noise, which in a few runs of a hundred leaves a doubt.
    assert sum(log_ds(fun, [0.6 + k * 1e-13, 0.8]).success for k in range(10)) >= 8
    # One noisy value in a thousand would meet 1e-6 by chance.
    result = log_ds(fun, [0.6, 0.8], feasibility_tol=1e-10)
    assert result.x == pytest.approx([-1, 0], abs=0.1)
    assert not result.success
    assert "raise feasibility_tol" in result.message


def test_a_steep_clean_problem_is_not_taken_for_noisy():
    assert log_ds(lambda x: 1e6 * rosen(x), [-1.2, 1]).status == Status.CONVERGED


def test_an_oblique_region_of_failures_is_followed_and_reported():
    result = log_ds(lambda x: np.sum((x - 2) ** 2) if x @ [1, 2, 3] <= 1 else np.nan, np.zeros(3))
    assert result.fun == pytest.approx(121 / 14, abs=1e-2)
    assert result.status == Status.STALLED


@presets
def test_the_extreme_barrier_takes_yes_or_no(preset):
    def fun(x):
        assert x @ x <= 2
        return x[0] + 1.2 * x[1]

    allowed = NonlinearConstraint(lambda x: x @ x <= 2, 1, np.inf)
    result = log_ds(fun, [0, 0], constraints=allowed, extreme_barrier=True, preset=preset)
    assert result.maxcv == 0
    assert result.success or preset == "paper"
    assert result.fun == pytest.approx(-np.sqrt(2 * 2.44), abs=2e-3 if result.success else 0.1)


def test_the_extreme_barrier_ignores_by_how_much_a_constraint_holds():
    def points(ineq):
        line = LinearConstraint([1, -1], ub=0.5)
        keywords = {"constraints": line, "extreme_barrier": True, "maxfev": 100}
        return log_ds(lambda x: Outputs(x[1], ineq=ineq(x)), [0, 0], **keywords).history.x

    assert np.array_equal(points(lambda x: x @ x - 1), points(lambda x: x @ x > 1))


@pytest.mark.parametrize(
    ("outputs", "cause"), [({"ineq": 1}, "feasible x0"), ({"eq": 0}, "nonlinear equality")]
)
def test_the_extreme_barrier_refuses_what_it_cannot_hold(outputs, cause):
    with pytest.raises(ValueError, match=cause):
        log_ds(lambda x: Outputs(0, **outputs), [0], extreme_barrier=True)


def test_too_many_models_are_refused_after_one_evaluation():
    with pytest.raises(ValueError, match="log_dfl"):
        log_ds(lambda x: Outputs(0, ineq=-np.ones(1000)), np.zeros(250))


@pytest.mark.parametrize(
    ("name", "value"), [("expansion", 0.9), ("contraction", 1), ("extreme_barrier", "yes")]
)
def test_a_parameter_out_of_range_is_refused_with_its_range(name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        log_ds(np.sum, [0, 0], **{name: value})


def rounds_of(width, sizes):
    def counting(function, items):
        sizes.append(-(-len(items) // width))
        return map(function, items)

    return counting


def test_batches_take_far_fewer_rounds_for_a_few_more_evaluations():
    serial, rounds = log_ds(rosen, np.zeros(6)), []
    batched = log_ds(rosen, np.zeros(6), points_at_once=6, workers=rounds_of(6, rounds))
    assert batched.success
    assert batched.fun < 1e-10
    assert sum(rounds) < serial.nfev / 2
    assert batched.nfev < 2 * serial.nfev


@presets
def test_the_points_at_once_is_the_number_of_workers_unless_it_is_given(preset):
    def points(**keywords):
        return log_ds(rosen, np.zeros(4), maxfev=60, preset=preset, **keywords).history.x.tolist()

    with ThreadPoolExecutor(3) as workers:
        assert points(workers=workers) == points(points_at_once=3) != points()
        assert points(workers=workers, points_at_once=1) == points()


@pytest.mark.parametrize("seed", range(2))
def test_a_dent_in_a_violated_constraint_does_not_make_the_problem_infeasible(seed):
    def fun(x):
        dent, well = np.exp(-30 * np.sum((x - 1.1) ** 2)), np.exp(-np.sum((x - 3) ** 2) / 3)
        return Outputs(np.sum((x - 1) ** 2), ineq=[1 - 0.3 * dent - 1.3 * well])

    result = log_ds(fun, [1.05, 1.05], seed=seed)
    assert result.success
    assert result.fun == pytest.approx((np.sqrt(8) - np.sqrt(3 * np.log(1.3))) ** 2, rel=1e-5)


@pytest.mark.parametrize("origin", [0, 1e3, 1e5])
def test_an_exponent_far_from_its_origin_costs_little_more(origin):
    """A step of the start's size levels the values off, and so looks harmless."""
    t = np.linspace(0.2, 0.9, 8)

    def fun(x):
        return np.sum((x[0] * t ** (x[1] - origin) - 2 * t**3) ** 2)

    with np.errstate(over="ignore"):
        result = log_ds(fun, [1, origin + 2], maxfev=150)
    assert result.fun < 1e-8
