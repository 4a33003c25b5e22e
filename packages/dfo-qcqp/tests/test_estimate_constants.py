"""Constants from a model."""

import numpy as np
import pytest
from scipy.optimize import Bounds

from dfo_core import EvaluationFailed, Outputs
from dfo_qcqp import estimate_constants, szo_qq


def model(x):
    return Outputs(3 * x[0] + 4 * x[1], ineq=[x @ x - 1])


@pytest.mark.parametrize("bounds", [[(-1, 1), (0, 1)], Bounds([-1, 0], 1)])
def test_the_estimates_are_the_true_constants_times_the_margin(bounds):
    constants = estimate_constants(model, bounds, margin=3)
    assert constants["lipschitz"] == pytest.approx([15, 6 * 2**0.5], rel=0.02)
    assert constants["smoothness"] == pytest.approx([0, 6], abs=1e-6)
    assert "estimates with a margin of 3" in repr(constants)
    result = szo_qq(model, [0, 0.5], bounds=bounds, **constants)
    assert result.fun == pytest.approx(-3, abs=1e-3)


def test_units_and_fixed_variables_count():
    constants = estimate_constants(lambda x: x @ x, [(0, 100), (5, 5)], units=[100, 1], margin=1)
    assert constants["lipschitz"] == pytest.approx([2e4], rel=0.02)
    assert constants["smoothness"] == pytest.approx([2e4])
    assert constants["units"] == [100, 1]


def test_points_that_fail_are_passed_over():
    def partial(x):
        if x[0] > 0.5:
            raise EvaluationFailed
        return x[0] ** 2

    assert estimate_constants(partial, [(0, 1)])["lipschitz"] == pytest.approx([2], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        ((model, [(0, np.inf)] * 2), {}, "finite"),
        ((model, [(0, None)] * 2), {}, "finite"),
        ((model, [(0, 1)] * 2), {"margin": 0.5}, "margin"),
        ((lambda _: np.nan, [(0, 1)]), {}, "fails at all points"),
    ],
)
def test_bad_input_is_refused(arguments, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_constants(*arguments, **keywords)
