"""Constants that are missing, malformed or too small, and problems that cannot be made safe."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_core import Outputs
from dfo_qcqp import szo_qq

VALID = {"lipschitz": 3, "smoothness": 2}


def in_disc(x):
    return Outputs(x[0] + x[1], ineq=x @ x - 1)


def never(x):
    raise AssertionError("bad input must cost no evaluation")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lipschitz": None}, "needs lipschitz=.*log_ds"),
        ({"smoothness": None}, "needs smoothness=.*Hessian"),
        ({"lipschitz": -1}, "lipschitz"),
        ({"lipschitz": True}, "lipschitz"),
        ({"smoothness": [1, np.nan]}, "smoothness"),
        ({"smoothness": [[1], [1, 2]]}, "smoothness"),
        ({"smoothness": np.inf}, "smoothness"),
        ({"noise": "auto"}, "noise"),
        ({"units": [1, 0]}, "units"),
        ({"units": [1, 1, 1]}, "units"),
        ({"subproblem": "ecos"}, "subproblem"),
        ({"bounds": [(1, 2), (0, 1)]}, "x0 lies outside the bounds.*not known to be safe"),
        ({"constraints": LinearConstraint([1, 1], 1)}, "x0 violates constraints, which szo_qq"),
        ({"growth": 1}, "growth"),
        ({"regularization": 0}, "regularization"),
        ({"constraints": {"type": "eq", "fun": never}}, "equality.*log_ds"),
        ({"constraints": LinearConstraint([1, 1], 0, 0)}, "equality.*log_ds"),
    ],
)
def test_bad_input_is_refused_before_any_sample(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        szo_qq(never, [0, 0], **{**VALID, **keywords})


@pytest.mark.parametrize(
    ("fun", "keywords", "words"),
    [
        (in_disc, {"x0": [1, 0]}, "not strictly feasible.*known to be safe"),
        (in_disc, {"x0": [2, 0]}, "not strictly feasible.* is 3 there"),
        (in_disc, {"x0": [0.99, 0], "noise": 0.1}, "by more than the noise"),
        (in_disc, {"lipschitz": [1, 2, 3]}, "lipschitz has 3 entries, but 2 are needed"),
        (lambda x: Outputs(0, eq=x[0]), {}, "equality in Outputs.eq"),
        (in_disc, {"constraints": LinearConstraint([[1, 1], [-1, -1]], ub=0)}, "force an equality"),
    ],
)
def test_what_only_the_start_shows_is_refused_after_that_one_sample(fun, keywords, words):
    with pytest.raises(ValueError, match=words) as caught:
        szo_qq(fun, **{"x0": [0, 0], **VALID, **keywords})
    assert caught.value.dfo_result.nfev == 1


@pytest.mark.parametrize("name", ["lipschitz", "smoothness"])
@pytest.mark.parametrize("small", [0, 1e-3, 0.3])
def test_a_small_constant_is_found_out_before_it_does_harm(name, small):
    with pytest.warns(RuntimeWarning, match=f"contradict {name}=.* column 0") as caught:
        result = szo_qq(in_disc, [0.3, 0.1], **{**VALID, name: [3, small]})
    assert len(caught) == 1
    assert result.unsafe_count == 0
    assert result.history.ineq.max() < 0
    assert result[name][0] == 3
    assert 2 <= result[name][1] <= 20
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-5)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_unsafe_samples_are_counted_and_the_run_goes_on(preset, keep_feasible):
    """No sample before the wall can show how sharply the constraint bends there."""

    def wall(x):
        return 50 * max(x[0] - 0.5, 0) ** 2 - 0.5 + 0.01 * x[0]

    constraint = NonlinearConstraint(wall, -np.inf, 0, keep_feasible=keep_feasible)
    with pytest.warns(RuntimeWarning) as caught:
        result = szo_qq(
            lambda x: -x[0], [0], constraints=constraint, lipschitz=1, smoothness=0.1, preset=preset
        )
    assert sum("was unsafe" in str(warning.message) for warning in caught) == 1
    assert 1 <= result.unsafe_count == (result.history.ineq > 0).sum() <= 10
    assert result.maxcv == 0
    assert result.x[0] == pytest.approx(np.roots([50, -49.99, 12]).max(), abs=1e-4)


def test_the_final_constants_can_be_given_to_the_next_run():
    constraints = [LinearConstraint([1, 0], -5, 5), NonlinearConstraint(lambda x: x @ x, -1, 1)]
    with pytest.warns(RuntimeWarning, match="contradict"):
        first = szo_qq(np.sum, [0.3, 0], constraints=constraints, lipschitz=0.1, smoothness=0.1)
    constants = {name: first[name] for name in VALID}
    assert szo_qq(np.sum, first.x, constraints=constraints, **constants).unsafe_count == 0
