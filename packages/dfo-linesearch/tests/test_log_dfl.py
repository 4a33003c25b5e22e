import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

from dfo_core import Outputs
from dfo_core.engine import Merit, SuccessTest
from dfo_linesearch import log_dfl
from dfo_linesearch._acceleration import SqpAcceleration
from dfo_linesearch._coordinate_search import CoordinateSearch

presets = pytest.mark.parametrize("preset", ["paper", "default"])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)


def without_early_end(patch):
    patch.setattr("dfo_linesearch._log_dfl.SuccessTest", lambda ends_early: SuccessTest())


def iterations(fun, x0, **keywords):
    """The point, merit function, longest step and g_min of each sweep of the paper preset."""
    seen, sweep = [], CoordinateSearch.sweep

    def spy(self, point):
        merit = Merit(**vars(self._merit))
        outcome = yield from sweep(self, point)
        seen.append((point, merit, *outcome[1:]))
        return outcome

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CoordinateSearch, "sweep", spy)
        without_early_end(patch)
        return seen, log_dfl(fun, x0, **{"preset": "paper", "x_scale": 1, **keywords})


def test_the_expansion_step_and_s1_by_hand():
    """Unlike LAM's, this expansion compares with the start, so it goes past the minimum at 5."""
    result = log_dfl(lambda x: (x[0] - 5) ** 2, [0], preset="paper", maxiter=1)
    assert result.history.x.ravel().tolist() == [0, 1, 2, 4, 8, 16]
    result = log_dfl(lambda x: np.sum((x - 0.9) ** 2), [0, 0], preset="paper", maxiter=1)
    assert result.history.x[:5].tolist() == [[0, 0], [1, 0], [2, 0], [1, 1], [1, 2]]
    assert result.history.x[5] == pytest.approx([2, 2])


def test_the_weights_start_and_fall_as_published():
    seen, _ = iterations(np.sum, [0, 0], constraints=DISC)
    assert (seen[0][1].barrier_weight, seen[0][1].penalty_width) == (0.1, 1e-3)
    for (_, old, step, slack), (_, new, _, _) in pairwise(seen):
        fires = step <= min(old.barrier_weight, slack**2)
        assert new.barrier_weight == old.barrier_weight * (0.35 if fires else 1)
        both = fires and step <= old.penalty_width
        assert new.penalty_width == old.penalty_width * (0.01 if both else 1)
    assert seen[-1][1].penalty_width < 1e-3


def test_s2_goes_on_from_the_best_point_under_a_new_weight():
    seen, result = iterations(np.sum, [0, 0], constraints=DISC)
    xs, values, slacks = result.history.x.tolist(), result.history.fun, -result.history.ineq[:, 0]
    changes = [b for a, b in pairwise(seen) if a[1].barrier_weight != b[1].barrier_weight]
    assert changes
    for point, merit, _, _ in changes:
        earlier = np.flatnonzero(slacks[: xs.index(point.x.tolist())] > 0)
        merits = values[earlier] - merit.barrier_weight * np.log(slacks[earlier])
        assert merit(point) <= merits.min(initial=np.inf)


@presets
def test_a_violated_constraint_joins_the_barrier_for_good(preset):
    seen, result = iterations(np.sum, [2, 0], constraints=DISC, preset=preset)
    joined = [merit.barrier[0] for _, merit, _, _ in seen]
    assert joined == sorted(joined)
    assert joined[-1]
    assert all(point.c[0] < 0 for point, merit, _, _ in seen if merit.barrier[0])
    assert result.fun == pytest.approx(-2, abs=1e-2)


@presets
@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.sampled_from([-1e9, 1e9, np.nan]))
def test_the_objective_beyond_the_barrier_has_no_influence(preset, a, b, garbage):
    def simulate(outside, maxfev):
        def fun(x):
            return Outputs(x[0] + 2 * x[1] if x @ x <= 2 else outside(x), ineq=x @ x - 2)

        return log_dfl(fun, [a, b], preset=preset, maxfev=maxfev)

    poisoned = simulate(lambda x: garbage, 200)
    assume(poisoned.history.ineq.max() > 0)
    # After NaN in a row, the start is repeated to rule out an outage.
    distinct = list(dict.fromkeys(map(tuple, poisoned.history.x)))
    honest = simulate(lambda x: x[0] + 2 * x[1], len(distinct))
    assert np.array_equal(honest.history.x, distinct)
    assert honest.fun == poisoned.fun


@presets
def test_a_separate_objective_is_not_even_called_beyond_the_barrier(preset):
    def fun(x):
        assert x @ x <= 2
        return x.sum()

    assert log_dfl(fun, [0, 0], constraints=DISC, preset=preset).history.ineq.max() > 0


@presets
@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_have_the_right_sign_and_size(preset, sign):
    """Minimise x² + y² with x >= 1 and y = 2 sign: the multipliers are 2 and -4 sign."""

    def fun(x):
        return Outputs(x @ x, ineq=1 - x[0], eq=x[1] - 2 * sign)

    result = log_dfl(fun, [3, 0], preset=preset, tol=1e-12, maxfev=5000)
    assert np.concatenate(result.multipliers) == pytest.approx([2, -4 * sign], rel=0.2)


@pytest.mark.parametrize("x0", [(0.1, 0.3), (3, -2), (1.9, -0.2)])
def test_step_3_never_raises_the_merit_even_where_sqp_is_misled(x0, monkeypatch):
    changes, improve = [], SqpAcceleration._improve

    def spy(self, point, *args):
        new = yield from improve(self, point, *args)
        changes.append(self._merit(new) - self._merit(point))
        return new

    def kinked(x):
        return Outputs(np.abs(x - 2).sum(), ineq=np.abs(x).max() - 1, eq=abs(x[0]) - x[1] / 2)

    monkeypatch.setattr(SqpAcceleration, "_improve", spy)
    without_early_end(monkeypatch)
    assert log_dfl(kinked, x0).fun == pytest.approx(2.5, abs=1e-4)
    assert min(changes) < 0 == max(changes)


def test_a_slope_that_failures_hide_is_not_taken_for_zero():
    def fun(x):
        is_hidden = 0 < abs(x[0]) < 1e-6
        return np.nan if is_hidden else Outputs(x[0] + x[1], eq=[x[0] - 2 * x[1]])

    result = log_dfl(fun, [0, 0], bounds=[(-2, 2)] * 2)
    assert not result.success or result.fun == pytest.approx(-3, abs=1e-5)


def test_single_precision_noise_does_not_stop_the_acceleration():
    def fun(x):
        return Outputs(np.float32(x[0] + 2 * x[1]), ineq=np.float32(1 + x @ x) - 6)

    assert log_dfl(fun, [0.1, 0.1], maxfev=400).fun == pytest.approx(-5, abs=2e-3)


def test_the_paper_multipliers_belong_to_the_weight_of_their_sweep():
    seen = []
    log_dfl(
        lambda x: Outputs(x[0], ineq=1 - x[0]),
        [3.0],
        preset="paper",
        callback=lambda intermediate_result: seen.append(intermediate_result.multipliers[0][0]),
    )
    assert np.min(seen[15:]) > 0.7


def test_a_thin_band_is_followed():
    band = NonlinearConstraint(lambda x: x @ x, 1 - 1e-5, 1 + 1e-5)
    assert log_dfl(np.sum, [1, 0], constraints=band).fun == pytest.approx(-np.sqrt(2), abs=1e-4)


def test_many_variables_take_few_gradients():
    n = 200
    target = np.cos(np.arange(n))
    result = log_dfl(lambda x: Outputs(np.sum((x - target) ** 2), ineq=x @ x - 1), np.zeros(n))
    assert result.success
    assert result.nfev < 60 * n
    assert result.x == pytest.approx(target / np.linalg.norm(target), abs=1e-4)


def test_the_readme_example_finds_the_best_known_spring():
    example = Path(__file__).parents[3] / "docs" / "examples" / "spring.py"
    result = runpy.run_path(str(example))["result"]
    assert result.success
    assert result.fun == pytest.approx(0.0126652, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("barrier_weight", 0), ("penalty_width", -1), ("penalty_exponent", 1)]
)
def test_a_parameter_out_of_range_is_refused_with_its_range(name, value):
    with pytest.raises(ValueError, match=f"{name} must lie in"):
        log_dfl(np.sum, [0, 0], **{name: value})


@pytest.mark.parametrize("acceleration", ["none", "S1", "S2", "S1+S2"])
def test_each_published_variant_makes_only_its_own_moves(acceleration):
    def valley(x):
        return np.sum(np.diff(x) ** 2) + (x.sum() - 2) ** 2

    keywords = {"constraints": DISC, "preset": "paper", "acceleration": acceleration}
    result = log_dfl(valley, [-0.7, -0.9, 0.3, 0.1], maxiter=40, **keywords)
    xs = result.history.x
    # A sweep's point differs from some earlier one in a single variable.
    is_oblique = [(xs[:i] != xs[i]).sum(axis=1).min() > 1 for i in range(1, len(xs))]
    assert any(is_oblique) == ("S1" in acceleration)
    assert result.x == pytest.approx([0.5] * 4, abs=0.05)


def test_the_paper_preset_is_the_variant_with_both_accelerations():
    paper, both = (
        log_dfl(np.sum, [0.3, 0.1], constraints=DISC, preset="paper", maxfev=200, acceleration=one)
        for one in (None, "S1+S2")
    )
    assert np.array_equal(paper.history.x, both.history.x)
    with pytest.raises(ValueError, match="acceleration"):
        log_dfl(np.sum, [0.3, 0.1], acceleration="S3")
